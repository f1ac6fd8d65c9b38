"""The families of estimators, a folder for each.

A folder's `__init__.py` holds its `SUBCOMMANDS`, and must load no JAX. Its `result.py` holds the
class whose files `load` reads. Nothing else needs to know of it, but for the list of public names.
"""

import importlib
import pkgutil
from types import ModuleType


def of_each_family(file: str = "") -> list[ModuleType]:
    """Each family's module of this name, or its package."""
    names = (own.name for own in pkgutil.iter_modules(__path__) if own.ispkg)
    return [importlib.import_module(f"{__name__}.{name}.{file}".rstrip(".")) for name in names]
