"""The edge node: its identity, its death certificate, and its wait for the primary host."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from collections.abc import Collection
from functools import partial

from gateway.config.brokers import SparkplugSettings
from gateway.inputs.errors import quote
from gateway.outputs.mqtt.advice import case_twins
from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.connection import Connection, together
from gateway.outputs.mqtt.faults import NextBroker
from gateway.outputs.mqtt.orders import Orders
from gateway.outputs.mqtt.packets import Incoming, Packet
from gateway.outputs.mqtt.sparkplug import inbox
from gateway.outputs.mqtt.sparkplug.aliases import Aliases
from gateway.outputs.mqtt.sparkplug.device import Device
from gateway.outputs.mqtt.sparkplug.metrics import encode
from gateway.outputs.mqtt.sparkplug.session import Node, Session, bd_seq_metric
from gateway.profiles.points import Point
from gateway.state.live import DeviceState
from gateway.state.orders import Writes
from gateway.state.site import SiteState
from gateway.store import StoreError

log = logging.getLogger("wellgate")

_NAME = "sparkplug"
_NAMESPACE = "spBv1.0"
_STATE_WAIT = 2.0
"""Seconds to wait for a retained STATE, when there is another broker to try."""
_DROPS_LOGGED = 10
_DROP_WINDOW = 600.0


class SparkplugOutput:
    def __init__(self, settings: SparkplugSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._settings = settings
        self._site = site
        self._node = settings.node or site.site.name
        self._connection = Connection(_NAME, settings, f"spb-{settings.group}-{self._node}", self, site)
        self._devices: dict[str, Device] = {}
        self._session: Session | None = None
        self._bd_seq = -1
        self._state_topic = settings.primary_host and f"{_NAMESPACE}/STATE/{settings.primary_host}"
        self._state_times: dict[str, float] = {}
        """By broker: a host connects to each at its own time, so their timestamps cannot be compared."""
        self._host_online = asyncio.Event()
        self._host_offline = asyncio.Event()
        self._host_heard = asyncio.Event()
        self._drops = deque[float](maxlen=_DROPS_LOGGED)
        self._aliases = Aliases()
        self._commanded: set[str] = set()
        """Devices whose DCMD topic this connection has subscribed to."""
        link, watch = self._connection, self._connection.delivery.watch
        self._orders = None
        if writes and settings.writes:
            self._orders = Orders(_NAME, site, writes, link.tasks, self._after_write)
        self._lasting = Node(
            self._topic,
            self._devices,
            site.store,
            link.plan,
            self._aliases if settings.aliases else None,
            self._before_birth,
            watch("values", lambda: bool(self._session and self._session.values_waiting)),
            watch(
                "records",
                lambda: bool(self._session and self._session.records_waiting),
                pace=1 / settings.backlog_rate,
            ),
        )

    async def start(self) -> None:
        await self._connection.start()
        if self._orders:
            self._connection.tasks.start("orders", self._orders.keep)

    async def stop(self) -> None:
        await self._connection.stop()
        for device in self._devices.values():
            device.throttle.close()

    # For the connection

    @property
    def wants_will(self) -> bool:
        """A death with no birth before it would tell hosts of a session that they never saw."""
        return self._session is not None and self._session.announced

    async def will(self, spent: bool) -> Packet:
        if spent:
            store, key = self._site.store, f"bdSeq of {self._topic('NBIRTH')}"
            with contextlib.suppress(StoreError):
                if self._bd_seq < 0 and (stored := await store.value(key)) is not None:
                    self._bd_seq = stored
            self._bd_seq = (self._bd_seq + 1) % 256
            with contextlib.suppress(StoreError):
                await store.set_value(key, self._bd_seq)
        return self._death()

    async def publish_on(self, client: Client) -> None:
        client.on_message = partial(self._receive, client)
        self._commanded.clear()
        self._host_online.clear()
        self._host_offline.clear()
        self._host_heard.clear()
        await self._subscribe(client)
        if self._state_topic:
            await self._await_host()
        self._session = Session(client, self._bd_seq, self._lasting)
        unwatch = self._site.store.watch(self._session.note_records)
        try:
            await together(self._follow_host(), self._session.run())
        finally:
            unwatch()

    async def before_disconnect(self, client: Client) -> None:
        if self._session and self._session.announced:
            if not self._host_offline.is_set():
                await self._session.send_last_changes()
            await asyncio.wait([await client.send(self._death(), live=True)])

    def on_disconnect(self) -> None:
        self._session = None
        for device in self._devices.values():
            device.born = False

    def arrange(self) -> None:
        old = dict(self._devices)
        self._devices.clear()
        for name, state in self._site.devices.items():
            if name in old and old[name].state is state:
                self._devices[name] = old.pop(name)
            else:
                self._devices[name] = Device(
                    state, self._settings.points, self._connection.plan.period, self._call
                )
        for device in old.values():
            device.throttle.close()
        for device in (*old.values(), *self._devices.values()):
            self._call(device)
        if twins := case_twins(self._devices):
            self._site.problems.report(_NAME, "names", *twins)
        else:
            self._site.problems.clear(_NAME, "names")

    def on_values(self, state: DeviceState, points: Collection[Point]) -> None:
        self._devices[state.device.name].on_values(points)

    def _call(self, device: Device) -> None:
        if self._session:
            self._session.call(device)

    def _after_write(self, name: str) -> None:
        if device := self._devices.get(name):
            device.throttle.flush()

    # Hosts

    async def _subscribe(self, client: Client) -> None:
        for topic in filter(None, (self._topic("NCMD"), self._state_topic)):
            await self._connection.subscribe(client, topic)
        if not self._orders:
            await client.listen(self._topic("DCMD", "+"))  # Only to log that it does nothing.

    async def _before_birth(self, client: Client, device: Device) -> None:
        if self._orders and device.name not in self._commanded:
            self._commanded.add(device.name)
            await self._connection.subscribe(client, self._topic("DCMD", device.name))

    async def _await_host(self) -> None:
        """With another broker to try, this one is left as soon as the host is known not to be on it."""
        others, timeout = len(self._settings.url) > 1, self._settings.timeout
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(timeout, _STATE_WAIT) if others else timeout):
                await self._host_heard.wait()
        if not self._host_online.is_set():
            fault = self._host_fault("is not online")
            self._site.problems.report(_NAME, "primary host", str(fault), fault.cure)
            if others:
                raise fault
            await self._host_online.wait()
        self._site.problems.clear(_NAME, "primary host")

    async def _follow_host(self) -> None:
        await self._host_offline.wait()
        raise self._host_fault("went offline")

    def _host_fault(self, what: str) -> NextBroker:
        cure = f"nothing is published without it; check the host, and that it publishes {self._state_topic}"
        return NextBroker(f"the primary host {self._settings.primary_host} {what}", cure)

    def _receive(self, client: Client, message: Incoming) -> None:
        name = message.topic.removeprefix(self._topic("DCMD", ""))
        try:
            if message.topic == self._state_topic:
                self._note_host(inbox.host_state(message.payload))
            elif self._orders and (device := self._devices.get(name)):
                if message.payload:  # An empty one only clears a retained one.
                    profile, name_of = device.state.device.profile, partial(self._aliases.name, name)
                    request = inbox.device_command(message.payload, profile, name_of)
                    self._orders.receive(client, message.topic, message, device.state, request)
            else:
                to_node = message.topic == self._topic("NCMD")
                inbox.require_rebirth(message.payload, to_node=to_node, retained=message.retained)
                if self._session:
                    self._session.ask_rebirth()
        except inbox.Dropped as why:
            now = asyncio.get_running_loop().time()
            if len(self._drops) < _DROPS_LOGGED or now - self._drops[0] > _DROP_WINDOW:
                self._drops.append(now)
                log.warning("%s: dropped a message on %s: %s", _NAME, quote(message.topic), why)

    def _note_host(self, state: inbox.HostState) -> None:
        broker = self._connection.status.url
        if state.timestamp < self._state_times.get(broker, -math.inf):
            raise inbox.Dropped("its timestamp is before that of the last STATE")
        self._state_times[broker] = state.timestamp
        self._host_heard.set()
        if state.online:
            if not self._session:
                self._host_offline.clear()
            self._host_online.set()
        else:
            self._host_online.clear()
            self._host_offline.set()

    def _topic(self, verb: str, *device: str) -> str:
        return "/".join((_NAMESPACE, self._settings.group, verb, self._node, *device))

    def _death(self) -> Packet:
        return Packet(self._topic("NDEATH"), encode([bd_seq_metric(self._bd_seq)], None))
