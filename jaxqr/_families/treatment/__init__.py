"""Unconditional quantile treatment effects: their subcommand."""

from jaxqr._model.flags import (
    BY_FLAG,
    DECILES_FLAG,
    WEIGHTS_FLAG,
    Subcommand,
    choice_flag,
    column_flag,
    marginal_error_flags,
)

SUBCOMMANDS = {
    "treatment-effect": Subcommand(
        "the effect of a binary treatment on the outcome's overall quantiles",
        (
            'trial.csv "earnings ~ trained + age" --treatment trained --target treated',
            'trial.csv "earnings ~ age + [trained ~ offered]" --plot effects.pdf',
        ),
        {
            **DECILES_FLAG,
            "treatment": column_flag("the treatment, if the formula has no bracket"),
            "target": choice_flag("all treated", "whose effect; a bracket gives the compliers'"),
            **WEIGHTS_FLAG,
            **BY_FLAG,
        },
        marginal_error_flags(),
        has_policies=False,
        place=9,
    ),
}
