"""Quantiles via moments, from a formula to its result."""
