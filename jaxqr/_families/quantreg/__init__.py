"""Quantile regression: its subcommand."""

from jaxqr._model.flags import (
    CENSORING_FLAGS,
    NONCROSSING_FLAG,
    TAU_FLAG,
    WITH_OPTIMAL_WEIGHTS,
    Subcommand,
    bandwidth_values,
    number_or_name,
    standard_error_flags,
)

SUBCOMMANDS = {
    "quantreg": Subcommand(
        "conditional quantiles",
        (
            'wages.csv "np.log(wage) ~ educ + C(region)" --tau 0.1,0.5,0.9',
            'wages.dta "wage ~ educ" --tau 0.05:0.95:0.05 --cluster firm --plot paths.pdf',
        ),
        {
            **TAU_FLAG,
            "bandwidth": {
                "type": bandwidth_values,
                "metavar": "LIST",
                "help": "smooth the loss: auto, or a width in the outcome's units (default: 0)",
            },
            **CENSORING_FLAGS,
            "jitter": {
                "nargs": "?",
                "const": True,
                "type": float,
                "metavar": "STEP",
                "help": "for counts: fit the outcome plus uniform noise of one step",
            },
            "lasso": {
                "type": number_or_name,
                "metavar": "PENALTY",
                "help": "shrink the slopes, some to zero: auto, or a number",
            },
            "constraints": {
                "action": "append",
                "metavar": "TEXT",
                "help": "a linear constraint, as 'educ >= 0'; give the flag once for each",
            },
            **NONCROSSING_FLAG,
            **WITH_OPTIMAL_WEIGHTS,
        },
        standard_error_flags("rank"),
        place=1,
    ),
}
