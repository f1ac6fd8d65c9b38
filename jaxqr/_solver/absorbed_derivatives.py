"""The tangents of fits on [D, X]: those of `device.derivatives`, with the effects eliminated."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._solver.core.groups import joined
from jaxqr._solver.core.smoothed import smoothed_curvature, smoothed_loss, smoothed_score
from jaxqr._solver.core.solution import check_score, clean_residuals, residual_resolution
from jaxqr._solver.device.derivatives import Inputs
from jaxqr._solver.fixed_effects.columns import PartialledColumns
from jaxqr._solver.fixed_effects.least_squares import with_faint_rows, within_design


class _Basis(NamedTuple):
    """A fixed change of basis, to the white columns less their effects."""

    transform: Array
    column_effects: Array

    @staticmethod
    def of(inputs: Inputs) -> "_Basis":
        within = within_design(*lax.stop_gradient((inputs.Xt, inputs.weights)), inputs.groups)
        return _Basis(within.design.transform, within.column_effects)

    def columns(self, inputs: Inputs) -> PartialledColumns:
        within = inputs.groups.removed(inputs.Xt, self.column_effects)
        return PartialledColumns(self.transform.T @ within, inputs.groups)

    def inverse(self, inputs: Inputs, weights: Array) -> Callable[[Array], Array]:
        """A level with no row near the fit follows all of its rows."""
        return self.columns(inputs).inverse(with_faint_rows(weights, inputs.weights))

    def raw(self, inputs: Inputs, coef: Array) -> Array:
        slopes = self.transform @ inputs.groups.slopes(coef)
        return joined(inputs.groups.effects(coef) - slopes @ self.column_effects, slopes)


def smoothed_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """Those of `coefs`, (quantiles, L + p), and of their loss, (quantiles,)."""
    basis, groups = _Basis.of(inputs), inputs.groups

    def one(index: Array, coef: Array) -> tuple[Array, Array]:
        def score_and_loss(at: Inputs) -> tuple[Array, Array]:
            own = at.y - groups.fitted(coef, at.Xt), at.taus[index], at.bandwidth[index]
            score = basis.columns(at).sums(at.weights * smoothed_score(*own))
            return score, smoothed_loss(*own) @ at.weights

        _, (d_score, d_loss) = jax.jvp(score_and_loss, (inputs,), (change,))
        residual = inputs.y - groups.fitted(coef, inputs.Xt)
        curvature = inputs.weights * smoothed_curvature(residual, inputs.bandwidth[index])
        return basis.raw(inputs, basis.inverse(inputs, curvature)(d_score)), d_loss

    return jax.vmap(one)(jnp.arange(len(coefs)), coefs)


def exact_tangents(inputs: Inputs, change: Inputs, coefs: Array) -> tuple[Array, Array]:
    """Likewise, for fits that keep passing through their basic observations."""
    (Xt, y, taus, weights, _, groups), basis = inputs, _Basis.of(inputs)
    if y.dtype != jnp.float64:
        raise TypeError(
            "In float32 an exact fit with fixed effects cannot tell which rows it passes through, "
            "so it has no derivative. Use bandwidth='auto', or turn on jax_enable_x64."
        )
    columns, resolution = (
        basis.columns(inputs),
        residual_resolution(*lax.stop_gradient((y, weights))),
    )

    def one(tau: Array, d_tau: Array, coef: Array) -> tuple[Array, Array]:
        residual = clean_residuals(Xt, y, coef, resolution, groups)
        basic = ((residual == 0) & (weights > 0)).astype(y.dtype)
        pushed, solve = change.y - groups.slopes(coef) @ change.Xt, basis.inverse(inputs, basic)
        near = with_faint_rows(basic, weights)
        d_coef, score = solve(columns.sums(near * pushed)), check_score(residual, tau)
        # The basic observations' duals balance the others' scores.
        duals = weights * jnp.where(basic > 0, tau - 0.5, score)
        duals -= basic * columns.fitted(solve(columns.sums(duals)))
        d_loss = duals @ pushed + (score * residual) @ change.weights + d_tau * (residual @ weights)
        return basis.raw(inputs, d_coef), d_loss

    return jax.vmap(one)(taus, change.taus, coefs)
