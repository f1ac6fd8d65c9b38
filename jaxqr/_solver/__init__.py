"""Quantile regression on arrays. Bad values give a status code, never an error or a warning.

Shapes use n for the rows and p for the columns. `Xt` is a transposed design, (p, n). "On the host"
means on NumPy arrays: see `_runtime.arrays`. A design is "white" if its weighted mean of x x' is
the identity, and a "plane" is the fitted hyperplane x'coef.
"""
