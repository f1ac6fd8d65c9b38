"""The parts of a formula: the outcome, the terms, and the bracket that names the instruments."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from jaxqr._data.wording import command

_BRACKET = "'y ~ x + [d ~ z]'"


class Parsed(NamedTuple):
    """A formula, with its bracket opened.

    Attributes:
        outcome: The left-hand side.
        terms: The right-hand side, with the bracket's endogenous terms in the bracket's place.
        endogenous: The terms left of the bracket's `~`; none if there is no bracket.
        instruments: The terms right of it.
    """

    outcome: Term
    terms: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]

    def factors(self) -> list[Factor]:
        """Every factor that is not a plain number."""
        return factors_of([self.outcome, *self.terms, *self.endogenous, *self.instruments])


def parse(formula: Any, with_bracket: bool) -> Parsed:
    """Parse a formula that must have one bracket, or none."""
    with _reading(formula):
        return _parse(re.sub("`([^`]*)`", _needless_backticks, formula), with_bracket)


def split_fixed_effects(formula: Any) -> tuple[str, list[tuple[str, ...]]]:
    """The formula before its '|', and the columns that make each set of fixed effects after it."""
    with _reading(formula):
        cuts = [position for mark, position in _marks(formula) if mark == "|"]
        if not cuts:
            return formula, []
        absorbed = formula[cuts[0] + 1 :]
        plain = not _marks(absorbed) and not any(str(t) in ("^", "**") for t in tokenize(absorbed))
        terms = _variables(absorbed) if plain else ()
        sets = [tuple(map(_label, factors_of([term]))) for term in terms]
    if not sets or not all(all(names) for names in sets):
        raise ValueError(
            "After one '|' come the columns whose fixed effects to absorb, as in "
            f"'y ~ x | firm + region:year'; got {formula!r}."
        )
    return formula[: cuts[0]], list(dict.fromkeys(sets))


def _label(factor: Factor) -> str:
    """The column that a factor names, bare or in `C()`; else the empty string."""
    match syntax_tree(factor):
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name)], []):
            return name
    return ""


@contextmanager
def _reading(formula: Any) -> Iterator[None]:
    """Turn the parser's errors into advice."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string like 'y ~ x', not a {type(formula).__name__}. "
            "For arrays, use jaxqr.solve."
        )
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The formula {formula!r} cannot be read: {reason} "
            "A name with spaces or signs in it goes in `backticks`; in a function, a name like "
            "'class' goes in Q('class')."
        ) from error


def _needless_backticks(match: re.Match[str]) -> str:
    # formulaic garbles a plain name in backticks inside a function.
    return match[1] if match[1].isidentifier() else match[0]


def _parse(formula: str, with_bracket: bool) -> Parsed:
    marks = _marks(formula)
    shape = "".join(mark for mark, _ in marks)
    if "|" in shape:
        raise ValueError("Only mmqr takes '|'. For fixed effects here, add C(column).")
    if "." in shape:
        raise ValueError("A formula cannot hold '.' for all other columns. List them.")
    if not with_bracket and shape == "~[~]":
        raise ValueError(
            "This estimator takes no instruments. For a formula with [d ~ z], use "
            f"{command('control_variate')}, {command('average_derivative')}, ivqr or "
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
    outcome = _variables(left)
    if len(outcome) != 1:
        raise ValueError(
            f"The formula needs exactly one outcome left of '~'; got {left.strip()!r}."
        )
    if not with_bracket:
        return Parsed(outcome[0], _terms(right[0]), (), ())
    before, inside, excluded, after = right
    endogenous, instruments = _variables(inside), _variables(excluded)
    if not endogenous:
        raise ValueError(f"The bracket names no endogenous variable. Write it as in {_BRACKET}.")
    return Parsed(outcome[0], _terms(f"{before}({inside}){after}"), endogenous, instruments)


def _check_arithmetic(formula: str) -> None:
    """Refuse signs that look like arithmetic, but that a formula would apply to terms and drop."""
    on_left = True
    for before, token in pairwise([Token(), *tokenize(formula)]):
        if token.kind != Token.Kind.OPERATOR:
            continue
        on_left &= not token.token.startswith("~")
        if on_left:
            raise ValueError(
                f"The formula needs exactly one outcome left of '~', with no {token.token!r}. "
                "For arithmetic, write I(a - b)."
            )
        if token.token in ("**", "^") and before.kind != Token.Kind.CONTEXT:
            raise ValueError(
                f"In a formula, {token.token!r} crosses terms, and does nothing to one alone. "
                f"For a power, write I({before.token}**2)."
            )


def _marks(formula: str) -> list[tuple[str, int]]:
    """The signs that give a formula its structure, with their positions."""
    marks = []
    for token in tokenize(formula):
        if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            # The tokeniser joins neighbouring operators, as in 'y ~ -1'.
            start, stop = token.source_start or 0, token.source_end or 0
            signs = "~|[]." if token.token == "." else "~|[]"
            marks += [(formula[at], at) for at in range(start, stop + 1) if formula[at] in signs]
    return marks


def _terms(source: str) -> tuple[Term, ...]:
    return tuple(Formula(source))


def _variables(source: str) -> tuple[Term, ...]:
    """The terms other than the constant."""
    return tuple(term for term in _terms(source) if factors_of([term]))


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """The factors that are not plain numbers, each once, in order."""
    factors = (factor for term in terms for factor in term.factors)
    return list(dict.fromkeys(f for f in factors if f.eval_method != Factor.EvalMethod.LITERAL))


def is_lookup(factor: Factor) -> bool:
    """Whether the factor is a bare column name."""
    return factor.eval_method == Factor.EvalMethod.LOOKUP


def syntax_tree(factor: Factor) -> ast.expr:
    """A factor as Python, in which a name in backticks or in `Q("...")` is a `Name` like others."""
    if is_lookup(factor):
        return ast.Name(factor.expr, ast.Load())

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                    return ast.Name(name, ast.Load())
            return self.generic_visit(node)

    source = re.sub("`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
    return Unquote().visit(ast.parse(source, mode="eval")).body


def free_names(tree: ast.AST, *, called: bool = False, labelled: bool = True) -> list[str]:
    """The names that an expression reads.

    Args:
        called: Whether to count the names of functions.
        labelled: Whether to count a name that is the first argument of `C()`.
    """

    def walk(node: ast.AST) -> Iterator[ast.AST]:
        yield node
        skipped = []
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            skipped += [] if called else [node.func]
            if not labelled and node.func.id == "C":
                skipped += [arg for arg in node.args[:1] if isinstance(arg, ast.Name)]
        for child in ast.iter_child_nodes(node):
            if not any(child is other for other in skipped):
                yield from walk(child)

    nodes = list(walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    return list(dict.fromkeys(node.id for node in names if node.id not in bound))
