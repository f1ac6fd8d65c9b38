"""`treatment_effect`."""

from functools import partial
from typing import Any, get_args

from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, quantiles
from jaxqr._data.design import Design, parse_for
from jaxqr._data.messages import argument
from jaxqr._data.two_groups import binary_bracket_design, group_design
from jaxqr._diagnostics.overlap import instrument_labels, overlap
from jaxqr._families.treatment.estimator import Target, Treatment
from jaxqr._families.treatment.result import TreatmentResult
from jaxqr._model.estimation import estimate, with_marginal_options
from jaxqr._model.options import MarginalOptions
from jaxqr._model.result import DECILES
from jaxqr._runtime.resources import check_room


@with_marginal_options
def treatment_effect(
    formula: str,
    data: Any,
    tau: ArrayLike = DECILES,
    treatment: str | None = None,
    target: Target = "all",
    **options: Any,
) -> TreatmentResult:
    """The effect of a binary treatment on the outcome's overall quantiles.

    Each arm is reweighted by a logit on the controls. The other arguments are those of `quantreg`.

    Args:
        formula: "y ~ d + x", if the treatment is as good as random given the controls. Or
            "y ~ x + [d ~ z]" with a binary instrument, for the effect on the compliers.
        treatment: The column of a treatment that has no instrument. The higher of its two values,
            or the later in the alphabet, is the treated one.
        target: Whose effect: that of "all", or of the "treated".

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.eval("d = d > d.median()")
        >>> fit = jaxqr.treatment_effect("y ~ d + x", data, 0.5, treatment="d")
        >>> fit.coef()[0.5].index.tolist()
        ['untreated', 'treated', 'effect']
    """
    chosen, taus = MarginalOptions.given(options), quantiles("tau", tau)
    check_choice("target", target, get_args(Target))
    named = chosen.columns | ({} if treatment is None else {"treatment": treatment})
    parsed, sample = parse_for(formula, data, named, with_bracket=None)
    design: Design
    if parsed.endogenous:
        design = binary_bracket_design(formula, parsed, sample)
        labels: Any = instrument_labels(design)
        if target != "all" or treatment not in (None, *map(str, parsed.endogenous)):
            raise ValueError(
                f"With a bracket, the effect is that of {str(parsed.endogenous[0])!r} on the "
                f"compliers. Leave {argument('treatment')} and {argument('target')} out."
            )
    elif treatment is None:
        raise ValueError(
            f"Name the treatment, as in {argument('treatment', 'd')}; or give it an instrument, as "
            "in 'y ~ x + [d ~ z]'."
        )
    else:
        design = group_design(formula, parsed, sample, "treatment", treatment)
        labels = design.labels
    check_room(48 * len(taus) * len(sample.frame), f"{len(taus):,} quantiles", "ask for fewer")
    result = partial(TreatmentResult, overlap=overlap(design, labels, target == "treated", True))
    return estimate(Treatment(taus, target, chosen.vcov == "auto"), design, chosen, result)
