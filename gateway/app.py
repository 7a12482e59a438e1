"""Wiring: the parts that a site file asks for, started, stopped and replaced together."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Protocol, Self

from gateway.config.site import Device, Site
from gateway.field.archives import attach_collectors
from gateway.field.groups import attach_groups
from gateway.field.line.line import Line
from gateway.field.line.links import Connector, open_link
from gateway.field.line.master import Tracer
from gateway.field.meter.meter import Meter
from gateway.field.meter.meter_ids import MeterIds
from gateway.field.polling.alarm_poll import AlarmPoll
from gateway.field.polling.drift import watch_clock
from gateway.field.polling.poller import Poller
from gateway.field.writes.write_queue import WriteRouter
from gateway.inputs.errors import InputError
from gateway.outputs.modbus.slots import SlotFiller
from gateway.profiles.values import Value
from gateway.runtime.problems import Problems
from gateway.state.live import Quality
from gateway.state.site import SiteState
from gateway.store import Store
from gateway.store.upkeep import Upkeep

if TYPE_CHECKING:
    from gateway.field.sharing import SharedLine


class Service(Protocol):
    """A part of the gateway that is started and stopped as one."""

    async def start(self) -> None:
        """Raises InputError when the site file asks for what cannot be had, such as a taken port."""

    async def stop(self) -> None: ...


@dataclass(frozen=True)
class _Part:
    settings: tuple[object, ...]
    """All that it is built from. While these stay equal, a reload leaves it running."""
    build: Callable[[], Service] = field(compare=False)


class Gateway:
    """Runs a site for as long as its `async with` block lasts. Entering raises InputError."""

    state: SiteState

    def __init__(self, site: Site, *, _tracer: Tracer | None = None, _connect: Connector = open_link) -> None:
        self._site = site
        self._tracer = _tracer
        self._connect = _connect
        self._running: list[tuple[_Part, Service]] = []
        self.lines: dict[str, Line] = {}
        self.meters: dict[str, Meter] = {}
        self._shared: dict[str, SharedLine] = {}

    async def __aenter__(self) -> Self:
        site, problems = self._site, Problems()
        self.state = SiteState(
            site, problems, await Store.open(site.data_dir, site.max_store_bytes, problems)
        )
        self._ids = MeterIds(self.state.store)
        self.writes = WriteRouter(self.state.store)
        try:
            await self._arrange(site)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self._stop_all_but([])
        finally:
            self.state.close()
            await self.state.store.close()

    async def reload(self, site: Site) -> None:
        """Follow a changed site, touching only what differs. After an InputError the old site runs on."""
        if site.data_dir != self._site.data_dir:
            raise InputError(f"{site.path}: data_dir: cannot change while running; restart the gateway")
        try:
            await self._arrange(site)
        except InputError:
            await self._arrange(self._site)
            raise
        self._site = site

    def values(self, device: str) -> dict[str, Value]:
        """A device's points by name, as MQTT shows them. One that is not good now is None."""
        state = self.state.devices[self._site.device(device).name]
        samples = ((point.name, state.sample(point)) for point in state.published())
        return {name: sample.value if sample.quality is Quality.GOOD else None for name, sample in samples}

    async def _arrange(self, site: Site) -> None:
        parts = list(self._parts(site))
        await self._stop_all_but(parts)
        self.state.arrange(site)
        self._ids.arrange(site.devices)
        self.state.store.max_bytes = site.max_store_bytes
        self.lines = {
            name: line for name, line in self.lines.items() if line.state is self.state.lines.get(name)
        }
        self.meters = {name: m for name, m in self.meters.items() if m.state is self.state.devices.get(name)}
        running = [part for part, _ in self._running]
        for part in parts:
            if part not in running:
                try:
                    await (service := part.build()).start()
                except InputError as error:
                    raise InputError(f"{site.path}: {error}") from None
                self._running.append((part, service))

    async def _stop_all_but(self, kept: list[_Part]) -> None:
        for entry in reversed(list(self._running)):
            if entry[0] not in kept:
                self._running.remove(entry)
                await entry[1].stop()

    def _parts(self, site: Site) -> Iterator[_Part]:
        """Outputs come first: a taken port should be found before any meter is asked anything."""
        yield from self._outputs(site)
        keep = partial(
            Upkeep, self.state.store, self.state.problems, site.keep_days, delivers=bool(site.mqtt)
        )
        yield _Part(("upkeep", site.keep_days, bool(site.mqtt)), keep)
        for device in site.devices:
            if device.checks and {"hourly", "daily"} & set(device.archives):
                yield _Part(("checks", device, site.name), partial(self._checker, device))
        for host in site.hosts:
            queues = tuple(device.name for device in site.devices if host.name in device.served_hosts)
            yield _Part(("host", host, queues), partial(self._host, host.name))
        for line in site.lines:
            yield _Part(("line", line), partial(self._line, line.name))
        for device in site.devices:
            yield _Part(("meter", device, site.name), partial(self._meter, device))
        for line in site.lines:
            if hosts := tuple(host for host in site.hosts if host.line == line):
                devices = tuple(device for device in site.devices if device.line == line)
                yield _Part(("sharing", hosts, devices, site.name), partial(self._shared_line, line.name))

    def _outputs(self, site: Site) -> Iterator[_Part]:
        """An output's libraries are imported only when the site turns it on."""
        yield _Part(("slots", site.devices, site.name), partial(SlotFiller, self.state))
        for listener in site.modbus:
            from gateway.outputs.modbus.server import ModbusServer

            yield _Part(("modbus", listener), partial(ModbusServer, listener, self.state, self.writes))

        if site.mqtt:
            from gateway.outputs.mqtt.json_output import JsonOutput

            yield _Part(
                ("mqtt", site.mqtt, site.name), partial(JsonOutput, site.mqtt, self.state, self.writes)
            )
        if site.sparkplug:
            from gateway.outputs.mqtt.sparkplug.node import SparkplugOutput

            yield _Part(
                (site.sparkplug, site.name), partial(SparkplugOutput, site.sparkplug, self.state, self.writes)
            )

        if site.web:
            from gateway.outputs.web.server import WebServer

            yield _Part(("web", site.web), partial(WebServer, site.web, self.state))

    def _line(self, name: str) -> Line:
        self.lines[name] = Line(self.state.lines[name], self.state.problems, self._tracer, self._connect)
        return self.lines[name]

    def _checker(self, device: Device) -> Service:
        from gateway.measurement.checker import Checker

        return Checker(self.state.store, self.state.problems, device)

    def _host(self, name: str) -> Service:
        from gateway.field.sharing import HostPort

        return HostPort(name, self.state, self._shared, self._tracer, self._connect)

    def _shared_line(self, name: str) -> Service:
        from gateway.field.sharing import SharedLine

        meters = [meter for meter in self.meters.values() if meter.device.line.name == name]
        return SharedLine(self.lines[name], meters, self.state, self._shared)

    def _meter(self, device: Device) -> Meter:
        meter = Meter(
            self.state.devices[device.name], self.lines[device.line.name], self.state.problems, self._ids
        )
        self.meters[device.name] = meter
        Poller(meter).attach()
        if meter.state.alarms.sources:
            AlarmPoll(meter).attach()
        queue = self.writes.attach(meter)
        watch_clock(queue.sender, self.state.store.clock)
        attach_groups(queue, self.state.store)
        attach_collectors(meter, self.state.store, self.state.site.name)
        return meter


async def run(site: Site) -> None:
    """Run a site until cancelled."""
    async with Gateway(site):
        await asyncio.Event().wait()
