"""The edge node: its identity, its death certificate, and its wait for the primary host."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from collections.abc import Collection

from paho.mqtt.client import MQTTMessage

from gateway.config.brokers import SparkplugSettings
from gateway.inputs.errors import quote
from gateway.outputs.mqtt.client import Client, Packet
from gateway.outputs.mqtt.connection import Connection, together
from gateway.outputs.mqtt.faults import NextBroker
from gateway.outputs.mqtt.sparkplug import inbox
from gateway.outputs.mqtt.sparkplug.device import Device
from gateway.outputs.mqtt.sparkplug.metrics import encode
from gateway.outputs.mqtt.sparkplug.session import Session, bd_seq_metric
from gateway.profiles.points import Point
from gateway.state.live import DeviceState
from gateway.state.orders import Writes
from gateway.state.site import SiteState
from gateway.store import StoreError

log = logging.getLogger("wellgate")

_NAME = "sparkplug"
_NAMESPACE = "spBv1.0"
_DROPS_LOGGED = 10
_DROP_WINDOW = 600.0


class SparkplugOutput:
    wants_will = True

    def __init__(self, settings: SparkplugSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._writes = writes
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
        self._drops = deque[float](maxlen=_DROPS_LOGGED)

    async def start(self) -> None:
        self._connection.start()

    async def stop(self) -> None:
        await self._connection.stop()

    # For the connection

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
        client.on_message = self._receive
        self._host_online.clear()
        self._host_offline.clear()
        await self._subscribe(client)
        if self._state_topic:
            await self._await_host()
        self._session = Session(client, self._topic, self._bd_seq, self._devices, self._site.store)
        unwatch = self._site.store.watch(self._session.note_records)
        try:
            await together(self._follow_host(), self._session.run())
        finally:
            unwatch()
            self._session = None

    async def before_disconnect(self, client: Client) -> None:
        await asyncio.wait([await client.send(self._death())])

    def on_disconnect(self) -> None:
        for device in self._devices.values():
            device.born = False

    def arrange(self) -> None:
        old = dict(self._devices)
        self._devices.clear()
        for name, state in self._site.devices.items():
            self._devices[name] = old[name] if name in old and old[name].state is state else Device(state)
        if self._session:
            for device in (*old.values(), *self._devices.values()):
                self._session.call(device)

    def on_values(self, state: DeviceState, points: Collection[Point]) -> None:
        device = self._devices[state.device.name]
        device.on_values(points)
        if self._session:
            self._session.call(device)

    # Hosts

    async def _subscribe(self, client: Client) -> None:
        needed = list(filter(None, (self._topic("NCMD"), self._state_topic)))
        if refused := [topic for topic in needed if not await client.listen(topic)]:
            text = f"the broker refuses a subscription to {' and '.join(refused)}"
            self._site.problems.report(_NAME, "subscription", text, "check the broker's access list")
        else:
            self._site.problems.clear(_NAME, "subscription")
        await client.listen(self._topic("DCMD", "+"))  # Only to log that it does nothing.

    async def _await_host(self) -> None:
        try:
            async with asyncio.timeout(self._settings.timeout):
                await self._host_online.wait()
        except TimeoutError:
            fault = self._host_fault("is not online")
            self._site.problems.report(_NAME, "primary host", str(fault), fault.cure)
            if len(self._settings.url) > 1:
                raise fault from None
            await self._host_online.wait()
        self._site.problems.clear(_NAME, "primary host")

    async def _follow_host(self) -> None:
        await self._host_offline.wait()
        raise self._host_fault("went offline")

    def _host_fault(self, what: str) -> NextBroker:
        cure = f"nothing is published without it; check the host, and that it publishes {self._state_topic}"
        return NextBroker(f"the primary host {self._settings.primary_host} {what}", cure)

    def _receive(self, message: MQTTMessage) -> None:
        try:
            if message.topic == self._state_topic:
                self._note_host(inbox.host_state(bytes(message.payload)))
            else:
                to_node = message.topic == self._topic("NCMD")
                inbox.require_rebirth(bytes(message.payload), to_node=to_node, retained=message.retain)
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
