"""Quantile regression on arrays, in pure JAX. Nothing here raises on data or warns."""
