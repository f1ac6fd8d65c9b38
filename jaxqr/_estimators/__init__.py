"""One file for each method: arrays in, estimates and their influence out."""
