"""The site's counters and gauges, in Prometheus's text format."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric

from gateway.outputs.web.views import NewestRecords, SiteView
from gateway.outputs.web.wording import COUNTERS
from gateway.state.hosts import MEANINGS
from gateway.state.traffic import Counters
from gateway.version import __version__

_T = TypeVar("_T")


def exposition(view: SiteView, newest: NewestRecords) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(view, newest))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


def _family(
    name: str, text: str, sources: Iterable[tuple[dict[str, str], _T]], read: Callable[[_T], float | None]
) -> Metric:
    """A counter if its name ends in `_total`, else a gauge."""
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(f"wellgate_{name.removesuffix('_total')}", text, kind)
    for labels, source in sources:
        if (value := read(source)) is not None:
            family.add_sample(f"wellgate_{name}", labels, float(value))
    return family


@dataclass(frozen=True, eq=False)
class _Collector:
    view: SiteView
    newest: NewestRecords

    def collect(self) -> Iterable[Metric]:
        return [*self._devices(), *self._lines(), *self._hosts(), *self._brokers(), *self._site()]

    def _devices(self) -> Iterator[Metric]:
        devices = [({"line": d.device.line.name, "device": d.device.name}, d) for d in self.view.devices]
        yield _family("device_online", "1 while the meter answers", devices, lambda d: d.online)
        yield _family("device_silent_seconds", "Since the last good reply", devices, lambda d: d.silent_for)
        yield _family("polls_total", "Live polls completed", devices, lambda d: d.polls)
        read = [(labels, each.alarms) for labels, each in devices if each.alarms.since is not None]
        yield _family("device_alarms", "How many alarms the meter has", read, lambda a: len(a.faults))
        alarms = [
            (labels | {"alarm": name}, name in each.active) for labels, each in read for name in each.possible
        ]
        yield _family("device_alarm", "1 while the meter has this alarm", alarms, float)
        for name in (field.name for field in fields(Counters)):
            counts = [(labels, getattr(each.counters, name)) for labels, each in devices]
            yield _family(f"{name}_total", COUNTERS[name], counts, float)
        records = [
            (labels | {"archive": archive}, record)
            for labels, each in devices
            for archive in each.device.archives
            if (record := self.newest.get((each.device.name, archive)))
        ]
        yield _family(
            "newest_record_timestamp_seconds", "Of the newest stored record", records, lambda r: r.time
        )

    def _lines(self) -> Iterator[Metric]:
        lines = [({"line": line.settings.name}, line) for line in self.view.lines]
        yield _family("line_up", "1 while the port is open", lines, lambda x: x.up)
        yield _family(
            "line_busy_seconds_total", "Time that requests held the line", lines, lambda x: x.busy_seconds
        )

    def _hosts(self) -> Iterator[Metric]:
        hosts = [({"line": each.host.line.name, "host": each.host.name}, each) for each in self.view.hosts]
        yield _family("host_up", "1 while its port is open, or it is connected", hosts, lambda h: h.up)
        yield _family("host_silent_seconds", "Since its last request", hosts, lambda h: h.silent_for)
        for name, meaning in MEANINGS.items():
            counts = [(labels, getattr(each.counters, name)) for labels, each in hosts]
            yield _family(f"host_{name}_total", meaning, counts, float)
        queues = [
            (labels | {"device": device}, count)
            for labels, each in hosts
            for device, count in each.events_waiting.items()
        ]
        yield _family("host_events_waiting", "In the queue that the gateway keeps for it", queues, float)

    def _brokers(self) -> Iterator[Metric]:
        brokers = [({"output": broker.name}, broker) for broker in self.view.brokers]
        yield _family("broker_connected", "1 while connected", brokers, lambda b: b.connected)
        yield _family("broker_connects_total", "Connections made", brokers, lambda b: b.connects)
        yield _family("broker_published_total", "Messages delivered", brokers, lambda b: b.published)
        yield _family("broker_refused_total", "Messages that it refused", brokers, lambda b: b.refused)
        yield _family(
            "broker_month_bytes", "On the link in this calendar month", brokers, lambda b: round(b.used)
        )
        yield _family(
            "broker_month_forecast_bytes", "By the month's end", brokers, lambda b: round(b.forecast)
        )
        yield _family(
            "broker_month_allowance_bytes", "From mb_per_month", brokers, lambda b: b.allowance or None
        )
        yield _family(
            "broker_live_interval_seconds", "Between live messages", brokers, lambda b: b.live_interval
        )

    def _site(self) -> Iterator[Metric]:
        view = self.view
        yield _family(
            "info", "The site and the version", [({"site": view.site.name, "version": __version__}, 1)], float
        )
        for name, text, value in (
            ("problems", "Things that need attention", len(view.problems)),
            ("backlog_records", "Records, gaps and writes that wait for the broker", view.backlog.entries),
            ("backlog_samples", "Buffered live samples that wait for the broker", view.backlog.samples),
            ("store_bytes", "The store's size", view.backlog.size),
            ("store_failing", "1 while the store cannot be written", view.store_failing),
        ):
            yield _family(name, text, [({}, value)], float)
