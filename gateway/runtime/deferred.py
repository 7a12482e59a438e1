"""Putting off the import of a module that a library names, and that a running gateway seldom uses."""

import importlib
import sys
from types import ModuleType
from typing import Any


class _StandIn(ModuleType):
    """Gives way to the real module as soon as that is used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Python itself asks for these, at each `import`.
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def defer(name: str, function: str | None = None) -> None:
    """After this `import name` loads nothing, and neither does `from name import function`."""
    if name in sys.modules:
        return
    package, _, own_name = name.rpartition(".")
    stand_in = sys.modules[name] = _StandIn(name)
    setattr(importlib.import_module(package), own_name, stand_in)
    if function:
        setattr(stand_in, function, lambda *args, **keys: stand_in.__getattr__(function)(*args, **keys))
