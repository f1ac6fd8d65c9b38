"""The engine on JAX's arrays, and the derivatives of its fits."""
