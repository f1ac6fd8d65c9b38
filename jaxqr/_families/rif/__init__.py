"""Unconditional quantile regression: its subcommand."""

from jaxqr._model.flags import (
    BY_FLAG,
    DECILES_FLAG,
    WEIGHTS_FLAG,
    Flags,
    Subcommand,
    bandwidth_values,
    choice_flag,
    marginal_error_flags,
)

STATISTIC_FLAGS: Flags = {
    **DECILES_FLAG,
    "statistic": choice_flag("quantile variance gini gap ratio", "of the outcome's distribution"),
    "bandwidth": {
        "type": bandwidth_values,
        "metavar": "LIST",
        "help": "of a Gaussian kernel for the density, or silverman for Stata's rule",
    },
    **WEIGHTS_FLAG,
}
SUBCOMMANDS = {
    "rif": Subcommand(
        "effects on the outcome's overall quantiles, or on its inequality",
        (
            'wages.csv "np.log(wage) ~ union + educ" --plot paths.pdf',
            'wages.csv "wage ~ union + educ | region" --statistic gini',
        ),
        STATISTIC_FLAGS | BY_FLAG,
        {
            **marginal_error_flags(),
            "influence": choice_flag("full rifhdreg", "whether the statistic counts as estimated"),
        },
        has_policies=False,
        place=7,
    ),
}
