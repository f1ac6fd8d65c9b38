"""Train a small network whose last layer is a quantile regression, and compare it with a plane.

The last layer is fitted on one half of a batch and judged on the other, so the hidden layers learn
through the derivative of the fit. Usage: python examples/network.py
"""

import sys
from itertools import pairwise

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxqr

TAUS = jnp.array([0.1, 0.5, 0.9])
WIDTHS = 3, 32, 32
STEPS, BATCH, BANDWIDTH = 400, 512, 0.2
# The features are nearly collinear, so all but the constant take a ridge.
RIDGE = jnp.r_[0, jnp.full(WIDTHS[-1], 0.1)]

Layers = list[tuple[Array, Array]]


def sample(key: Array, rows: int) -> tuple[Array, Array]:
    """Both the centre and the spread of the outcome are nonlinear."""
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (rows, WIDTHS[0]), minval=-2, maxval=2)
    spread = 0.2 + 0.2 * x[:, 0] ** 2
    noise = spread * jax.random.normal(noise_key, (rows,))
    return x, 2 * jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + noise


def features(layers: Layers, x: Array) -> Array:
    for weights, bias in layers:
        x = jnp.tanh(x @ weights + bias)
    return jnp.column_stack([jnp.ones(len(x)), x])


def check_loss(coefs: Array, X: Array, y: Array) -> Array:
    residuals = y[:, None] - X @ coefs.T
    return jnp.mean(residuals * (TAUS - (residuals < 0)))


def batch_loss(layers: Layers, x: Array, y: Array) -> Array:
    X, half = features(layers, x), len(y) // 2
    coefs = jaxqr.solve(X[:half], y[:half], TAUS, bandwidth=BANDWIDTH, ridge=RIDGE).coef
    return check_loss(coefs, X[half:], y[half:])


def initial_layers(key: Array) -> Layers:
    shapes = pairwise(WIDTHS)
    draws = (jax.random.normal(jax.random.fold_in(key, a), (a + 1, b)) / a**0.5 for a, b in shapes)
    return [(drawn[1:], drawn[0]) for drawn in draws]


@jax.jit
def train(layers: Layers, x: Array, y: Array, key: Array) -> Layers:
    # A fit that fails gives NaN, and its step is skipped.
    optimiser = optax.apply_if_finite(optax.adam(0.02), max_consecutive_errors=5)

    def step(state: tuple[Layers, optax.OptState], key: Array) -> tuple[tuple, None]:
        layers, memory = state
        rows = jax.random.randint(key, (BATCH,), 0, len(y))
        update, memory = optimiser.update(jax.grad(batch_loss)(layers, x[rows], y[rows]), memory)
        return (optax.apply_updates(layers, update), memory), None

    return jax.lax.scan(step, (layers, optimiser.init(layers)), jax.random.split(key, STEPS))[0][0]


def main() -> None:
    keys = jax.random.split(jax.random.key(0), 4)
    (x, y), (new_x, new_y) = sample(keys[0], 4000), sample(keys[1], 4000)
    untrained = initial_layers(keys[2])
    models = {"linear": [], "untrained": untrained, "trained": train(untrained, x, y, keys[3])}
    losses = {}
    for name, layers in models.items():
        coefs = jaxqr.solve(features(layers, x), y, TAUS, ridge=RIDGE if layers else None).coef
        losses[name] = float(check_loss(coefs, features(layers, new_x), new_y))
        print(f"Check loss on held-out rows, {name}: {losses[name]:.3f}")
    if not losses["trained"] < min(losses["linear"], losses["untrained"]):
        sys.exit("The trained network should have the least loss.")


if __name__ == "__main__":
    main()
