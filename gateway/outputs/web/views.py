"""Copies of the live state. They are taken on the event loop, and turned into pages and JSON off it."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from gateway import register_map
from gateway.config.site import Device, Site
from gateway.outputs.web.hosts import HostView
from gateway.profiles.points import Bank, Format, Point, Rate
from gateway.profiles.times import iso_utc
from gateway.profiles.values import Value
from gateway.runtime.problems import Problem
from gateway.state.brokers import BrokerState
from gateway.state.life import Status
from gateway.state.live import DeviceState, Sample
from gateway.state.site import SiteState
from gateway.state.traffic import Counters, LineState
from gateway.store import Backlog
from gateway.store.records import WRONG_BOX_CLOCK

_HEADLINES = (
    "flow_rate",
    "volume_today",
    "static_pressure",
    "differential_pressure",
    "temperature",
    "battery_voltage",
)


@dataclass(frozen=True, slots=True)
class PointView:
    point: Point
    sample: Sample
    unit: str | None
    refused: bool
    address: int | None
    """As a PLC sends it to the first listener. None when it is not served there."""

    def to_json(self) -> dict[str, Any]:
        return {
            "value": self.sample.value,
            "unit": self.unit,
            "quality": self.sample.quality.value,
            "time": self.sample.time and iso_utc(self.sample.time),
            "type": self.point.type.value,
            "register": self.point.register or None,
            "address": self.address,
            "description": self.point.description,
        }


def point_views(site: Site, state: DeviceState, points: Iterable[Point]) -> list[PointView]:
    def address(point: Point) -> int | None:
        if point.bank is Bank.DERIVED or not site.modbus:
            return None
        return register_map.addresses(point).start - site.modbus[0].zero_based

    return [PointView(p, state.sample(p), state.unit(p), p in state.refused, address(p)) for p in points]


def points_at(state: DeviceState, *, live: bool) -> list[Point]:
    """The live points with measurements before switches, or the rest in the manual's order."""
    rates = state.device.points
    points = [point for point in state.published() if (rates.get(point, point.rate) is Rate.LIVE) == live]
    return sorted(points, key=lambda point: point.bank.bits) if live else points


def _headlines(state: DeviceState) -> list[Point]:
    usual = (state.device.profile.points.get(name) for name in _HEADLINES)
    served = [
        point for point in usual if point and point in state.points and point.format is not Format.SECRET
    ]
    return served or points_at(state, live=True)[: len(_HEADLINES)]


@dataclass(frozen=True, slots=True)
class DeviceView:
    device: Device
    status: Status
    reason: str
    since: float
    silent_for: float | None
    polls: int
    counters: Counters
    identity: dict[str, Value]
    problems: list[Problem]
    """Its line's, and its own."""
    headlines: list[PointView]
    clock_believable: bool

    @classmethod
    def of(cls, site: SiteState, state: DeviceState) -> Self:
        device, points = state.device, state.device.profile.points
        return cls(
            device,
            state.status,
            state.reason,
            state.since,
            state.silent_for if math.isfinite(state.silent_for) else None,
            state.polls,
            replace(state.traffic.counters),
            {
                name: value
                for name, value in state.identity().items()
                if points[name].format is not Format.SECRET
            },
            site.problems.of(site.lines[device.line.name].subject) + site.problems.of(device.subject),
            point_views(site.site, state, _headlines(state)),
            site.clock.believable,
        )

    @property
    def online(self) -> bool:
        return self.status is Status.ONLINE

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.device.name,
            "line": self.device.line.name,
            "profile": self.device.profile.name,
            "address": self.device.address,
            "unit": self.device.unit,
            "online": self.online,
            "status": self.status.name.lower(),
            "since": iso_utc(self.since),
            "reason": self.reason,
            "silent_for": self.silent_for and round(self.silent_for, 3),
            "polls": self.polls,
            "identity": self.identity,
            "counters": asdict(self.counters),
            "problems": [asdict(problem) | {"since": iso_utc(problem.since)} for problem in self.problems],
        } | ({} if self.clock_believable else {"flag": WRONG_BOX_CLOCK})


@dataclass(frozen=True, slots=True)
class SiteView:
    site: Site
    started: float
    lines: list[LineState]
    devices: list[DeviceView]
    hosts: list[HostView]
    brokers: list[BrokerState]
    backlog: Backlog
    store_failing: bool
    problems: list[Problem]

    @classmethod
    def of(cls, state: SiteState) -> Self:
        return cls(
            state.site,
            state.started,
            [replace(line) for line in state.lines.values()],
            [DeviceView.of(state, device) for device in state.devices.values()],
            [HostView.of(state, host) for host in state.hosts.values()],
            [replace(broker) for broker in state.brokers.values()],
            state.store.backlog,
            state.store.failing,
            list(state.problems),
        )

    @property
    def online(self) -> int:
        return sum(device.online for device in self.devices)

    @property
    def well(self) -> bool:
        connected = all(broker.connected for broker in self.brokers)
        return connected and not self.problems and self.online == len(self.devices)
