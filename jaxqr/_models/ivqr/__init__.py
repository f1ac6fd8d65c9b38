"""Instrumental variable quantile regression, from a formula to its result."""
