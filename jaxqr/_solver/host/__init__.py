"""The engine for NumPy's arrays."""
