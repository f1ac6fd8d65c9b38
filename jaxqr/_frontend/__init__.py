"""Formulas, checks on the data, results and plots: the only layer that raises on data or warns."""
