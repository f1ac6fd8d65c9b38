"""Instrumental variable quantile regression."""
