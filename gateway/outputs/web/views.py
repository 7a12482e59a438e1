"""Copies of the live state. They are taken on the event loop, and turned into pages and JSON off it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from gateway import register_map
from gateway.config.site import Device, Site
from gateway.outputs.web.figures import Figure, clock_drift, figures_of, mostly_metric
from gateway.outputs.web.hosts import HostView
from gateway.outputs.web.plcs import PlcView
from gateway.profiles.alarms import Alarm
from gateway.profiles.points import Bank, Format, Point
from gateway.profiles.times import iso_utc
from gateway.profiles.values import Value
from gateway.runtime.problems import Problem
from gateway.state.brokers import BrokerState
from gateway.state.life import Status
from gateway.state.live import DeviceState
from gateway.state.site import SiteState
from gateway.state.traffic import Counters, LineState
from gateway.store import Backlog
from gateway.store.records import WRONG_BOX_CLOCK, Record

NewestRecords = Mapping[tuple[str, str], Record]
"""The newest stored record, by device and archive, unless its time is doubtful."""


@dataclass(frozen=True, slots=True)
class PointView(Figure):
    address: int | None
    """As a PLC sends it to the first listener. None when it is not served there."""

    @property
    def plc_address(self) -> str | None:
        """The address in a PLC that counts registers from 400001, and bits from 000001."""
        return None if self.address is None else f"{0 if self.point.bank.bits else 4}{self.address + 1:05}"

    def to_json(self) -> dict[str, Any]:
        return {
            "value": self.sample.value,
            "unit": self.unit,
            "quality": self.sample.quality.value,
            "time": self.sample.time and iso_utc(self.sample.time),
            "type": self.point.type.value,
            "register": self.point.register or None,
            "address": self.address,
            "plc_address": self.plc_address,
            "description": self.point.description,
        }


def point_views(site: Site, state: DeviceState, points: Iterable[Point]) -> list[PointView]:
    def address(point: Point) -> int | None:
        if point.bank is Bank.DERIVED or not site.modbus:
            return None
        return register_map.addresses(point).start - site.modbus[0].zero_based

    return [PointView(p, state.sample(p), state.unit(p), p in state.refused, address(p)) for p in points]


@dataclass(frozen=True, slots=True)
class AlarmsView:
    possible: list[str]
    """The name of each fault that the profile knows."""
    faults: tuple[Alarm, ...]
    states: tuple[Alarm, ...]
    since: float | None
    """None while they have not been read."""

    @classmethod
    def of(cls, state: DeviceState) -> Self:
        alarms = state.alarms
        possible = (alarm.name for alarm in state.device.profile.alarms if alarm.fault)
        return cls(list(dict.fromkeys(possible)), alarms.faults, alarms.states, alarms.since)

    @property
    def active(self) -> list[str]:
        return [alarm.name for alarm in self.faults]

    def to_json(self) -> dict[str, Any]:
        known = self.since is not None
        return {
            "alarms": self.active if known else None,
            "states": [alarm.name for alarm in self.states] if known else None,
        }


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
    headlines: list[Figure]
    alarms: AlarmsView
    clock_drift: float | None
    clock_believable: bool

    @classmethod
    def of(cls, site: SiteState, state: DeviceState, *, metric: bool | None = None) -> Self:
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
            figures_of(state, metric=metric),
            AlarmsView.of(state),
            clock_drift(state),
            site.clock.believable,
        )

    @property
    def online(self) -> bool:
        return self.status is Status.ONLINE

    @property
    def calm(self) -> tuple[bool, ...]:
        """Meters in trouble sort first by it."""
        return self.online, not self.alarms.faults, not self.problems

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
            **self.alarms.to_json(),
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
    plcs: list[PlcView]
    brokers: list[BrokerState]
    backlog: Backlog
    store_failing: bool
    problems: list[Problem]

    @classmethod
    def of(cls, state: SiteState) -> Self:
        metric = mostly_metric(state.devices.values())
        return cls(
            state.site,
            state.started,
            [replace(line) for line in state.lines.values()],
            [DeviceView.of(state, device, metric=metric) for device in state.devices.values()],
            [HostView.of(state, host) for host in state.hosts.values()],
            [PlcView.of(plc) for plc in state.plcs],
            [replace(broker) for broker in state.brokers.values()],
            state.store.backlog,
            state.store.failing,
            list(state.problems),
        )

    @property
    def online(self) -> int:
        return sum(device.online for device in self.devices)

    @property
    def alarmed(self) -> list[DeviceView]:
        return [device for device in self.devices if device.alarms.faults]

    def meters_on(self, line: LineState) -> list[DeviceView]:
        return [each for each in self.devices if each.device.line.name == line.settings.name]

    @property
    def well(self) -> bool:
        connected = all(broker.connected for broker in self.brokers)
        return connected and not self.problems and not self.alarmed and self.online == len(self.devices)
