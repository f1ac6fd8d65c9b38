"""Fits that minimise loss + sum_j lasso_j |coef_j| + sum_j ridge_j coef_j^2 / 2."""
