"""The parts of a formula: the outcome, the terms, and the bracket that names the instruments."""

import ast
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term, Token

from jaxqr._data.formulas.factors import factors_of, label_factor, syntax_tree
from jaxqr._data.formulas.terms import Piece, pieces, terms_in
from jaxqr._data.wording import command

_BRACKET = "'y ~ x + [d ~ z]'"
_DOT = Token.Kind.VALUE, "."
INSTRUMENT_ADVICE = f"An instrument does not follow a '|': it goes in a bracket, as in {_BRACKET}."


class Parsed(NamedTuple):
    """A formula, with its bracket opened.

    Attributes:
        outcome: The left-hand side.
        terms: The right-hand side, with the bracket's endogenous terms in the bracket's place.
        endogenous: The terms left of the bracket's `~`; none if there is no bracket.
        instruments: The terms right of it.
        absorbed: The columns that make each set of fixed effects after a '|'.
    """

    outcome: Term
    terms: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    absorbed: tuple[tuple[str, ...], ...] = ()

    def factors(self) -> list[Factor]:
        """Every factor that is not a plain number."""
        labels = [label_factor(name) for names in self.absorbed for name in names]
        return factors_of([self.outcome, *self.terms, *self.endogenous, *self.instruments]) + labels


def parse(formula: str, with_bracket: bool | None, columns: Container[str]) -> Parsed:
    """Parse a formula that must have one bracket, or none; with None it may have either."""
    model, sets = _split_fixed_effects(formula, columns)
    with reading(formula):
        return _parse(model, with_bracket, columns)._replace(absorbed=tuple(sets))


def _split_fixed_effects(
    formula: str, columns: Container[str]
) -> tuple[str, list[tuple[str, ...]]]:
    """The formula before its '|', and the columns that make each set of fixed effects after it."""
    with reading(formula):
        cuts = [position for mark, position in _marks(formula) if mark == "|"]
        if not cuts:
            return formula, []
        absorbed = formula[cuts[0] + 1 :]
        plain = not _marks(absorbed) and not any(p.text in ("^", "**") for p in pieces(absorbed))
        terms = _variables(absorbed, columns) if plain else ()
        sets = [tuple(map(_label, factors_of([term]))) for term in terms]
    if not sets or not all(all(names) for names in sets):
        raise ValueError(
            "After one '|' come the columns whose fixed effects to absorb, as in "
            f"'y ~ x | firm + region:year'; got {formula!r}. {INSTRUMENT_ADVICE}"
        )
    return formula[: cuts[0]], list(dict.fromkeys(sets))


def _label(factor: Factor) -> str:
    """The column that a factor names, bare or in `C()`; else the empty string."""
    match syntax_tree(factor):
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name)], []):
            return name
    return ""


def check_formula(formula: Any) -> None:
    """Raise unless it is text."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string like 'y ~ x', not a {type(formula).__name__}. "
            "For arrays, use jaxqr.solve."
        )


@contextmanager
def reading(formula: str) -> Iterator[None]:
    """Turn the parser's errors into advice."""
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0]
        advice = "A name with spaces or signs in it goes in `backticks`."
        if re.search(r"\bas\.factor\(", formula):
            advice = "For dummies, write C(g) in place of as.factor(g)."
        raise ValueError(
            f"The formula {formula!r} cannot be read: {reason.rstrip('.')}. {advice}"
        ) from error


def _parse(formula: str, with_bracket: bool | None, columns: Container[str]) -> Parsed:
    marks = _marks(formula)
    shape = "".join(mark for mark, _ in marks)
    with_bracket = "[" in shape if with_bracket is None else with_bracket
    if "." in shape:
        raise ValueError("A formula cannot hold '.' for all other columns. List them.")
    if not with_bracket and shape == "~[~]":
        raise ValueError(
            "This estimator takes no instruments. For a formula with [d ~ z], use "
            f"{command('control_variate')}, {command('average_derivative')}, ivqr, mmqr or "
            f"{command('two_stage')}."
        )
    if with_bracket and shape != "~[~]":
        raise ValueError(
            f"The formula must have one outcome and one bracket, as in {_BRACKET}, where d is "
            f"endogenous and z is its instrument; got {formula!r}."
        )
    if not with_bracket and shape != "~":
        raise ValueError(f"The formula must look like 'y ~ x1 + x2'; got {formula!r}.")

    _check_arithmetic(formula)
    cuts = [-1, *(position for _, position in marks), len(formula)]
    left, *right = (formula[start + 1 : stop] for start, stop in pairwise(cuts))
    outcome = _variables(left, columns)
    if len(outcome) != 1:
        raise ValueError(
            f"The formula needs exactly one outcome left of '~'; got {left.strip()!r}."
        )
    if not with_bracket:
        return Parsed(outcome[0], terms_in(right[0], columns), (), ())
    before, inside, excluded, after = right
    endogenous, instruments = _variables(inside, columns), _variables(excluded, columns)
    if not endogenous:
        raise ValueError(f"The bracket names no endogenous variable. Write it as in {_BRACKET}.")
    terms = terms_in(f"{before}({inside}){after}", columns)
    return Parsed(outcome[0], terms, endogenous, instruments)


def _check_arithmetic(formula: str) -> None:
    """Refuse signs that look like arithmetic, but that a formula would apply to terms and drop."""
    on_left = True
    for before, token in pairwise([Piece(None, "", 0, 0), *pieces(formula)]):
        if token.kind != Token.Kind.OPERATOR:
            continue
        on_left &= not token.text.startswith("~")
        if on_left:
            raise ValueError(
                f"The formula needs exactly one outcome left of '~', with no {token.text!r}. "
                "For arithmetic, write I(a - b)."
            )
        if token.text in ("**", "^") and before.kind != Token.Kind.CONTEXT:
            raise ValueError(
                f"In a formula, {token.text!r} crosses terms, and does nothing to one alone. "
                f"For a power, write I({before.text}**2)."
            )


def _marks(formula: str) -> list[tuple[str, int]]:
    """The signs that give a formula its structure, with their positions."""
    marks = []
    for piece in pieces(formula):
        if piece.kind in (Token.Kind.OPERATOR, Token.Kind.CONTEXT) or piece[:2] == _DOT:
            # The tokeniser joins neighbouring operators, as in 'y ~ -1'.
            places = range(piece.start, piece.stop)
            marks += [(formula[at], at) for at in places if formula[at] in "~|[]."]
    return marks


def _variables(source: str, columns: Container[str]) -> tuple[Term, ...]:
    """The terms other than the constant."""
    return tuple(term for term in terms_in(source, columns) if factors_of([term]))
