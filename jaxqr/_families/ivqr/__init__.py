"""Instrumental variable quantile regression: its subcommand."""

from jaxqr._model.flags import (
    TAU_FLAG,
    WITH_OPTIMAL_WEIGHTS,
    Subcommand,
    choice_flag,
    list_flag,
    numbers,
    standard_error_flags,
)


def matrix(text: str) -> list[list[float]]:
    """Rows between semicolons."""
    return [numbers(row) for row in text.split(";")]


SUBCOMMANDS = {
    "ivqr": Subcommand(
        "instrumental variable quantile regression; the endogenous variable may be binary",
        ('savings.dta "assets ~ age + [plan ~ eligible]" --tau 0.1:0.9:0.1',),
        {
            **TAU_FLAG,
            "method": choice_flag(
                "inverse smooth", "search over effects, or solve smoothed equations"
            ),
            "grid": {
                **list_flag(
                    "for inverse, the only effects to try; once for each endogenous column"
                ),
                "action": "append",
            },
            "norm": {
                "type": matrix,
                "metavar": "MATRIX",
                "help": "for inverse, the objective's matrix, as '1,0;0,1' (default: Wald's)",
            },
            "bandwidth": list_flag(
                "for smooth: one, or one for each quantile (default: a plug-in)"
            ),
            "instruments": choice_flag(
                "projected raw", "fit the endogenous columns on them, or not"
            ),
            **WITH_OPTIMAL_WEIGHTS,
        },
        standard_error_flags(),
        place=4,
    ),
}
