"""The parts of a unit's register map. Each answers from memory, never from the line."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from gateway import register_map
from gateway.profiles.points import Point, Type
from gateway.state.live import DeviceState
from gateway.wire.errors import Code, Refused
from gateway.wire.word_order import WordOrder


@dataclass(slots=True)
class View:
    """How one request sees the map."""

    order: WordOrder
    hold: bool
    now: float
    """On the event loop's clock."""
    expires: float = math.inf
    """The reply is right until then, unless the device's state changes first."""
    fill: bool = False
    """A point that is not polled, or is refused, reads as a marker and gives no exception."""

    def raws(self, state: DeviceState, points: Iterable[Point]) -> list[bytes]:
        """The points' big-endian values. Raises Refused with exception 11 for one that is stale or unread."""
        raws = []
        for point in points:
            reading = state.readings.get(point)
            if reading is None:
                raise Refused(Code.NO_RESPONSE)
            if not self.hold:
                self.expires = min(self.expires, state.fresh_until(reading))
                if self.now >= self.expires:
                    raise Refused(Code.NO_RESPONSE)
            raws.append(reading.raw)
        return raws


class Region(Protocol):
    """A run of addresses that is served from one kind of data."""

    @property
    def addresses(self) -> range: ...

    def read(self, wanted: range, view: View) -> bytes:
        """Two bytes for each wanted address, all of which are in this region. Raises Refused."""


def missing(type_: Type, size: int) -> bytes:
    """What `on_missing = "fill"` gives: NaN, 0x8000, 0x80000000, or empty text."""
    return b"\x7f\xc0\0\0" if type_ is Type.FLOAT else (b"" if type_.textual else b"\x80").ljust(size, b"\0")


def part(data: bytes, start: int, wanted: range) -> bytes:
    """The wanted registers, out of data that begins at the address `start`."""
    return data[2 * (wanted.start - start) : 2 * (wanted.stop - start)]


class Points:
    """A run of a profile's points. A hole between them reads as zero, so that block reads work."""

    def __init__(self, state: DeviceState, run: register_map.Run) -> None:
        self.addresses = run.addresses
        self._state = state
        self._at = run.points

    def within(self, wanted: range) -> dict[Point, bool]:
        """The readable points that the addresses touch, and whether each is served."""
        state, touched = self._state, filter(None, map(self._at.get, wanted))
        return {
            point: point in state.points and point not in state.refused for point in touched if point.readable
        }

    def read(self, wanted: range, view: View) -> bytes:
        points = self.within(wanted)
        if not (view.fill or all(points.values())):
            raise Refused(Code.ILLEGAL_ADDRESS)
        data, raws = bytearray(2 * len(wanted)), iter(view.raws(self._state, filter(points.get, points)))
        for point, served in points.items():
            raw = next(raws) if served else missing(point.type, max(2, point.size))
            at = register_map.addresses(point)
            shared = range(max(at.start, wanted.start), min(at.stop, wanted.stop))
            words = view.order.arrange(raw) if point.type.wide else raw.rjust(2, b"\0")
            start = 2 * (shared.start - wanted.start)
            data[start : start + 2 * len(shared)] = part(words, at.start, shared)
        return bytes(data)

    def read_bits(self, wanted: range, view: View) -> bytes:
        """A bit has no value to spare for a marker, so it is never filled."""
        points = self.within(wanted)
        if not all(points.values()):
            raise Refused(Code.ILLEGAL_ADDRESS)
        raws = view.raws(self._state, points)
        bits = sum(
            raw[0] << point.addresses.start - wanted.start for point, raw in zip(points, raws, strict=True)
        )
        return bits.to_bytes((len(wanted) + 7) // 8, "little")


class Status:
    """The status block, which answers even when the meter does not."""

    addresses = register_map.STATUS_BLOCK

    def __init__(self, state: DeviceState) -> None:
        self._state = state

    def read(self, wanted: range, view: View) -> bytes:
        state = self._state
        view.expires = view.now
        words = struct.pack(
            ">4H", state.status, int(min(state.silent_for, 65535)), state.polls % 65536, state.flags
        )
        check = view.order.arrange(struct.pack(">f", register_map.CHECK_VALUE))
        return part(words + check, self.addresses.start, wanted)
