"""The mathematics of each estimator: arrays in, estimates and their influence out.

Shapes use n for the rows, and p, k and l for the columns of `x`, `d` and `z` in `estimator.Rows`.
In formulas, w is a weight, psi(r) = tau - 1(r < 0) is the score of a residual, and f is the
residual's density at zero. "On the host" means on NumPy arrays: see `_runtime.arrays`.
"""
