"""What an estimator's subcommand is made of: the common flags, and the values that flags take."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

_LONGEST_RANGE = 100_000
ENGEL = 'budgets.csv "food ~ kids + [spending ~ income]"'


def numbers(text: str) -> list[float]:
    """Numbers and ranges between commas, as in `0.05,0.1:0.9:0.2`."""
    try:
        values = [value for part in text.split(",") for value in _expanded(part)]
    except (ArithmeticError, ValueError):
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise ArgumentTypeError(
            f"expected numbers such as 0.1,0.5 or a range such as 0.1:0.9:0.2; got {text!r}"
        )
    return values


def _expanded(part: str) -> list[float]:
    if ":" not in part:
        return [float(part)]
    # In binary, 0.1 + 2 * 0.1 is not 0.3.
    first, last, step = map(Decimal, part.split(":"))
    # This also catches FIRST:STEP:LAST, the order of other programs.
    if not (step > 0 and last > first and (last - first) % step == 0):
        raise ArgumentTypeError(
            f"a range is FIRST:LAST:STEP, and its steps must rise to LAST exactly; got {part!r}"
        )
    if (steps := int((last - first) / step)) >= _LONGEST_RANGE:
        raise ArgumentTypeError(f"the range {part!r} has too many values; take a longer step")
    return [float(first + count * step) for count in range(steps + 1)]


def bandwidth_values(text: str) -> str | float | list[float]:
    """The name of a rule, one number, or one for each quantile."""
    if text.isalpha():
        return text
    return values[0] if len(values := numbers(text)) == 1 else values


def level(text: str) -> float:
    """A confidence level. The library would check it only after the fit."""
    value, *others = numbers(text)
    if others or not 0 < value < 1:
        raise ArgumentTypeError(f"expected a number between 0 and 1, like 0.95; got {text!r}")
    return value


def checked_by(check: Callable[[str], Any]) -> Callable[[str], Any]:
    """A flag's type, from a check that raises `ValueError`."""

    def value(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from None

    return value


def line_numbers(text: str) -> list[int]:
    """Whole numbers between commas."""
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise ArgumentTypeError(f"expected the numbers of lines, as 2,3; got {text!r}")
    return [int(part) for part in text.split(",")]


# For each argument of a function, what argparse needs to know of its flag.
Flags = dict[str, dict[str, Any]]


class Subcommand(NamedTuple):
    """The defaults are the function's own, and not set here. `place` orders the help."""

    purpose: str
    examples: tuple[str, ...]
    model: Flags
    standard_errors: Flags
    has_policies: bool = True
    place: float = math.inf


def list_flag(text: str) -> dict[str, Any]:
    return {"type": numbers, "metavar": "LIST", "help": text}


def column_flag(text: str) -> dict[str, Any]:
    return {"metavar": "COLUMN", "help": text}


def _count_flag(text: str) -> dict[str, Any]:
    return {"type": int, "metavar": "N", "help": text}


def choice_flag(choices: str, text: str) -> dict[str, Any]:
    """The first choice is the function's default."""
    return {"choices": choices.split(), "help": f"{text} (default: {choices.split()[0]})"}


def standard_error_flags(vcovs: str = "", densities: str = "adaptive silverman ker nid") -> Flags:
    return {
        "cluster": {
            **column_flag(
                "the groups within which rows may be dependent; for two ways, as firm,year"
            ),
            "action": "append",
        },
        "vcov": choice_flag(
            f"auto robust iid hac bootstrap jackknife {vcovs}", "the kind of standard errors"
        ),
        "density": choice_flag(densities, "how --vcov auto estimates the residual's density"),
        "time": column_flag(
            "what orders the rows of a series or a panel, whose errors may persist"
        ),
        "lags": _count_flag("for a series (default: the cube root of the number of rows)"),
        "draws": _count_flag("for bootstrap (default: 200)"),
        "seed": _count_flag("for bootstrap and --uniform (default: 0)"),
    }


def marginal_error_flags() -> Flags:
    """Those of `MarginalOptions`."""
    flags = {name: own for name, own in standard_error_flags().items() if name != "density"}
    kinds = choice_flag("auto robust hac bootstrap jackknife", "the kind of standard errors")
    return flags | {"vcov": kinds}


def number_or_name(text: str) -> float | str:
    """A number, or else a word such as the name of a column."""
    try:
        return float(text)
    except ValueError:
        return text


CENSORING_FLAGS: Flags = {
    **{
        f"censor_{side}": {
            "type": number_or_name,
            "metavar": "BOUND",
            "help": f"the number or the column at which the outcome is censored from {side}",
        }
        for side in ("below", "above")
    },
    "censor_method": choice_flag("powell three_step", "whether to go on past the three steps"),
}
NONCROSSING_FLAG: Flags = {
    "noncrossing": {
        "action": "store_true",
        "help": "fit the quantiles jointly, and keep their order",
    }
}
TAU_FLAG = {"tau": list_flag("quantiles, as 0.1,0.5 or FIRST:LAST:STEP (default: 0.5)")}
DECILES_FLAG = {"tau": list_flag("quantiles, as 0.1,0.5 or FIRST:LAST:STEP (default: 0.1:0.9:0.1)")}
WEIGHTS_FLAG = {"weights": column_flag("sampling weights")}
BY_FLAG = {"by": column_flag("fit the model to each of its groups")}
COMMON_FLAGS: Flags = {
    "bias_correction": choice_flag("auto jackknife none", "for fixed effects with few rows each"),
    **WEIGHTS_FLAG,
    **BY_FLAG,
}
WITH_OPTIMAL_WEIGHTS = COMMON_FLAGS | {
    "optimal_weights": {"action": "store_true", "help": "weight each row by its density too"}
}
