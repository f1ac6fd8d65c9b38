"""Fits on the dummies D of some sets of fixed effects, which are never formed."""
