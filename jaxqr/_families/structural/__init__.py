"""Structural effects over the quantiles of two shocks: its subcommands."""

from jaxqr._model.flags import (
    CENSORING_FLAGS,
    ENGEL,
    NONCROSSING_FLAG,
    WITH_OPTIMAL_WEIGHTS,
    Subcommand,
    choice_flag,
    column_flag,
    list_flag,
    standard_error_flags,
)

_STRUCTURAL = {
    "tau1": list_flag(
        "quantiles of the outcome's shock, as 0.1,0.5 or FIRST:LAST:STEP (default: 0.1:0.9:0.1)"
    ),
    "tau2": list_flag("quantiles of the endogenous variable's shock (default: 0.1:0.9:0.1)"),
    "model": choice_flag("location-scale location scale", "how the shocks enter the outcome"),
    "control": choice_flag("rank residual scaled", "what stands for the first stage's shock"),
    **CENSORING_FLAGS,
    **NONCROSSING_FLAG,
    **WITH_OPTIMAL_WEIGHTS,
    "average_weights": column_flag("weights for averaging the rows' effects"),
}


SUBCOMMANDS = {
    "control-variate": Subcommand(
        "a continuous endogenous variable's effect, over the quantiles of both shocks",
        (f"{ENGEL} --output effects.csv", f"{ENGEL} --tau2 0.25,0.5,0.75 --plot surface.png"),
        _STRUCTURAL,
        standard_error_flags(),
        place=2,
    ),
    "average-derivative": Subcommand(
        "the effects of control-variate, on weaker assumptions",
        (f"{ENGEL} --tau1 0.1,0.5 --tau2 0.5",),
        _STRUCTURAL,
        standard_error_flags(),
        has_policies=False,
        place=3,
    ),
}
