"""The `[mqtt]` output: live values, and the store's outbox, as JSON; and orders on `set`."""

import asyncio
import contextlib
import json
import time
from collections.abc import Collection
from functools import partial

from gateway.config.brokers import MqttSettings
from gateway.inputs.errors import quote, suggest
from gateway.outputs.mqtt import payloads
from gateway.outputs.mqtt.buffer import SampleBuffer
from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.connection import Connection, together
from gateway.outputs.mqtt.feed import Feed, Shared
from gateway.outputs.mqtt.metas import SentMetas
from gateway.outputs.mqtt.orders import Orders
from gateway.outputs.mqtt.outbox_sender import OutboxSender
from gateway.outputs.mqtt.packers import EntryPacker, SamplePacker
from gateway.outputs.mqtt.packets import Incoming, Kind, Packet
from gateway.outputs.mqtt.retained import Retained
from gateway.outputs.mqtt.set_topic import parse_order
from gateway.profiles.points import Point
from gateway.state.live import DeviceState
from gateway.state.orders import Writes
from gateway.state.site import SiteState
from gateway.store import StoreError
from gateway.store.records import Outcome, Write

_NAME = "mqtt"
_SAVE_EVERY = 10.0
"""Seconds between writes of buffered samples: what a power cut in an outage can cost."""
_REFRESH_STEP = 0.1
"""Seconds between the refreshes of two devices, so that those of a large site do not hold up its changes."""
_LONGEST_SLEEP = 60.0


