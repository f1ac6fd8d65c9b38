"""The values that flags take."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from decimal import Decimal

_LONGEST_RANGE = 100_000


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


def matrix(text: str) -> list[list[float]]:
    """Rows between semicolons."""
    return [numbers(row) for row in text.split(";")]


def level(text: str) -> float:
    """A confidence level. The library would check it only after the fit."""
    value, *others = numbers(text)
    if others or not 0 < value < 1:
        raise ArgumentTypeError(f"expected a number between 0 and 1, like 0.95; got {text!r}")
    return value


def checked_by(check: Callable[[str], str]) -> Callable[[str], str]:
    """A flag's type, from a check that raises `ValueError`."""

    def value(text: str) -> str:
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
