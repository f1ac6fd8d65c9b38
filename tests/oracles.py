"""Answers from outside jaxqr: HiGHS for exact fits, SciPy for smoothed ones, and formulas."""

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.stats import norm


def check_loss(X, y, coef, tau, weights=None):
    residual = np.asarray(y, np.longdouble) - np.asarray(X, np.longdouble) @ np.asarray(coef)
    losses = residual * (tau - (residual < 0))
    return float(np.sum(losses if weights is None else losses * weights))


def _whiten(X):
    size = np.abs(X).max(axis=0)
    Q, R = np.linalg.qr(X / size)
    return Q * len(X) ** 0.5, lambda coef: np.linalg.solve(R, coef * len(X) ** 0.5) / size


def highs(X, y, tau, weights=None):
    """The coefficients, from the dual linear program on orthogonal columns."""
    X, y = np.asarray(X, float), np.asarray(y, float)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    weights = weights / weights.mean()
    Q, back = _whiten(X)
    shift = Q.T @ np.clip(y, *np.quantile(y, [0.05, 0.95])) / len(y)
    rest = y - Q @ shift
    scale = np.quantile(np.abs(rest), 0.9) or 1.0
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(
        -rest / scale,
        A_eq=Q.T,
        b_eq=(1 - tau) * Q.T @ weights,
        bounds=np.column_stack([0 * weights, weights]),
        method="highs-ds",
        options=tight,
    )
    assert result.success, result.message
    return back(shift - scale * result.eqlin.marginals)


def smoothed(X, y, tau, bandwidth, weights=None):
    """The minimiser of the Gaussian-smoothed loss, and the minimum."""
    X, y = np.asarray(X, float), np.asarray(y, float)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    Q, back = _whiten(X)
    y = y / bandwidth

    def loss(coef):
        u = y - Q @ coef
        score = tau - norm.cdf(-u)
        return weights @ (u * score + norm.pdf(u)), -Q.T @ (weights * score)

    def hessian(coef):
        return (Q.T * weights * norm.pdf(y - Q @ coef)) @ Q

    start = Q.T @ (X @ highs(X, y, tau, weights)) / len(y)
    coef = minimize(loss, start, jac=True, hess=hessian, method="trust-exact").x
    for _ in range(2):
        coef = coef - np.linalg.solve(hessian(coef), loss(coef)[1])
    return bandwidth * back(coef), bandwidth * loss(coef)[0]


def scores(residuals, tau):
    """psi of residuals that have been rounded, with the mean of its two values at zero."""
    return tau - (residuals < 0) - (residuals == 0) / 2


def hall_sheather(tau, rows):
    u = norm.ppf(tau)
    return (norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(u) ** 2 / (2 * u**2 + 1) / rows) ** (1 / 3)


def silverman(e):
    """Each residual's term in the density at zero, by Epanechnikov's kernel."""
    width = 0.9 * min(e.std(ddof=1), np.subtract(*np.quantile(e, [0.75, 0.25])) / 1.349)
    width *= len(e) ** -0.2
    return np.maximum(1 - (e / width) ** 2 / 5, 0) * 0.75 / 5**0.5 / width


def gaussian(e, tau):
    """The same as `summary.rq` has it with se="ker"."""
    step = hall_sheather(tau, len(e))
    spread = min(e.std(ddof=1), np.subtract(*np.quantile(e, [0.75, 0.25])) / 1.34)
    return norm.pdf(e, scale=spread * (norm.ppf(tau + step) - norm.ppf(tau - step)))


def bartlett(rows, lags):
    """Newey and West's weight for each pair of rows."""
    return np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(rows)] * 2)) / (lags + 1), 0)
