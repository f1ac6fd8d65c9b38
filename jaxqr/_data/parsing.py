"""From a formula's text to its parts, their terms, and the factors of those."""

import ast
import copy
import keyword
import math
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice, pairwise, takewhile
from typing import Any, Literal, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxqr._data.arguments import PRODUCTS, TERMS, check_limit
from jaxqr._data.messages import command

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*["]"""
# Python's `\w` lacks the accents and vowel signs that follow a letter.
NAME_CHARACTER = r"[.\w]|[^\x00-\x7f\s]"
_NUMBER = re.compile(r"[\d.][\d._]*([eE]\d*)?", re.ASCII)
_PLACEHOLDER = re.compile(r"_name_(\d+)_")
_BRACKET = "'y ~ x + [d ~ z]'"

_PIECE = re.compile(f"{QUOTED}|(?:{NAME_CHARACTER})+")

# How an expression uses a name. A label is the first argument of `C()`.
Role = Literal["function", "label", "value"]


class Computed(Factor):
    """A factor that is Python. jaxqr evaluates it, and formulaic looks the values up by `expr`.

    Attributes:
        tree: The expression, in which any column is a `Name`, even one like `Sepal.Length`.
    """

    def __init__(self, expr: str, tree: ast.expr) -> None:
        super().__init__(expr, eval_method="lookup")
        self.tree = tree

    def __repr__(self) -> str:
        return self.expr


def column_factor(name: str) -> Factor:
    """The factor that is this column."""
    if name == "1":  # formulaic would take it for the constant.
        return Computed("`1`", ast.Name(name, ast.Load()))
    return Factor(name, eval_method="lookup")


def label_factor(name: str) -> Factor:
    """`C(name)`."""
    call = ast.Call(ast.Name("C", ast.Load()), [ast.Name(name, ast.Load())], [])
    return Computed(f"C({name})", call)


def python_factor(code: str, columns: Container[str]) -> Factor:
    """The factor that `code` computes. It may name any of the `columns` as a bare term would."""
    try:
        tree, names = _parse(code, columns, keywords=False)
    except SyntaxError:
        tree, names = _parse(code, columns, keywords=True)
    expr = _PLACEHOLDER.sub(lambda match: names[int(match[1])], ast.unparse(tree))

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            if match := _PLACEHOLDER.fullmatch(node.id):
                node.id = _unticked(names[int(match[1])])
            return node

        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                    return ast.Name(name, ast.Load())
            return self.generic_visit(node)

    return Computed(expr, Restore().visit(tree))


def _unticked(name: str) -> str:
    return name[1:-1] if name.startswith("`") else name


def _parse(code: str, columns: Container[str], keywords: bool) -> tuple[ast.expr, list[str]]:
    """The tree, with placeholders for the names that Python would misread; and those as written."""
    names: list[str] = []

    def placeholder(name: str, rest: str = "") -> str:
        if _is_python_name(_unticked(name)):
            return f" {_unticked(name)}{rest} "
        names.append(name)
        return f" _name_{len(names) - 1}_{rest} "

    def replace(match: re.Match[str]) -> str:
        word = match[0]
        if word.startswith("`"):
            return placeholder(word)
        if word[0] in "'\"" or _NUMBER.fullmatch(word):
            return word
        if keyword.iskeyword(word) and not keywords and word not in ("yield", "await"):
            return word
        parts, is_called = word.split("."), code[match.end() :].lstrip().startswith("(")
        for count in range(len(parts) - is_called, 0, -1):
            if (name := ".".join(parts[:count])) and name in columns:
                return word if _is_python_name(name) else placeholder(name, word[len(name) :])
        return word

    return ast.parse(_PIECE.sub(replace, code).strip(), mode="eval").body, names


def _is_python_name(name: str) -> bool:
    # Python reads the micro sign as the Greek letter, and so on.
    unchanged = unicodedata.is_normalized("NFKC", name)
    return name.isidentifier() and not keyword.iskeyword(name) and unchanged


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """The factors that are not plain numbers, each once, in order."""
    factors = (factor for term in terms for factor in term.factors)
    return list(dict.fromkeys(f for f in factors if f.eval_method != Factor.EvalMethod.LITERAL))


def syntax_tree(factor: Factor) -> ast.expr:
    """A factor as Python. See `editable_tree` to change it."""
    return factor.tree if isinstance(factor, Computed) else ast.Name(factor.expr, ast.Load())


def editable_tree(factor: Factor) -> ast.expr:
    """A copy of the factor's syntax tree."""
    return copy.deepcopy(syntax_tree(factor))


def name_uses(
    node: ast.AST, role: Role = "value", bound: frozenset[str] = frozenset()
) -> Iterator[tuple[ast.Name, Role]]:
    """Each use of a name that no lambda or comprehension within the expression binds."""
    match node:
        case ast.Name(name):
            if name not in bound:
                yield node, role
        case ast.Call(function, arguments, keywords):
            yield from name_uses(function, "function", bound)
            codes = isinstance(function, ast.Name) and function.id == "C"
            for place, argument in enumerate([*arguments, *keywords]):
                yield from name_uses(argument, "label" if codes and not place else "value", bound)
        case ast.Lambda(parameters, body):
            yield from name_uses(parameters, "value", bound)
            own = {each.arg for each in ast.walk(parameters) if isinstance(each, ast.arg)}
            yield from name_uses(body, "value", bound | own)
        case ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
            for loop in node.generators:
                yield from name_uses(loop.iter, "value", bound)
                bound |= {each.id for each in ast.walk(loop.target) if isinstance(each, ast.Name)}
                for condition in loop.ifs:
                    yield from name_uses(condition, "value", bound)
            for part in (node.key, node.value) if isinstance(node, ast.DictComp) else (node.elt,):
                yield from name_uses(part, "value", bound)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from name_uses(child, "value", bound)


def free_names(tree: ast.AST, *, called: bool = False) -> list[str]:
    """The names that an expression reads, and if `called` those of its functions too."""
    uses = name_uses(tree)
    return list(dict.fromkeys(node.id for node, role in uses if called or role != "function"))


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


@lru_cache(maxsize=16)
def pieces(formula: str) -> tuple[Piece, ...]:
    """The formula's tokens. A chain of calls, as in `x.fillna(0).clip(0, 4)`, is one."""
    found: list[Piece] = []
    for piece in _tokens(formula):
        last = found[-1] if found and found[-1].is_factor else None
        if last and piece.is_factor and formula[piece.start] == ".":
            first = f"`{last.text}`" if last.kind == Token.Kind.NAME else last.text
            found[-1] = Piece(Token.Kind.PYTHON, first + piece.text, last.start, piece.stop)
        else:
            found.append(piece)
    return tuple(found)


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
    placeholders: dict[Factor, str] = {}
    tokens = pieces(source)
    text = " ".join(
        placeholders.setdefault(piece.factor(columns), f"_f{len(placeholders)}_")
        if piece.is_factor
        else piece.text
        for piece in tokens
    )
    factors = {name: factor for factor, name in placeholders.items()}
    signs = {sign for piece in tokens if piece.kind == Token.Kind.OPERATOR for sign in piece.text}
    try:
        _check_terms(len(factors))
        terms = _expanded(text, bool(signs - _ADDING))
    except FormulaicError as error:
        reason = re.sub(r"_f\d+_", lambda m: str(factors[m[0]]), str(error).splitlines()[0])
        raise FormulaicError(reason) from None
    return tuple(Term([factors.get(f.expr, f) for f in term.factors]) for term in terms)


@lru_cache(maxsize=32)
def _expanded(placeholders: str, crosses: bool) -> tuple[Term, ...]:
    """The parts of one formula often have the same shape, as do the models of one study."""
    if crosses:
        _check_expansion(DefaultFormulaParser().get_ast(placeholders))
    return tuple(Formula(placeholders))


def _check_terms(count: int) -> None:
    cure = "Cross fewer variables: (a + b + c)**2 gives the two-way interactions alone"
    check_limit(count, TERMS, "The formula expands to", "terms or more", cure)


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
        check_limit(products, PRODUCTS, "The formula takes", "products", cure)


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
        return _parts(model, with_bracket, columns)._replace(absorbed=tuple(sets))


def for_each_outcome(formula: str) -> dict[str, str]:
    """The models of "y1 + y2 ~ x" by their outcome; any other formula under the empty name."""
    if "+" not in formula.partition("~")[0]:
        return {"": formula}
    with reading(formula):
        left = list(takewhile(lambda piece: not piece.text.startswith("~"), pieces(formula)))
    if len(left) < 3 or len(left) % 2 == 0 or {piece.text for piece in left[1::2]} != {"+"}:
        return {"": formula}
    end = formula.find("~", left[-1].stop)
    cuts = [-1, *(piece.start for piece in left[1::2]), end]
    outcomes = [formula[start + 1 : stop].strip() for start, stop in pairwise(cuts)]
    return (
        {own.strip("`"): f"{own} {formula[end:]}" for own in outcomes} if end > 0 else {"": formula}
    )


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


def _parts(formula: str, with_bracket: bool | None, columns: Container[str]) -> Parsed:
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
                "For several, write y1 + y2; for arithmetic, I(a - b)."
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
