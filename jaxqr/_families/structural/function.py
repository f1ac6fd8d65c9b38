"""`control_variate` and `average_derivative`."""

from collections.abc import Sequence
from typing import Any, get_args

from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, quantiles
from jaxqr._data.messages import argument
from jaxqr._families.quantreg.equation import Equation
from jaxqr._families.structural.design import structural_design
from jaxqr._families.structural.design_from_equations import from_equations
from jaxqr._families.structural.equations import AVERAGE_DERIVATIVE, CONTROL_VARIATE
from jaxqr._families.structural.polynomials import Control, Model
from jaxqr._families.structural.rank_result import RankResult, rank_estimator
from jaxqr._families.structural.report import has_spread_test, system_estimator
from jaxqr._families.structural.result import StructuralResult
from jaxqr._families.structural.system import EffectRule
from jaxqr._model.censoring import with_bounds
from jaxqr._model.estimation import estimate, with_common_options
from jaxqr._model.options import CensorMethod, Options
from jaxqr._model.result import DECILES


@with_common_options
def control_variate(
    formula: str | Sequence[Equation],
    data: Any,
    tau1: ArrayLike = DECILES,
    tau2: ArrayLike = DECILES,
    *,
    model: Model | None = None,
    control: Control = "rank",
    optimal_weights: bool = False,
    average_weights: str | None = None,
    instruments: str | Sequence[str] | None = None,
    censor_below: float | str | None = None,
    censor_above: float | str | None = None,
    censor_method: CensorMethod = "powell",
    noncrossing: bool = False,
    **further_taus: Any,
) -> StructuralResult:
    """Structural quantile effects, with the first stage's shock as a control function.

    The standard errors cover every stage. Arguments not listed here are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z]": `d` is endogenous and not binary, `z` its instrument.
            Fixed effects after a '|' enter both stages.
            Or a list of two or more `Equation`s, the outcome's first.
        tau1: Quantiles of the outcome's own shock.
        tau2: Quantiles of the endogenous variable's shock.
        model: For a formula, whether the shocks shift the outcome ("location"), enter in
            proportion to `d` ("scale"), or both ("location-scale", the default).
        control: For a formula, what stands for the first stage's shock. The "rank" of `d` given `x`
            and `z` lets them move its spread and its shape. Ma and Koenker's "residual" lets them
            only shift `d`, and the residual "scaled" by its interquartile range shift and scale it.
        average_weights: The column by which, times `weights`, the rows' effects are averaged.
        instruments: For equations, the instruments' columns; by default those that the outcome's
            function does not read.
        noncrossing: Whether to fit the outcome's equation jointly over `tau1`, so that its
            quantiles are in order in every row.
        further_taus: `tau3` and so on, for a third and later equation; by default the median.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
        >>> fit.coef().xs("d", level="term").unstack().iloc[::4, ::4].round().astype(int)
        tau2  0.1  0.5  0.9
        tau1
        0.1   -10   -1    8
        0.5    -4    4   13
        0.9     2   10   19
    """
    bounds = censor_below, censor_above, censor_method
    taus, chosen = _sorted(tau1, tau2, further_taus, optimal_weights, average_weights, bounds)
    return _structural(
        CONTROL_VARIATE, formula, data, taus, model, control, instruments, chosen, noncrossing
    )


@with_common_options
def average_derivative(
    formula: str | Sequence[Equation],
    data: Any,
    tau1: ArrayLike = DECILES,
    tau2: ArrayLike = DECILES,
    *,
    model: Model | None = None,
    control: Control = "rank",
    optimal_weights: bool = False,
    average_weights: str | None = None,
    instruments: str | Sequence[str] | None = None,
    censor_below: float | str | None = None,
    censor_above: float | str | None = None,
    censor_method: CensorMethod = "powell",
    noncrossing: bool = False,
    **further_taus: Any,
) -> StructuralResult:
    """Structural quantile effects, by Chesher's derivatives averaged over the rows.

    It assumes less than `control_variate`, whose arguments it takes. Its equations
    are hybrids, which read the instruments in place of control variates, so `instruments` must
    name them.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.average_derivative("y ~ x + [d ~ z]", data, 0.9, 0.9, model="scale")
        >>> round(fit.coef()[0.9, 0.9, "d"])
        20
    """
    bounds = censor_below, censor_above, censor_method
    taus, chosen = _sorted(tau1, tau2, further_taus, optimal_weights, average_weights, bounds)
    return _structural(
        AVERAGE_DERIVATIVE, formula, data, taus, model, control, instruments, chosen, noncrossing
    )


def _sorted(
    tau1: Any, tau2: Any, further: dict[str, Any], optimal: bool, average: str | None, bounds: Any
) -> tuple[dict[str, ArrayLike], Options]:
    """The quantiles by name, and the options."""
    taus = {name: further.pop(name) for name in list(further) if name.startswith("tau")}
    own = dict(zip(("censor_below", "censor_above", "censor_method"), bounds, strict=True))
    options = Options.given(further, optimal_weights=optimal, average_weights=average, **own)
    return {"tau1": tau1, "tau2": tau2, **taus}, options


def _structural(
    effect_rule: EffectRule,
    formula: Any,
    data: Any,
    taus: dict[str, ArrayLike],
    model: Model | None,
    control: Control,
    instruments: Any,
    options: Options,
    noncrossing: bool,
) -> StructuralResult:
    by_functions = isinstance(formula, list | tuple | Equation)
    check_choice("control", control, get_args(Control))
    if by_functions:
        _check_equations(formula, model, control)
    elif instruments is not None:
        raise ValueError("A formula names its instruments in the bracket. Leave instruments out.")
    else:
        model = "location-scale" if model is None else model
        check_choice("model", model, get_args(Model))
    names = [f"tau{number + 1}" for number in range(len(formula) if by_functions else 2)]
    for name in taus.keys() - names:
        raise TypeError(f"Unexpected argument {name!r}. The quantiles are {', '.join(names)}.")
    grid = [quantiles(name, taus.get(name, 0.5)) for name in names]
    if model is None:
        design = from_equations(formula, data, options.columns, effect_rule, instruments)
    else:
        design = structural_design(formula, data, options.columns, model, control, effect_rule)
    if noncrossing:
        from jaxqr._model.restrictions import with_restrictions

        design = with_restrictions(design, options, noncrossing, {"Equations": by_functions})
    if options.is_censored:
        others = {argument("optimal_weights"): options.optimal_weights, "Equations": by_functions}
        design = with_bounds(design, options, others)
    if design.rank is not None:
        return estimate(rank_estimator(design, grid, options), design, options, RankResult)
    estimator = system_estimator(design, grid, options, quartiles=has_spread_test(design))
    return estimate(estimator, design, options, StructuralResult)


def _check_equations(equations: Any, model: Model | None, control: Control) -> None:
    listed = not isinstance(equations, Equation) and len(equations) > 1
    if not listed or not all(isinstance(equation, Equation) for equation in equations):
        raise TypeError(
            "A system is a list of two or more jaxqr.Equation: the outcome's, and then one for "
            "each endogenous variable."
        )
    if model is not None:
        raise ValueError("Equations say for themselves how the shocks enter. Leave model out.")
    if control == "scaled":
        raise ValueError(
            "Equations say for themselves what the shock is. Leave control out, and give the first "
            "stage's Equation a control; or for a hybrid, divide its terms by the spread."
        )
