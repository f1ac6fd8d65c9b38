"""The control variate and the average derivative, from a model to its surface of effects."""
