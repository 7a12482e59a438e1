"""The value of every point of one meter, as big-endian bytes."""

import functools
import math
import struct
from collections.abc import Callable, Mapping

from gateway.profiles.points import Point, Type
from gateway.profiles.profile import Profile
from gateway.profiles.values import number, unit_of
from gateway.simulator.defaults import default

Changes = Mapping[str, float | str]
"""The points of one write request, by name."""

_FLOAT = struct.Struct(">f")
_LARGEST_FLOAT = 3.4028234e38


def pack_float(value: float) -> bytes:
    return _FLOAT.pack(math.copysign(math.inf, value) if abs(value) > _LARGEST_FLOAT else value)


def unpack_float(data: bytes) -> float:
    return float(_FLOAT.unpack(data)[0])


def pack(point: Point, value: float | str) -> bytes:
    """As a meter would hold it: text is cut to length, and whole numbers wrap."""
    if point.type.textual:
        text = str(value).encode("utf-16-be" if point.type is Type.UCS2 else "latin-1", "replace")
        return text[: point.size].ljust(point.size, b"\0")
    if point.type is Type.FLOAT:
        return pack_float(float(value))
    if point.type is Type.BOOL:
        return bytes([bool(value)])
    whole = int(value) if math.isfinite(float(value)) else 0
    return (whole % (1 << 8 * point.size)).to_bytes(point.size)


def unpack(point: Point, raw: bytes) -> float | str:
    if point.type.textual:
        return raw.decode("utf-16-be" if point.type is Type.UCS2 else "latin-1", "replace").rstrip("\0")
    return number(point, raw)


@functools.lru_cache(maxsize=32)
def _factory_settings(profile: Profile) -> Mapping[Point, bytes]:
    settings = {point: pack(point, default(point)) for point in profile.points.values()}
    for check in profile.identity.checks:
        point = profile.points[check.point]
        if not check.min <= number(point, settings[point]) <= check.max:
            settings[point] = pack(point, check.min)
    return settings


class Memory:
    """A point's value is the first of: pinned, written, measured, given by a source, the factory's."""

    def __init__(self, profile: Profile) -> None:
        self.points = profile.points
        self.pinned: dict[Point, bytes] = {}
        self.written: dict[Point, bytes] = {}
        self.measure: Callable[[Point], float | None] = lambda point: None
        self.on_change: list[Callable[[Point, bytes, bytes], None]] = []
        """Told of each setting written, with its old and new value."""
        self.on_cold_start: list[Callable[[], None]] = []
        self._factory = _factory_settings(profile)
        self._sources: dict[Point, Callable[[], float | str]] = {}
        self._handlers: dict[str, Callable[[Changes], None]] = {}
        self._measured: dict[Point, bytes] = {}
        self._units: dict[Point, str] = {}

    def provide(self, name: str | None, source: Callable[[], float | str]) -> None:
        """Have a point computed at each read. Like `handle`, it passes over names that the profile lacks."""
        if name is not None and name in self.points:
            self._sources[self.points[name]] = source

    def preset(self, name: str | None, value: float | str) -> None:
        self.provide(name, lambda: value)

    def handle(self, handler: Callable[[Changes], None], *names: str) -> None:
        """Have writes to these points acted on, not stored. The handler is called once a request."""
        self._handlers |= dict.fromkeys(names, handler)

    def raw(self, point: Point) -> bytes:
        held = self.pinned.get(point) or self.written.get(point) or self._measured.get(point)
        if held:
            return held
        if source := self._sources.get(point):
            return pack(point, source())
        value = self.measure(point)
        if value is None:
            return self._factory[point]
        raw = self._measured[point] = pack(point, value)
        return raw

    def number(self, name: str | None, otherwise: float = 0) -> float:
        point = self.points.get(name or "")
        return number(point, self.raw(point)) if point else otherwise

    def unit(self, point: Point) -> str:
        if point not in self._units:
            unit = unit_of(point, lambda name: (self.points[name], self.raw(self.points[name])))
            self._units[point] = unit or ""
        return self._units[point]

    def store(self, name: str, value: float | str) -> None:
        """The meter changes a point of its own accord."""
        if point := self.points.get(name):
            self.written[point] = pack(point, value)

    def write(self, changes: Mapping[Point, bytes]) -> None:
        """Carry out one write request. A handler may raise Refused."""
        handled: dict[Callable[[Changes], None], dict[str, float | str]] = {}
        for point, raw in changes.items():
            if handler := self._handlers.get(point.name):
                handled.setdefault(handler, {})[point.name] = unpack(point, raw)
        for handler, values in handled.items():
            handler(values)
        for point, raw in changes.items():
            if point.name not in self._handlers:
                old, self.written[point] = self.raw(point), raw
                self.pinned.pop(point, None)
                for listener in self.on_change:
                    listener(point, old, raw)
        self.settings_changed()

    def cold_start(self) -> None:
        self.written.clear()
        self.settings_changed()
        for forget in self.on_cold_start:
            forget()

    def remeasure(self) -> None:
        self._measured.clear()

    def settings_changed(self) -> None:
        self._units.clear()
        self.remeasure()
