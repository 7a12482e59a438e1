"""Wellgate: flow computers on a serial line, offered as Modbus TCP and MQTT.

The names here are the Python API. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gateway.version import __version__

if TYPE_CHECKING:
    from gateway.app import Gateway, run
    from gateway.config.load import load_site
    from gateway.config.site import Site
    from gateway.inputs.errors import InputError

__all__ = ["Gateway", "InputError", "Site", "__version__", "load_site", "run"]

_HOMES = {
    "Gateway": "app",
    "run": "app",
    "load_site": "config.load",
    "Site": "config.site",
    "InputError": "inputs.errors",
}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that a command loads only what it needs."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
