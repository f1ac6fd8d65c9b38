"""A griffe extension: the reference shows the common options, which no `def` spells out."""

import inspect
from typing import Any

import griffe


class CommonOptions(griffe.Extension):
    """Adds to a function the keyword arguments that its signature has when it runs."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for family in pkg["_families"].modules.values():
            functions = family["function"].functions if "function" in family.members else {}
            for function in filter(_takes_options, functions.values()):
                *own, _rest = function.parameters
                found = inspect.signature(griffe.dynamic_import(function.path)).parameters
                added = map(_parameter, list(found.values())[len(own) :])
                function.parameters = griffe.Parameters(*own, *added)


def _takes_options(function: griffe.Function) -> bool:
    return any(str(own.value).endswith("_options") for own in function.decorators)


def _parameter(found: inspect.Parameter) -> griffe.Parameter:
    if found.kind == found.VAR_KEYWORD:
        return griffe.Parameter(found.name, kind=griffe.ParameterKind.var_keyword)
    annotation = inspect.formatannotation(found.annotation).replace("collections.abc.", "")
    kind, default = griffe.ParameterKind.keyword_only, repr(found.default)
    return griffe.Parameter(found.name, annotation=annotation, kind=kind, default=default)
