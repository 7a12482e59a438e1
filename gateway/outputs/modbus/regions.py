"""The parts of a unit's register map. Each answers from memory, never from the line."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from gateway import register_map
from gateway.profiles.points import Point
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


def part(data: bytes, start: int, wanted: range) -> bytes:
    """The wanted registers, out of data that begins at the address `start`."""
    return data[2 * (wanted.start - start) : 2 * (wanted.stop - start)]


class Points:
    """A run of a profile's points. A hole between them reads as zero, so that block reads work."""

    def __init__(self, state: DeviceState, run: register_map.Run) -> None:
        self.addresses = run.addresses
        self._state = state
        self._at = run.points

    def within(self, wanted: range) -> list[Point]:
        """The readable points that the addresses touch. Raises Refused if one of them is not served."""
        touched = dict.fromkeys(filter(None, map(self._at.get, wanted)))
        points = [point for point in touched if point.readable]
        if any(point not in self._state.points or point in self._state.refused for point in points):
            raise Refused(Code.ILLEGAL_ADDRESS)
        return points

    def read(self, wanted: range, view: View) -> bytes:
        points = self.within(wanted)
        data = bytearray(2 * len(wanted))
        for point, raw in zip(points, view.raws(self._state, points), strict=True):
            at = register_map.addresses(point)
            shared = range(max(at.start, wanted.start), min(at.stop, wanted.stop))
            words = view.order.arrange(raw) if point.type.wide else raw.rjust(2, b"\0")
            start = 2 * (shared.start - wanted.start)
            data[start : start + 2 * len(shared)] = part(words, at.start, shared)
        return bytes(data)

    def read_bits(self, wanted: range, view: View) -> bytes:
        points = self.within(wanted)
        raws = view.raws(self._state, points)
        bits = sum(
            raw[0] << point.addresses.start - wanted.start for point, raw in zip(points, raws, strict=True)
        )
        return bits.to_bytes((len(wanted) + 7) // 8, "little")


class Status:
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
