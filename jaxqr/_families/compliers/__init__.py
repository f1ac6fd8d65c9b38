"""Conditional quantile effects for compliers: their subcommand."""

from jaxqr._model.flags import (
    BY_FLAG,
    TAU_FLAG,
    WEIGHTS_FLAG,
    Subcommand,
    choice_flag,
    marginal_error_flags,
)

SUBCOMMANDS = {
    "complier-quantreg": Subcommand(
        "conditional quantiles of those whose treatment a binary instrument changes",
        ('trial.csv "earnings ~ age + [trained ~ offered]" --tau 0.25,0.5,0.75',),
        {
            **TAU_FLAG,
            "propensity": choice_flag("logit constant", "the chance of the instrument"),
            "series": choice_flag("residual outcome", "from what to tell who complies"),
            "degree": {"type": int, "metavar": "N", "help": "of that series (default: 5)"},
            **WEIGHTS_FLAG,
            **BY_FLAG,
        },
        marginal_error_flags(),
        has_policies=False,
        place=10,
    ),
}
