"""Densities, and influence functions turned into covariances. Nothing here knows an estimator."""
