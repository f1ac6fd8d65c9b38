"""Structural effects over the quantiles of two shocks."""
