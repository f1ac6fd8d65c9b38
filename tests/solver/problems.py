"""Seeded regression problems of the kinds that trouble quantile solvers."""

import numpy as np

TAUS = np.array([0.02, 0.25, 0.5, 0.7, 0.95])
COLUMNS = 6
# Solved on all rows; through one window; through a second, wider one where the first misses.
SMALL, SCREENED, WIDENED = 120, 1500, 8000
# Taken in blocks, of which the last overlaps, from a pilot that starts on a sample.
LONG = 26_003


def problem(kind, n, seed, dtype=np.float64):
    """X, y and weights. In float32 the extremes are milder, to stay within its digits."""
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    X = np.column_stack([np.ones(n), rng.normal(size=(n, COLUMNS - 1))])
    y = X @ rng.normal(size=COLUMNS) + rng.normal(size=n)
    weights = np.ones(n)
    digits = 8 if dtype is np.float64 else 3
    match kind:
        case "skewed":
            X[:, 1:] = rng.lognormal(sigma=1.5, size=(n, COLUMNS - 1))
            y = X.sum(axis=1) + X[:, 1] * rng.lognormal(sigma=2, size=n)
        case "cauchy":
            y = y + rng.standard_cauchy(n)
        case "five values on dummies":
            X[:, 1:] = rng.random((n, COLUMNS - 1)) < 0.4
            y = np.clip(np.round(2 + X[:, 1] + rng.normal(size=n)), 1, 5)
        case "half at zero":
            y = np.maximum(y - np.median(y), 0)
        case "repeated rows":
            rows = rng.integers(0, 30, n)
            X, y = X[rows], y[rows]
        case "rare dummies":
            X[:, 3:] = 0
            X[[0, 1, 2, 3, 4, 5], [3, 4, 4, 5, 5, 5]] = 1
            y[:6] += 50 * rng.normal(size=6)
        case "badly scaled":
            X = X * 10.0 ** np.linspace(-digits, digits, COLUMNS)
            y = y * 10.0**digits
        case "nearly collinear":
            X[:, 2] = X[:, 1] + 10.0 ** (-0.7 * digits) * X[:, 2]
        case "polynomial":
            t = np.arange(float(n))
            X[:, 1:4] = np.column_stack([t, t**2, t**3])
            y = y + np.sin(6 * t / n)
        case "outliers":
            y[rng.random(n) < 0.01] *= 10.0 ** (digits - 2)
        case "sorted":
            order = np.argsort(y)
            X, y = X[order], y[order]
        case "uneven weights":
            weights = 10.0 ** rng.uniform(-10, 0, n)
        case "zero weights":
            weights = rng.exponential(size=n) * (rng.random(n) < 0.5)
    return X.astype(dtype), y.astype(dtype), weights.astype(dtype)


KINDS = [
    "normal",
    "skewed",
    "cauchy",
    "five values on dummies",
    "half at zero",
    "repeated rows",
    "rare dummies",
    "badly scaled",
    "nearly collinear",
    "polynomial",
    "outliers",
    "sorted",
    "uneven weights",
    "zero weights",
]


def by_precision(dtype, double, single):
    return double if dtype is np.float64 else single
