"""Two-stage quantile regression."""
