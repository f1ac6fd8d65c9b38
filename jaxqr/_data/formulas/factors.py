"""A factor of a formula: a column of the data, or Python that computes one from columns."""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from typing import Literal

from formulaic.parser.types import Factor, Term

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*["]"""
# Python's `\w` lacks the accents and vowel signs that follow a letter.
NAME_CHARACTER = r"[.\w]|[^\x00-\x7f\s]"
_PIECE = re.compile(f"{QUOTED}|(?:{NAME_CHARACTER})+")
_NUMBER = re.compile(r"[\d.][\d._]*([eE]\d*)?", re.ASCII)
_STAND_IN = re.compile(r"_name_(\d+)_")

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
    expr = _STAND_IN.sub(lambda match: names[int(match[1])], ast.unparse(tree))

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            if match := _STAND_IN.fullmatch(node.id):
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
    """The tree, with stand-ins for the names that Python would misread; and those as written."""
    names: list[str] = []

    def stand_in(name: str, rest: str = "") -> str:
        if _is_python_name(_unticked(name)):
            return f" {_unticked(name)}{rest} "
        names.append(name)
        return f" _name_{len(names) - 1}_{rest} "

    def replace(match: re.Match[str]) -> str:
        word = match[0]
        if word.startswith("`"):
            return stand_in(word)
        if word[0] in "'\"" or _NUMBER.fullmatch(word):
            return word
        if keyword.iskeyword(word) and not keywords and word not in ("yield", "await"):
            return word
        parts, is_called = word.split("."), code[match.end() :].lstrip().startswith("(")
        for count in range(len(parts) - is_called, 0, -1):
            if (name := ".".join(parts[:count])) and name in columns:
                return word if _is_python_name(name) else stand_in(name, word[len(name) :])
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
