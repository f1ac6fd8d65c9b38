"""Quantile regression that is nonlinear in its parameters."""
