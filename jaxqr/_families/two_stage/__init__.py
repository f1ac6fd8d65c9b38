"""Two-stage quantile regression: its subcommand."""

from argparse import ArgumentTypeError

from jaxqr._model.flags import (
    COMMON_FLAGS,
    ENGEL,
    TAU_FLAG,
    Subcommand,
    level,
    list_flag,
    numbers,
    standard_error_flags,
)


def numbers_or_optimal(text: str) -> list[float] | str:
    return text if text == "optimal" else numbers(text)


def first_stage(text: str) -> str | float:
    """A name, or one quantile."""
    if text in ("ols", "trimmed", "median", "quantile"):
        return text
    try:
        return level(text)
    except ArgumentTypeError:
        raise ArgumentTypeError(
            f"expected ols, trimmed, median, quantile or a number between 0 and 1; got {text!r}"
        ) from None


SUBCOMMANDS = {
    "two-stage": Subcommand(
        "two-stage quantile regression",
        (f"{ENGEL} --first-stage trimmed --q optimal",),
        {
            **TAU_FLAG,
            "first_stage": {
                "type": first_stage,
                "metavar": "{ols,trimmed,median,quantile,NUMBER}",
                "help": "how to fit the first stage, or at which one quantile (default: ols)",
            },
            "q": {
                **list_flag("the outcome's weight against its fit, or 'optimal' (default: 1)"),
                "type": numbers_or_optimal,
            },
            "trim": {
                "type": float,
                "metavar": "SHARE",
                "help": "for trimmed, the share left out in each tail (default: 0.25)",
            },
            **COMMON_FLAGS,
        },
        standard_error_flags(),
        has_policies=False,
        place=5,
    ),
}
