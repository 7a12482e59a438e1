"""Which of a meter's points are read, and how often. No I/O."""

import itertools
from collections.abc import Iterable, Iterator

from gateway.config.site import Device
from gateway.field.line.line import LISTEN_TIMEOUT
from gateway.field.meter.blocks import Block
from gateway.field.meter.planner import Costs, Rules, plan
from gateway.profiles import summary, values
from gateway.profiles.points import Bank, Point, Rate

METER_ID = "meter_id"


class Polled:
    """The points of the live poll and of the slow one."""

    def __init__(self, device: Device) -> None:
        self._listed = polled_points(device)
        self.live, self.slow = self._listed[Rate.LIVE], self._listed[Rate.SLOW]
        self._covered: set[Point] = set()

    def set_group_sources(self, points: Iterable[Point]) -> None:
        """Poll these live. The sources that were set before go back to their own rates."""
        self.live = self._listed[Rate.LIVE].union(points)
        self.slow = self._listed[Rate.SLOW] - self.live

    def cover(self, points: Iterable[Point]) -> None:
        """A group has just brought these, so the live poll under way leaves them out."""
        self._covered.update(points)

    def take_covered(self) -> set[Point]:
        """What groups have brought since the last call."""
        covered, self._covered = self._covered, set()
        return covered


def polled_points(device: Device) -> dict[Rate, frozenset[Point]]:
    """The device's points, with those that the gateway needs for itself."""
    checks = _named(device, (check.point for check in device.profile.identity.checks))
    slow = {*device.points, *prerequisites(device), *checks, *_for_the_summary(device)}
    live = {point for point, rate in device.points.items() if rate is Rate.LIVE}
    # Something has to be polled often enough to tell that the meter is there.
    live = live or {next(itertools.chain(checks, _readable(device)))}
    return {Rate.LIVE: frozenset(live), Rate.SLOW: frozenset(slow - live)}


def prerequisites(device: Device) -> list[Point]:
    """What is read before any value: the identity, the units, sensor errors, and a radio's timeout."""
    units = (name for point in device.points if "{" in point.unit for name in values.unit_points(point))
    radio = [LISTEN_TIMEOUT] if device.radio_group else []
    errors = (alarm.source.name for alarm in device.profile.alarms if alarm.taints)
    return _named(device, [*device.profile.identity.points, METER_ID, *units, *errors, *radio])


def _for_the_summary(device: Device) -> list[Point]:
    """What turns a pressure that may be gauge into an absolute one."""
    pressure = device.profile.points.get(summary.STATIC_PRESSURE.point)
    may_be_gauge = (
        pressure in device.points and pressure and (summary.is_gauge(pressure.unit) or "{" in pressure.unit)
    )
    barometer = [point for point in _named(device, [summary.BAROMETER]) if may_be_gauge and point.readable]
    return [*barometer, *_named(device, (name for point in barometer for name in values.unit_points(point)))]


def _named(device: Device, names: Iterable[str]) -> list[Point]:
    points = filter(None, map(device.profile.points.get, dict.fromkeys(names)))
    return [point for point in points if device.addressing.reaches(point.bank, point.register)]


def _readable(device: Device) -> Iterator[Point]:
    reaches = device.addressing.reaches
    return (p for p in device.profile.points.values() if p.readable and reaches(p.bank, p.register))


def likely_blocks(device: Device) -> list[Block]:
    """What to probe with before the meter has answered anything.

    The 16-bit bank reads alike in every rp16 mode, and away from its first register with any offset.
    """
    rules, costs = Rules.of(device), Costs.of(device.line)
    live = plan(polled_points(device)[Rate.LIVE], rules, costs)
    readable = list(_readable(device))
    banks = [
        [p for p in readable if p.bank is bank][1:25]
        for bank in (Bank.INTEGERS, Bank.FLOATS, Bank.WORDS, Bank.TYPED_NARROW, Bank.TYPED_WIDE)
    ]
    return [*live[:1], *(block for points in banks for block in plan(frozenset(points), rules, costs))]
