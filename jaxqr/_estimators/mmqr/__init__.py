"""Quantiles via moments."""
