"""A module as a value that can be pickled, copied and compared, which a module itself cannot."""

import importlib
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any


@dataclass(frozen=True)
class Module:
    """Stands for the module of this name, and has its attributes."""

    _name: str

    @classmethod
    def of(cls, module: ModuleType) -> Any:
        """The stand-in; or the module itself, if its name would not find it again."""
        return cls(module.__name__) if sys.modules.get(module.__name__) is module else module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._name), name)
