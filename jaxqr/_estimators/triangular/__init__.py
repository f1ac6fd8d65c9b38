"""Triangular systems: the control variate, the average derivative, and plain regression."""
