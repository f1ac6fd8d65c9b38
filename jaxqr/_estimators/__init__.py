"""The mathematics of each estimator: arrays in, estimates and their influence out."""
