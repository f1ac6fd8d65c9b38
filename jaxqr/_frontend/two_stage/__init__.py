"""Two-stage quantile regression, from a formula to its result."""
