"""From a site file alone: the sizes of an output's messages, and how often they come."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from gateway.config.brokers import BrokerSettings, MqttSettings, SparkplugSettings
from gateway.config.site import Device, Site
from gateway.outputs.mqtt.costs import DAY, MONTH, Budget, Stream, Wire
from gateway.outputs.mqtt.packets import Kind
from gateway.outputs.mqtt.selection import is_live, is_selected
from gateway.profiles.points import Point, Rate, Type
from gateway.profiles.records import STAMP_FIELDS
from gateway.profiles.records_layout import Layout

_RECORDS_EVERY = {"hourly": 3600, "daily": DAY, "events": DAY / 2}
_RECONNECT_EVERY = DAY
_FASTEST_POLL = 0.25
_SLOW_POINTS_MOVING = 0.035
"""Most are settings."""
_STILL = re.compile(r"yesterday|last_month|_\d")
"""The totals of past periods, and numbered inputs, which are seldom wired."""
_OVERLAP = 10
_UNIT = 6


def budget(site: Site, settings: BrokerSettings) -> Budget:
    wire = Wire.of(settings)
    streams = [Stream(Kind.ESSENTIAL, wire.connection + 3 * wire.cost(100), _RECONNECT_EVERY)]
    for device in site.devices:
        streams += sizes(site, settings, device).streams()
    return Budget(settings, streams)


def sizes(site: Site, settings: BrokerSettings, device: Device) -> "Sizes":
    points = [point for point in device.points if is_selected(settings.points, device, point)]
    if isinstance(settings, SparkplugSettings):
        topic = f"spBv1.0/{settings.group}/DDATA/{settings.node or site.name}/{device.name}"
        return _SparkplugSizes(settings, device, points, len(topic), settings.aliases)
    assert isinstance(settings, MqttSettings)
    return _JsonSizes(settings, device, points, len(f"{settings.prefix}/{site.name}/{device.name}/values"))


def _share_moving(point: Point) -> float:
    """In what share of the polls it has changed, at a flowing well with an orifice meter."""
    if point.rate is not Rate.LIVE:
        return _SLOW_POINTS_MOVING
    measured = point.type is Type.FLOAT and point.unit and point.meter != "turbine"
    return 1 if measured and not _STILL.search(point.name) else 0


@dataclass(frozen=True)
class Sizes(ABC):
    """One device on one output. Sizes are of payloads, and costs are bytes on the link."""

    settings: BrokerSettings
    device: Device
    points: list[Point]
    topic: int

    @property
    @abstractmethod
    def description(self) -> int:
        """Of `meta`, or of the birth."""

    @property
    def backfill(self) -> float:
        """The cost of full logs."""
        logs = self.device.dialect.logs
        return sum((logs[name].depth or 0) * self._cost(self._record(name)) for name in self.device.archives)

    def streams(self) -> Iterator[Stream]:
        device = self.device
        for archive in device.archives:
            yield Stream(Kind.ESSENTIAL, self._cost(self._record(archive)), _RECORDS_EVERY[archive])
        for kind, every in ((Kind.LIVE, max(device.poll, _FASTEST_POLL)), (Kind.SLOW, device.slow_poll)):
            points = [point for point in self.points if is_live(device, point) == (kind is Kind.LIVE)]
            if moving := sum(_share_moving(point) * self._value(point) for point in points):
                yield Stream(kind, self._values_cost(moving), every)

    def _layout(self, archive: str) -> Layout:
        return self.device.profile.layouts[self.device.dialect.logs[archive].layouts[0]]

    def _cost(self, size: float) -> float:
        answered = isinstance(self.settings, MqttSettings)
        return Wire.of(self.settings).cost(size + self.topic + 8, answered=answered)

    @abstractmethod
    def _values_cost(self, size: float) -> float: ...

    @abstractmethod
    def _value(self, point: Point) -> int: ...

    @abstractmethod
    def _record(self, archive: str) -> int: ...


class _JsonSizes(Sizes):
    @property
    def description(self) -> int:
        units = sum(min(len(point.unit), 2 * _UNIT) for point in self.points)
        return 300 + units + sum(len(p.name) + len(p.type) + len(p.description) + 58 for p in self.points)

    def streams(self) -> Iterator[Stream]:
        yield from super().streams()
        planned = self.settings.mb_per_month
        yield Stream(Kind.ESSENTIAL, 2 * self._cost(70), _RECONNECT_EVERY)
        yield Stream(Kind.ESSENTIAL, self._cost(self.description), MONTH if planned else _RECONNECT_EVERY)
        if self.points:
            yield Stream(Kind.REFRESH, self._values_cost(sum(map(self._value, self.points))), 0)

    def _values_cost(self, size: float) -> float:
        return self._cost(size + 60)

    def _value(self, point: Point) -> int:
        return len(point.name) + (13 if point.rate is Rate.LIVE else 9)

    def _record(self, archive: str) -> int:
        layout = self._layout(archive)
        fields = [field for name, field in layout.by_name.items() if name not in STAMP_FIELDS]
        units = sum(len(field.name) + _UNIT + 6 for field in fields if field.unit)
        return 220 + 2 * layout.size + units + sum(len(field.name) + 11 for field in fields)


@dataclass(frozen=True)
class _SparkplugSizes(Sizes):
    aliases: bool

    @property
    def description(self) -> int:
        device, described = self.device, not self.settings.mb_per_month
        metrics = [(len(point.name), point.unit, len(point.description)) for point in self.points]
        for archive in device.archives:
            layouts = (device.profile.layouts[name] for name in device.dialect.logs[archive].layouts)
            fields = {name: field for layout in layouts for name, field in layout.by_name.items()}
            metrics += [(len(name) + 7, field.unit, len(name) + 20) for name, field in fields.items()]
        # A point that has not been read yet has its quality too.
        each = 34 + 5 * self.aliases
        return sum(each + name + 22 * bool(unit) + (text + 22) * described for name, unit, text in metrics)

    def streams(self) -> Iterator[Stream]:
        yield from super().streams()
        again = _OVERLAP * self._cost(self._record(self.device.archives[0])) if self.device.archives else 0
        yield Stream(Kind.ESSENTIAL, self._cost(self.description) + again, _RECONNECT_EVERY)

    def _values_cost(self, size: float) -> float:
        return self._cost(size + 10)

    def _value(self, point: Point) -> int:
        return self._metric(point.name)

    def _metric(self, name: str) -> int:
        return 14 + (5 if self.aliases else len(name) + 4)

    def _record(self, archive: str) -> int:
        return 100 + sum(self._metric(f"{archive}/{name}") + 2 for name in self._layout(archive).by_name)
