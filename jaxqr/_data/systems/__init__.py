"""Triangular systems of equations, from a formula or from functions."""
