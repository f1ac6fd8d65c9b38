"""`constraints=` and `noncrossing=`: from a user's words to the change in the estimates."""

import re
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from jaxqr._data.arguments import check_apart
from jaxqr._data.design import Design
from jaxqr._data.messages import argument, quoted
from jaxqr._model.options import Options
from jaxqr._results.hypotheses import restriction_matrix
from jaxqr._results.table import Table, without_errors
from jaxqr._runtime.batching import Placement
from jaxqr._solver.core.solution import Status
from jaxqr._solver.fits import Regression
from jaxqr._solver.host.restricted import Inequalities, fit_restricted

DesignT = TypeVar("DesignT", bound=Design)


@dataclass(frozen=True)
class Restrictions:
    """The constraints as they were written, and their `limits` on the coefficients."""

    texts: list[str]
    limits: Inequalities

    def change(self, regression: Regression, taus: Any, coefs: Any) -> Any:
        """What they add to the separate fits, (quantiles, p). A fit that failed is left out."""
        matrix, least, ordered = self.limits
        fitted, p = np.isfinite(coefs).all(axis=1), coefs.shape[1]
        if not fitted.any():
            return np.zeros_like(coefs)
        # A quantile that is asked for twice is one fit.
        distinct, first = np.unique(taus[fitted], return_index=True)
        merged = (taus[:, None] == distinct).astype(float)
        by_fit = matrix.reshape(len(matrix), len(taus), p)
        matrix = np.einsum("ckp,kj->cjp", by_fit, merged).reshape(len(matrix), len(distinct) * p)
        kept = ~by_fit[:, ~fitted].any(axis=(1, 2)) & matrix.any(axis=1)
        start, limits = coefs[fitted][first], Inequalities(matrix[kept], least[kept], ordered)
        found = fit_restricted(regression.within.design, regression.y, distinct, start, limits)
        if np.isnan(found).any():
            raise ValueError(
                f"No fit meets both {quoted(self.texts)} and {argument('noncrossing')}. Drop one."
                if ordered and self.texts
                else f"The restricted fit failed: {Status.NOT_CONVERGED.message}."
            )
        return merged @ (found - start)

    def lines(self, outcome: str, change: np.ndarray) -> list[str]:
        """For the summary."""
        names = self.texts + ["no crossing in any row"] * self.limits.ordered
        effect = (
            "They bind, so each standard error is raised until its interval holds that of the "
            "unrestricted fit"
        )
        effect = effect if change.any() else "None binds"
        return [f"Restrictions on the fit of {outcome}: {'; '.join(names)}. {effect}"]


def with_restrictions(
    design: DesignT,
    options: Options,
    noncrossing: Any,
    refused: dict[str, Any],
    constraints: Any = None,
    taus: Any = (),
) -> DesignT:
    """The design, to be fitted on the host. `refused` names what cannot go with them, if true."""
    if noncrossing not in (True, False):
        raise ValueError(f"noncrossing must be True or False; got {noncrossing!r}.")
    name = argument("noncrossing" if noncrossing else "constraints")
    if design.sample.fixed_effects:
        raise ValueError(f"{name} cannot go with absorbed effects. Use dummies, as in C(firm).")
    check_apart(name, {"a censored outcome": options.is_censored, **refused})
    texts = [constraints] if isinstance(constraints, str) else constraints
    if texts is not None and not (
        isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    ):
        raise TypeError("constraints must be text such as 'educ >= 0', or a list of such.")
    texts, limits = list(texts or ()), Inequalities(np.zeros((0, 0)), np.zeros(0), noncrossing)
    if texts:
        shape = len(taus), len(design.controls)
        table = without_errors({"tau": taus}, design.controls, np.zeros(shape))
        parts = [_inequalities(table, text) for text in texts]
        _check_feasible(texts, parts)
        rows = np.vstack(parts)
        limits = Inequalities(rows[:, :-1], rows[:, -1], noncrossing)
    sample = design.sample._replace(placement=Placement())
    return replace(design, sample=sample, restrictions=Restrictions(texts, limits))


def _inequalities(table: Table, text: str) -> np.ndarray:
    """The rows of a chain such as '0 <= x <= 1'. The last column is the least value."""
    # A term such as I(x > 0) may hold a sign of its own.
    signs = [
        sign
        for sign in re.finditer(r"[<>]=?|==?", text)
        if sum(map(text[: sign.start()].count, "([")) == sum(map(text[: sign.start()].count, ")]"))
    ]
    if not signs:
        raise ValueError(f"The constraint {text!r} has no >=, <= or =. Write it as 'educ >= 0'.")
    starts, ends = [0, *(own.end() for own in signs)], [*(own.start() for own in signs), None]
    sides, rows = [text[start:end] for start, end in zip(starts, ends, strict=True)], []
    for left, sign, right in zip(sides, signs, sides[1:], strict=False):
        matrix, value = restriction_matrix(table, f"{left}={right}", 0)
        own = np.column_stack([matrix, value])
        rows += {">": [own], "<": [-own], "=": [own, -own]}[sign[0][0]]
    return np.vstack(rows)


def _check_feasible(texts: list[str], parts: list[np.ndarray]) -> None:
    """The error names constraints that conflict, of which none can be left out."""
    from scipy.optimize import linprog

    def can_hold(chosen: list[int]) -> bool:
        if not chosen:
            return True
        rows = np.vstack([parts[at] for at in chosen])
        # The solver's tolerance is absolute.
        least = rows[:, -1] / (abs(rows[:, -1]).max() or 1)
        return linprog(0 * rows[0, :-1], -rows[:, :-1], -least, bounds=(None, None)).status != 2

    if can_hold(conflict := list(range(len(texts)))):
        return
    for at in range(len(texts)):
        if not can_hold(others := [own for own in conflict if own != at]):
            conflict = others
    raise ValueError(
        f"No coefficients can meet {quoted(texts[at] for at in conflict)}. Change or drop one."
    )
