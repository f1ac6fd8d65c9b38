"""The names, signatures and flags that the manual shows, against the list in public_names.txt.

Later releases keep every line of it working, but for the defaults that CHANGELOG.md lists.
To bring it up to date: python -m tests.test_public_names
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
from jaxqr._model.result import Instrumented, ModelResult
from jaxqr._policies.result import WithPolicies
from jaxqr._results.estimates import Estimates

LIST = Path(__file__).with_name("public_names.txt")
NEW_DEFAULTS = "control", "vcov", "density", "bias_correction"
# The reference shows the members of these once, for all results.
SHARED = {"<estimates>": Estimates, "<model>": WithPolicies, "<instrumented>": Instrumented}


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
    bases = [base for base in SHARED.values() if base is not cls and issubclass(cls, base)]
    bases += [ModelResult] * (cls is Instrumented)
    shown = {key for base in bases for key in dir(base) if getattr(cls, key) is getattr(base, key)}
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxqr.")]
    for key in sorted({key for base in own for key in vars(base) if key[0] != "_"} - shown):
        member = inspect.getattr_static(cls, key)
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
    shared = [line for name, cls in SHARED.items() for line in members(name, cls)]
    return list(dict.fromkeys(["jaxqr.__version__", *names(jaxqr), *shared, *flags()]))


def parameters(line):
    """Those of a listed signature, as text: before any `*`, and after it."""
    arguments = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    text = re.sub(rf"\b({'|'.join(NEW_DEFAULTS)})=[^,]+", r"\1=...", ast.unparse(arguments))
    return [part.strip(", ") for part in text.partition("*")[::2]]


def still_works(old, new):
    """Whether `new` only adds keyword arguments with defaults, or choices, to the line `old`."""
    if "(" in old:
        (before, keywords), (now_before, now_keywords) = map(parameters, (old, new))
        kept, now = (set(own.split(", ")) - {""} for own in (keywords, now_keywords))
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


def test_the_manual_has_every_flag():
    pages = (Path(__file__).parents[1] / "docs").glob("*.md")
    shown = set(re.findall(r"--[\w-]+", " ".join(page.read_text("utf-8") for page in pages)))
    assert not set(re.findall(r"--[\w-]+", LIST.read_text())) - shown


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
    test_everything_listed_still_works()
    LIST.write_text("\n".join(public()) + "\n")
