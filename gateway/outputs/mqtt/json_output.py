"""The `[mqtt]` output: live values, and the store's outbox, as JSON."""

import asyncio
import contextlib
from collections.abc import Collection

from gateway.config.brokers import MqttSettings
from gateway.outputs.mqtt import payloads
from gateway.outputs.mqtt.buffer import SampleBuffer
from gateway.outputs.mqtt.client import Client, Packet, Receipt
from gateway.outputs.mqtt.connection import Connection, together
from gateway.outputs.mqtt.feed import Feed
from gateway.outputs.mqtt.outbox_sender import OutboxSender
from gateway.profiles.points import Point
from gateway.state.live import DeviceState
from gateway.state.orders import Writes
from gateway.state.site import SiteState
from gateway.store import StoreError

_SAVE_EVERY = 10.0
"""Seconds between writes of buffered samples: what a power cut in an outage can cost."""


class JsonOutput:
    wants_will = False

    def __init__(self, settings: MqttSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._writes = writes
        self._settings = settings
        self._site = site
        self._root = f"{settings.prefix}/{site.site.name}"
        self._connection = Connection("mqtt", settings, self._root.replace("/", "-"), self, site)
        self._buffer = SampleBuffer(site.store)
        self._senders = [OutboxSender(site.store, self._root), OutboxSender(self._buffer, self._root)]
        self._feeds: dict[str, Feed] = {}
        self._due: dict[Feed, None] = {}
        self._wake = asyncio.Event()
        self._rearranged = asyncio.Event()
        self._announced: set[str] = set()
        """Devices that may have retained messages on the broker."""
        self._away = False

    async def start(self) -> None:
        self._connection.start()
        self._connection.tasks.start("sample buffer", self._keep_saving)

    async def stop(self) -> None:
        await self._connection.stop()
        self.on_disconnect()
        await self._save()

    # For the connection

    async def will(self, spent: bool) -> Packet:
        return self._site_status(False)

    async def publish_on(self, client: Client) -> None:
        self._away = False
        online = await client.send(self._site_status(True))
        for feed in self._feeds.values():
            feed.owe_all()
            self._call(feed)
        await together(
            self._keep_sending(client),
            self._keep_refreshing(client, online),
            self._keep_retiring(client),
            *(sender.deliver(client) for sender in self._senders),
        )

    async def before_disconnect(self, client: Client) -> None:
        await self._send_due(client)
        for name in self._feeds:
            await client.send(self._gone(name, "the gateway was stopped"))
        await asyncio.wait([await client.send(self._site_status(False))])

    def on_disconnect(self) -> None:
        self._away = True
        for feed in self._feeds.values():
            feed.shelve()

    def arrange(self) -> None:
        old, self._feeds = self._feeds, {}
        for name, state in self._site.devices.items():
            if name in old and old[name].state is state:
                self._feeds[name] = old.pop(name)
            else:
                self._feeds[name] = Feed(state, self._root, self._buffer)
                self._call(self._feeds[name])
        for feed in old.values():
            feed.shelve()
            self._due.pop(feed, None)
        self._announced.update(old)
        self._rearranged.set()

    def on_values(self, state: DeviceState, points: Collection[Point]) -> None:
        feed = self._feeds[state.device.name]
        feed.on_values(points, self._away)
        self._call(feed)

    def _call(self, feed: Feed) -> None:
        self._due[feed] = None
        self._wake.set()

    async def _keep_sending(self, client: Client) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            await self._send_due(client)

    async def _send_due(self, client: Client) -> None:
        while self._due:
            del self._due[feed := next(iter(self._due))]
            await feed.send(client)

    async def _keep_refreshing(self, client: Client, online: Receipt) -> None:
        while True:
            await asyncio.sleep(self._settings.refresh)
            if online.done() and online.result():
                online = await client.send(self._site_status(True))
            for feed in self._feeds.values():
                feed.refresh()
                self._call(feed)

    async def _keep_retiring(self, client: Client) -> None:
        """Correct the retained messages of devices that left the site file, also while we were stopped."""
        store, key = self._site.store, f"devices on {self._root}"
        while True:
            self._rearranged.clear()
            stored = None
            with contextlib.suppress(StoreError):
                stored = await store.value(key)
            self._announced.update(stored or (), self._feeds)
            for name in self._announced - self._feeds.keys():
                await client.send(Packet(f"{self._root}/{name}/meta", "", retain=True))
                receipt = await client.send(self._gone(name, "removed from the site file"))
                if await asyncio.shield(receipt) is None:
                    self._announced.discard(name)
                if feed := self._feeds.get(name):  # It was put back meanwhile.
                    feed.owe_all()
                    self._call(feed)
            if stored != sorted(self._announced):
                with contextlib.suppress(StoreError):
                    await store.set_value(key, sorted(self._announced))
            await self._rearranged.wait()

    async def _keep_saving(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SAVE_EVERY):
                    await self._buffer.filling.wait()
            self._buffer.filling.clear()
            await self._save()

    async def _save(self) -> None:
        for sender in self._senders:
            await sender.settle()
        if not self._connection.status.connected:
            await self._buffer.save()

    def _site_status(self, online: bool) -> Packet:
        return Packet(f"{self._root}/status", payloads.site_status(online), retain=True)

    def _gone(self, name: str, reason: str) -> Packet:
        return Packet(f"{self._root}/{name}/status", payloads.device_gone(reason), retain=True)
