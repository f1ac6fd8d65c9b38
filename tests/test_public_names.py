"""The public names, signatures and flags, against the list in public_names.txt.

Later releases keep every line of it working, but for the defaults that CHANGELOG.md lists.
To add to it: python -m tests.test_public_names
"""

import ast
import dataclasses
import enum
import inspect
import re
from importlib.metadata import version
from pathlib import Path

import jaxqr
from jaxqr._cli.flags import _parsers
from jaxqr._results.estimates import Estimates, Paths

LIST = Path(__file__).with_name("public_names.txt")
NEW_DEFAULTS = "control", "vcov", "density", "bias_correction"
# Users get these from results, and never name them.
UNNAMED = {"<estimates>": Estimates, "<paths>": Paths}


def signature(function):
    """Without annotations, whose text changes with the releases of other packages."""
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif issubclass(cls, tuple) or dataclasses.is_dataclass(cls):
        yield f"{name}{signature(cls)}"
    else:
        yield name
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxqr.")]
    hooks = ("__maketables", "_repr_html_")
    for key in sorted({key for base in own for key in vars(base)}):
        member = inspect.getattr_static(cls, key)
        if key.startswith("_") and not key.startswith(hooks):
            continue
        if inspect.isfunction(member):
            yield f"{name}.{key}{signature(member)}"
        elif isinstance(member, property):
            yield f"{name}.{key}"


def names(module):
    for key in module.__all__:
        name, value = f"{module.__name__}.{key}", getattr(module, key)
        if inspect.ismodule(value):
            yield from names(value)
        elif inspect.isclass(value):
            yield from members(name, value)
        else:
            yield f"{name}{signature(value)}"


def flags():
    main, commands = _parsers()
    for parser in (main, *commands.values()):
        for action in parser._actions:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            if str(action.metavar).startswith("{"):
                choices = f" {action.metavar}"
            yield f"{parser.prog} {' '.join(action.option_strings) or action.metavar}{choices}"


def public():
    unnamed = [line for name, cls in UNNAMED.items() for line in members(name, cls)]
    release = ["jaxqr.__version__"] * hasattr(jaxqr, "__version__")
    return [*release, *names(jaxqr), *unnamed, *flags()]


def parameters(line):
    """Those of a listed signature, as text: before any `*`, and after it."""
    arguments = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    text = re.sub(rf"\b({'|'.join(NEW_DEFAULTS)})=[^,]+", r"\1=...", ast.unparse(arguments))
    return text.partition("*")[::2]


def still_works(old, new):
    """Whether `new` only adds keyword arguments with defaults, or choices, to the line `old`."""
    if "(" in old:
        (before, keywords), (now_before, now_keywords) = map(parameters, (old, new))
        kept, now = set(keywords.split(", ")), set(now_keywords.split(", "))
        return before == now_before and kept <= now and all("=" in added for added in now - kept)
    choices, now = (set(line.partition("{")[2].rstrip("}").split(",")) for line in (old, new))
    return choices <= now


def name_of(line):
    return re.split(r"\(| \{", line)[0]


def test_everything_public_is_listed():
    assert not set(public()) - set(LIST.read_text().splitlines())


def test_everything_listed_still_works():
    now = {name_of(line): line for line in public()}
    for line in set(LIST.read_text().splitlines()) - set(now.values()):
        assert still_works(line, now[name_of(line)]), line


def test_the_reference_has_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8").splitlines()
    assert not [name for name in jaxqr.__all__ if f"::: jaxqr.{name}" not in page]


def documented(name, value):
    """Each public thing's docstring, with those of a class's own and inherited members."""
    if inspect.ismodule(value):
        for key in value.__all__:
            yield from documented(f"{name}.{key}", getattr(value, key))
        return
    yield name, value.__doc__
    for base in (b for b in getattr(value, "__mro__", ()) if b.__module__.startswith("jaxqr.")):
        for key, member in vars(base).items():
            if not key.startswith("_") and (inspect.isfunction(member) or type(member) is property):
                yield f"{name}.{key}", member.__doc__


def test_every_public_docstring_has_an_example():
    assert not [name for name, text in documented("jaxqr", jaxqr) if ">>>" not in (text or "")]


def test_the_version_is_the_same_everywhere():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8").splitlines()
    assert f"version: {jaxqr.__version__}" in citation
    assert jaxqr.__version__ == version("jaxqr")


if __name__ == "__main__":
    LIST.write_text("\n".join(dict.fromkeys([*LIST.read_text().splitlines(), *public()])) + "\n")
