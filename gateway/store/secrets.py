"""Events about security codes and seeds: the store keeps them whole, and nothing else shows their values."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gateway.profiles.points import Format
from gateway.profiles.profile import Profile

HIDDEN = "hidden"
_TELLING = ("old", "new", "value", "verification")
_UNMARKED = ("New security code", "Password table edited", "Unlisted register 5008")
"""Format 1 marked no event as secret. These are its descriptions of those that are."""


def is_secret(body: Mapping[str, Any]) -> bool:
    return bool(body.get("secret")) or body.get("fields", {}).get("description") in _UNMARKED


def without_secrets(profile: Profile, entries: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """As `hidden`, and also for the events and writes of the points that a profile calls secret today."""
    points = [point for point in profile.points.values() if point.format is Format.SECRET]
    names = {point.name for point in points}
    registers = {register for point in points for register in point.registers}
    for entry in entries:
        if entry.get("point") in names:
            yield entry | {"old": HIDDEN, "new": HIDDEN, "detail": ""}
        elif entry.get("fields", {}).get("register") in registers:
            yield hidden(entry | {"secret": True})
        else:
            yield hidden(entry)


def hidden(body: dict[str, Any]) -> dict[str, Any]:
    """The JSON form of any entry, as it may be shown."""
    if not is_secret(body):
        return body
    fields = {name: HIDDEN if name in _TELLING else value for name, value in body["fields"].items()}
    return body | {"fields": fields, "raw": "", "secret": True}