class JsonOutput:
    wants_will = False

    def __init__(self, settings: MqttSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._settings = settings
        self._site = site
        self._root = root = f"{settings.prefix}/{site.site.name}"
        self._connection = link = Connection(_NAME, settings, root.replace("/", "-").lstrip("$"), self, site)
        self._buffer = SampleBuffer(site.store)
        self._entries = EntryPacker(link.plan)
        self._records = OutboxSender(site.store, root, self._entries)
        self._senders = [self._records, OutboxSender(self._buffer, root, SamplePacker())]
        self._retained = Retained(settings.retain)
        self._metas = SentMetas(site.store, root, link.plan, link.status)
        self._orders = None
        if writes and settings.writes:
            self._orders = Orders(_NAME, site, writes, link.tasks, self._after_write)
        self._strays = asyncio.Queue[Packet](10)
        """Answers to orders for devices that the site does not have."""
        self._feeds: dict[str, Feed] = {}
        self._due: dict[Feed, None] = {}
        self._wake = asyncio.Event()
        self._rearranged = asyncio.Event()
        self._announced: set[str] = set()
        """Devices that may have retained messages on the broker."""
        self._announced_key = f"devices on {root}"
        self._ran_before = False
        self._refreshed_at = asyncio.get_running_loop().time()
        self._away = False
        watch = link.delivery.watch
        self._records.on_delivery = watch("records", self._records_wait, pace=2 / settings.backlog_rate).done
        self._retained.on_delivery = watch(
            "status", lambda: link.tried and self._retained.owes("status")
        ).done
        values = watch("values", lambda: link.tried and any(feed.waiting for feed in self._feeds.values()))
        self._shared = Shared(
            root,
            settings.points,
            site.clock,
            link.plan,
            self._buffer,
            self._retained,
            self._metas,
            self._call,
            values.done,
        )

    async def start(self) -> None:
        with contextlib.suppress(StoreError):
            self._ran_before = await self._site.store.value(self._announced_key) is not None
        await self._metas.load()
        await self._connection.start()
        tasks = self._connection.tasks
        tasks.start("sample buffer", self._keep_saving)
        for sender in self._senders:
            tasks.start("acknowledgements", sender.keep_settling)
        if self._orders:
            tasks.start("orders", self._orders.keep)

    async def stop(self) -> None:
        for feed in self._feeds.values():
            feed.throttle.flush()
        await self._connection.stop()
        for feed in self._feeds.values():
            feed.throttle.close()
        self.on_disconnect()
        await self._save()

    # For the connection

    async def will(self, spent: bool) -> Packet:
        return Packet(f"{self._root}/status", payloads.site_status(False), retain=self._settings.retain)

    async def publish_on(self, client: Client) -> None:
        self._away, first = False, self._connection.status.connects == 1
        self._retained.reset()
        if self._ran_before or not first:
            self._retained.assume_used(f"{self._root}/status")
        if self._orders:
            client.on_message = partial(self._receive, client, self._orders)
            await self._connection.subscribe(client, f"{self._root}/+/set")
        await self._retained.put(client, self._site_status(True))
        for name, feed in self._feeds.items():
            if self._ran_before and first:
                for level in ("status", "alarms"):
                    self._retained.assume_used(f"{self._root}/{name}/{level}")
            feed.owe_all()
            self._call(feed)
        await together(
            self._keep_sending(client),
            self._keep_refreshing(client),
            self._keep_retiring(client),
            self._keep_answering(client),
            self._retained.keep(client),
            *(sender.deliver(client) for sender in self._senders),
        )

    async def before_disconnect(self, client: Client) -> None:
        await self._send_due(client)
        for name in self._feeds:
            await self._retained.put(client, self._gone(name, "the gateway was stopped"))
        await self._retained.put(client, self._site_status(False))
        await self._retained.keep(client, until=lambda: not self._retained.owes("status"))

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
                self._feeds[name] = Feed(state, self._shared)
                self._call(self._feeds[name])
        for feed in old.values():
            feed.throttle.close()
            feed.shelve()
            self._due.pop(feed, None)
        self._announced.update(old)
        self._rearranged.set()

    def on_values(self, state: DeviceState, points: Collection[Point]) -> None:
        self._feeds[state.device.name].on_values(points)

    # Live values and status

    def _call(self, feed: Feed) -> None:
        if self._away:
            feed.shelve()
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

    async def _keep_refreshing(self, client: Client) -> None:
        loop, plan = asyncio.get_running_loop(), self._connection.plan
        if not plan.allowance:  # Every value has just been sent.
            self._refreshed_at = loop.time()
        while True:
            while (left := self._refreshed_at + plan.period(Kind.REFRESH) - loop.time()) > 1e-3:
                await asyncio.sleep(min(left, _LONGEST_SLEEP))
            self._refreshed_at, retained = loop.time(), self._settings.retain and client.limits.retain
            if not retained:
                await self._retained.put(client, self._site_status(True))
            for feed in list(self._feeds.values()):
                if feed in self._feeds.values():
                    feed.refresh(retained=retained)
                    self._call(feed)
                await asyncio.sleep(min(_REFRESH_STEP, self._settings.refresh / len(self._feeds)))

    async def _keep_retiring(self, client: Client) -> None:
        """Correct the retained messages of devices that left the site file, also while we were stopped."""
        store, retired = self._site.store, set[str]()
        with contextlib.suppress(StoreError):
            self._announced.update(await store.value(self._announced_key) or ())
        while True:
            self._rearranged.clear()
            self._announced.update(self._feeds)
            retired -= self._feeds.keys()
            for name in self._announced - self._feeds.keys() - retired:
                retired.add(name)
                await self._retire(client, name)
            with contextlib.suppress(StoreError):
                if await store.value(self._announced_key) != sorted(self._announced):
                    await store.set_value(self._announced_key, sorted(self._announced))
            await self._rearranged.wait()

    async def _retire(self, client: Client, name: str) -> None:
        def taken() -> None:
            self._announced.discard(name)
            self._rearranged.set()

        self._metas.forget(name)
        if self._settings.retain and client.limits.retain:
            for level in ("meta", "alarms"):
                await self._retained.put(client, Packet(f"{self._root}/{name}/{level}", ""))
        await self._retained.put(client, self._gone(name, "removed from the site file"), taken)
        if feed := self._feeds.get(name):  # It was put back meanwhile.
            feed.owe_all()
            self._call(feed)

    def _site_status(self, online: bool) -> Packet:
        return Packet(f"{self._root}/status", payloads.site_status(online))

    def _gone(self, name: str, reason: str) -> Packet:
        return Packet(
            f"{self._root}/{name}/status", payloads.flagged(payloads.device_gone(reason), self._site.clock)
        )

    # What is stored

    def _records_wait(self) -> bool:
        return self._site.store.backlog.entries > self._entries.put_off + self._records.unsettled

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
        await self._metas.save()
        if not self._connection.status.connected:
            await self._buffer.save()

    # Orders

    def _receive(self, client: Client, orders: Orders, message: Incoming) -> None:
        name = message.topic.removeprefix(f"{self._root}/").removesuffix("/set")
        if not message.payload:  # It only clears a retained one.
            return
        request = parse_order(message.payload)
        if state := self._site.devices.get(name):
            orders.receive(client, f"{self._root}/+/set", message, state, request)
        elif not self._strays.full() and name.isprintable() and not {"+", "#"} & set(name):
            reason = f"not sent: the site has no device {quote(name)}; {suggest(name, self._site.devices)}"
            answer = Write(
                name, time.time(), _NAME, "", None, None, Outcome.DENIED, reason, request=request.id
            )
            self._strays.put_nowait(Packet(f"{self._root}/{name[:64]}/writes", json.dumps(answer.to_json())))

    async def _keep_answering(self, client: Client) -> None:
        while True:
            await client.send(await self._strays.get())

    def _after_write(self, device: str) -> None:
        if feed := self._feeds.get(device):
            feed.throttle.flush()
