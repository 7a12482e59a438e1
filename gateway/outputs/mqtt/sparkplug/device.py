"""One meter as a Sparkplug device: what its birth declares, and what has changed since."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

from gateway.config.brokers import Selection
from gateway.outputs.mqtt.changes import Changes, Samples
from gateway.outputs.mqtt.packets import Kind
from gateway.outputs.mqtt.sparkplug.metrics import Metric, type_of
from gateway.outputs.mqtt.sparkplug.schema import DataType
from gateway.outputs.mqtt.throttle import Throttle, kind_of
from gateway.profiles.points import Point
from gateway.profiles.records import STAMP_FIELDS
from gateway.profiles.records_layout import Field
from gateway.profiles.values import Value
from gateway.state.life import Status
from gateway.state.live import NOT_YET_HEARD, DeviceState, Quality
from gateway.store.records import Record
from gateway.store.secrets import HIDDEN

_ACTIVE, _ANY = "alarms/active", "alarms/any"
_ALARMS = {_ACTIVE: "The meter's alarms, by name", _ANY: "Whether the meter has an alarm"}
_NAMED_BITS = {"alarm_bits": "alarms", "type_mask": "types"}
_FIELD_TYPES = {"float": DataType.FLOAT, "u32": DataType.INT64}
_DECODED_TYPES = {
    "sequence": DataType.INT64,
    "flow_seconds": DataType.INT64,
    # An event's values are numbers, flags or text, by its code, and a metric has one type.
    "old": DataType.STRING,
    "new": DataType.STRING,
}


class Device:
    def __init__(
        self,
        state: DeviceState,
        selection: Selection,
        period: Callable[[Kind], float],
        on_news: Callable[["Device"], None],
    ) -> None:
        self.state = state
        self.name = state.device.name
        self.born = False
        """Whether hosts have its birth certificate, and no death since."""
        self._changes = Changes(state, selection)
        self.throttle = Throttle(self._changes, period, self._take)
        self._on_news = on_news
        self._fresh: Samples = {}
        self._declared: tuple[object, ...] = ()
        self._record_metrics: dict[str, Metric] = {}
        self._alarms_said: list[Metric] = []

    @property
    def alive(self) -> bool:
        return self._changes.polled

    @property
    def awaited(self) -> bool:
        """Whether its first poll has neither brought values nor failed."""
        state = self.state
        return not self.alive and (state.status is Status.ONLINE or state.reason == NOT_YET_HEARD)

    @property
    def outgrown(self) -> bool:
        """Whether its birth no longer describes it."""
        return self.born and self.alive and self._changes.description() != self._declared

    @property
    def waiting(self) -> bool:
        """Whether it has changes that are due."""
        return bool(self._fresh) or (self.born and self._alarms() != self._alarms_said)

    def on_values(self, points: Collection[Point]) -> None:
        self._changes.note_presence()
        if self.born:
            self.throttle.offer(points)
        self._on_news(self)

    def _take(self, changed: Samples) -> None:
        if changed and self.born:
            self._fresh.update(changed)
            self._on_news(self)

    def birth(self) -> list[Metric]:
        state, points = self.state, self._changes.published()
        self.throttle.restart()
        self.born, self._fresh, self._declared = True, {}, self._changes.description()
        self._record_metrics = self._declare_records()
        known = self._changes.current(points)
        live = []
        for point in points:
            sample = known.get(point) or state.sample(point)
            metric = Metric(point.name, type_of(point), sample.value, sample.time, sample.quality)
            metric.unit, metric.description = state.unit(point), point.description
            live.append(metric)
        self._alarms_said = self._alarms()
        alarms = [replace(metric, description=_ALARMS[metric.name]) for metric in self._alarms_said]
        return [*live, *alarms, *self._record_metrics.values()]

    def data(self) -> tuple[Kind, list[Metric]]:
        fresh, self._fresh = self._fresh, {}
        metrics = [Metric(p.name, type_of(p), new.value, new.time, new.quality) for p, new in fresh.items()]
        if (alarms := self._alarms()) == self._alarms_said:
            return kind_of(self._changes, fresh), metrics
        self._alarms_said = alarms
        return Kind.ESSENTIAL, [*metrics, *map(replace, alarms)]

    def _alarms(self) -> list[Metric]:
        """None for a model that has no alarms to read. Null and stale until they have been read."""
        alarms = self.state.alarms
        if not alarms.sources:
            return []
        known = alarms.since is not None
        quality = Quality.GOOD if known else Quality.STALE
        return [
            Metric(_ACTIVE, DataType.STRING, alarms.active if known else None, alarms.since, quality),
            Metric(_ANY, DataType.BOOLEAN, bool(alarms.faults) if known else None, alarms.since, quality),
        ]

    def unsent(self, metrics: Iterable[Metric]) -> None:
        """These did not go out, so they are due again."""
        names = {metric.name for metric in metrics}
        if _ACTIVE in names:
            self._alarms_said = []
        self._fresh.update(self._changes.current(point for point in self.state.points if point.name in names))

    def history(self, record: Record) -> list[Metric]:
        """None for a record that is still filling or has a doubtful time: a historian cannot take it back.

        A retracted one is written over with nulls of bad quality, since Sparkplug has no delete.
        """
        if not record.closed or record.flag or record.time is None or record.time < 0:
            return []
        values: dict[str, Value] = {
            "id": record.id,
            "sequence": record.sequence,
            **record.to_json()["fields"],
        }
        if record.meter_id:
            values["meter_id"] = record.meter_id
        if record.gas_day:
            values["gas_day"] = record.gas_day.isoformat()
        metrics = []
        for name, given in values.items():
            value = None if record.retracted or (record.secret and given == HIDDEN) else given
            if declared := self._record_metrics.get(f"{record.archive}/{name}"):
                quality = Quality.BAD if value is None else Quality.GOOD
                unit = None if record.units.get(name) == declared.unit else record.units.get(name)
                metrics.append(
                    Metric(declared.name, declared.type, value, record.time, quality, unit, historical=True)
                )
        return metrics

    def _declare_records(self) -> dict[str, Metric]:
        """Every field of every layout: which of them the meter uses is known only from its records."""
        device, declared = self.state.device, dict[str, Metric]()
        for archive in device.archives:
            for name, type_, unit in self._record_fields(archive):
                description = f"{name.replace('_', ' ').capitalize()}, from the {archive} log"
                metric = Metric(f"{archive}/{name}", type_, None, unit=unit, description=description)
                if declared.setdefault(metric.name, metric).type is not type_:
                    declared[metric.name] = replace(metric, type=DataType.DOUBLE)
        return declared

    def _record_fields(self, archive: str) -> Iterator[tuple[str, DataType, str | None]]:
        device = self.state.device
        yield "id", DataType.STRING, None
        yield "sequence", DataType.INT64, None
        yield "meter_id", DataType.STRING, None
        if archive == "events":
            yield "value", DataType.DOUBLE, None
        if extra := {"daily": "gas_day", "events": "description"}.get(archive):
            yield extra, DataType.STRING, None
        for layout in device.dialect.logs[archive].layouts:
            for name, field in device.profile.layouts[layout].by_name.items():
                if name not in STAMP_FIELDS:
                    yield name, _field_type(field), self.state.unit(field)
                if name in _NAMED_BITS:
                    yield _NAMED_BITS[name], DataType.STRING, None


def _field_type(field: Field) -> DataType:
    return _DECODED_TYPES.get(field.name) or _FIELD_TYPES.get(field.type, DataType.INT32)
