"""Events about security codes and seeds: the store keeps them whole, and nothing else shows their values."""

from collections.abc import Mapping
from typing import Any

HIDDEN = "hidden"
_TELLING = ("old", "new", "value", "verification")
_UNMARKED = ("New security code", "Password table edited", "Unlisted register 5008")
"""Format 1 marked no event as secret. These are its descriptions of those that are."""


def is_secret(body: Mapping[str, Any]) -> bool:
    return bool(body.get("secret")) or body.get("fields", {}).get("description") in _UNMARKED


def hidden(body: dict[str, Any]) -> dict[str, Any]:
    """The JSON form of any entry, as it may be shown."""
    if not is_secret(body):
        return body
    fields = {name: HIDDEN if name in _TELLING else value for name, value in body["fields"].items()}
    return body | {"fields": fields, "raw": "", "secret": True}
