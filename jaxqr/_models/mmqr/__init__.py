"""`mmqr`, and its result."""
