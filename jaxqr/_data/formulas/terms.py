"""The terms that a piece of a formula expands to. formulaic does the algebra, on stand-in names."""

import math
import re
from collections.abc import Container, Iterator
from itertools import islice
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxqr._data import limits
from jaxqr._data.formulas.factors import NAME_CHARACTER, QUOTED, column_factor, python_factor

_ADDING = frozenset("+-")


class Piece(NamedTuple):
    """A token: its kind, its text without backticks or braces, and where it lies in the formula."""

    kind: Token.Kind | None
    text: str
    start: int
    stop: int

    @property
    def is_factor(self) -> bool:
        return self.kind in (Token.Kind.NAME, Token.Kind.PYTHON)

    def factor(self, columns: Container[str]) -> Factor:
        is_name = self.kind == Token.Kind.NAME
        return column_factor(self.text) if is_name else python_factor(self.text, columns)


def pieces(formula: str) -> Iterator[Piece]:
    """The formula's tokens. A chain of calls, as in `x.fillna(0).clip(0, 4)`, is one."""
    found: list[Piece] = []
    for piece in _tokens(formula):
        last = found[-1] if found and found[-1].is_factor else None
        if last and piece.is_factor and formula[piece.start] == ".":
            first = f"`{last.text}`" if last.kind == Token.Kind.NAME else last.text
            found[-1] = Piece(Token.Kind.PYTHON, first + piece.text, last.start, piece.stop)
        else:
            found.append(piece)
    return iter(found)


def _tokens(formula: str) -> Iterator[Piece]:
    # formulaic would take a bracket or a backslash within quotes for its own.
    masked = re.sub(QUOTED, lambda m: m[0][0] + "x" * (len(m[0]) - 2) + m[0][-1], formula)
    for token in tokenize(masked, word_chars=re.compile(NAME_CHARACTER)):
        start, stop = token.source_start or 0, (token.source_end or 0) + 1
        if token.kind != Token.Kind.OPERATOR:
            text = formula[stop - len(token.token) : stop]
        else:
            text = f"%{token.token}%" if formula[start] == "%" else token.token
        yield Piece(token.kind, text, start, stop)


def terms_in(source: str, columns: Container[str]) -> tuple[Term, ...]:
    """The terms of a right-hand side, in formulaic's order."""
    stand_ins: dict[Factor, str] = {}
    tokens = list(pieces(source))
    text = " ".join(
        stand_ins.setdefault(piece.factor(columns), f"_f{len(stand_ins)}_")
        if piece.is_factor
        else piece.text
        for piece in tokens
    )
    factors = {name: factor for factor, name in stand_ins.items()}
    signs = {sign for piece in tokens if piece.kind == Token.Kind.OPERATOR for sign in piece.text}
    try:
        _check_terms(len(factors))
        if signs - _ADDING:
            _check_expansion(DefaultFormulaParser().get_ast(text))
        terms = Formula(text)
    except FormulaicError as error:
        reason = re.sub(r"_f\d+_", lambda m: str(factors[m[0]]), str(error).splitlines()[0])
        raise FormulaicError(reason) from None
    return tuple(Term([factors.get(f.expr, f) for f in term.factors]) for term in terms)


def _check_terms(count: int) -> None:
    cure = "Cross fewer variables: (a + b + c)**2 gives the two-way interactions alone"
    limits.check_limit(count, limits.TERMS, "The formula expands to", "terms or more", cure)


def _check_expansion(root: Any) -> None:
    """Count each operator's terms and products without forming them. A long sum is a deep tree."""
    nodes = [root] if root is not None else []
    for node in nodes:
        nodes += getattr(node, "args", ())
    counts: dict[int, int] = {}
    names: dict[int, set[str]] = {}
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            counts[id(node)], names[id(node)] = 1, {node.token}
            continue
        own = set().union(*(names[id(part)] for part in node.args))
        # Past so many names, their subsets no longer bound anything.
        own = set(islice(own, 64))
        terms, products = _expansion(node, [counts[id(part)] for part in node.args])
        counts[id(node)], names[id(node)] = min(terms, 2 ** len(own)), own
        _check_terms(counts[id(node)])
        cure = "Use a lower power, or fewer variables under it"
        limits.check_limit(products, limits.PRODUCTS, "The formula takes", "products", cure)


def _expansion(node: ASTNode, counts: list[int]) -> tuple[int, int]:
    """At most so many terms, from so many products."""
    match node.operator.symbol, counts:
        case ":", [left, right]:
            return left * right, left * right
        case "*", [left, right]:
            return left * right + left + right, left * right
        case "-", [left, _]:
            return left, 0
        case "**" | "^", [left, _] if (written := str(node.args[1])).isdecimal():
            power = int(written)
            terms = sum(math.comb(left, size) for size in range(1, min(power, left, 64) + 1))
            return terms, max(left ** min(power, 64), power)
    return sum(counts), 0
