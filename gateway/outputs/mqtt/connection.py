"""Staying connected: the list of brokers, the protocol version, the pauses, and what the user is told.

What is said on a connection is up to a Publisher: the JSON output or the Sparkplug one.
"""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Collection, Coroutine
from dataclasses import replace
from typing import Any, Protocol

from gateway.config.brokers import BrokerSettings, BrokerUrl
from gateway.outputs.mqtt.client import Client
from gateway.outputs.mqtt.delivery import Delivery
from gateway.outputs.mqtt.faults import Closed, Fault, NextBroker, Rejected, Silent
from gateway.outputs.mqtt.packets import Kind, Limits, Packet
from gateway.outputs.mqtt.plan import DataPlan
from gateway.outputs.mqtt.refusals import Refusals
from gateway.outputs.mqtt.transport import Hello
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.runtime.tasks import Tasks
from gateway.state.brokers import BrokerState
from gateway.state.live import DeviceState
from gateway.state.site import SiteState

log = logging.getLogger("wellgate")

_FIRST_PAUSE = 0.5
_STEADY = 10.0
"""Seconds that a connection must last to count as having worked."""
_SCATTER = 1 / 3
"""Of `retry`: the time over which a fleet's first tries are spread, once its broker has gone."""
_LONGEST_PLANNED_PAUSE = 3600.0
_FAREWELL, _FAREWELL_A_DEVICE = 3.0, 0.015
_PATIENCE = 1.0


class Publisher(Protocol):
    @property
    def wants_will(self) -> bool:
        """Whether the broker should publish the will even after a deliberate disconnect."""

    def arrange(self) -> None:
        """Follow the site's devices: at the start, and after a reload."""

    def on_values(self, state: DeviceState, points: Collection[Point]) -> None: ...

    async def will(self, spent: bool) -> Packet:
        """For the next CONNECT. `spent` is False when the last one never left this machine."""

    async def publish_on(self, client: Client) -> None:
        """Runs until it is cancelled, or raises NextBroker to go for the next broker."""

    async def before_disconnect(self, client: Client) -> None:
        """The last words before a deliberate disconnect."""

    def on_disconnect(self) -> None:
        """A connection has ended, or an attempt has failed."""


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run until one ends, and raise what it raised."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    next(task for task in tasks if task in done).result()


class Connection:
    def __init__(
        self, name: str, settings: BrokerSettings, identifier: str, publisher: Publisher, site: SiteState
    ) -> None:
        self.status = BrokerState(name, str(settings.url[0]))
        self.tasks = Tasks(name, site.problems)
        self._settings = settings
        self._identifier = settings.client_id or identifier
        self._publisher = publisher
        self._site = site
        self._hooks = contextlib.ExitStack()
        self._spent = True
        self._spoke_5: set[BrokerUrl] = set()
        self._logged: set[str] = set()
        self._will_limits: dict[BrokerUrl, Limits] = {}
        self._fault = Cause("it is still connecting", "check the link")
        self._refused_subscriptions: dict[str, None] = {}
        self.plan = DataPlan(settings, site, self.status)
        self.delivery = Delivery(name, site.problems, settings.timeout, self._hindrance)
        self._refusals = Refusals(self.status, site.problems, self.plan.affordable)

    @property
    def tried(self) -> bool:
        """Whether there is a connection, or was one a moment ago. A plain outage is a problem of its own."""
        status = self.status
        return status.connected or (
            status.connects > 0 and time.time() - status.since < self.delivery.seconds / 2
        )

    async def start(self) -> None:
        await self.plan.load()
        self._publisher.arrange()
        self._hooks.callback(self._site.subscribe(self._publisher.on_values))
        self._hooks.callback(self._site.watch_devices(self.plan.arrange))
        self._hooks.callback(self._site.watch_devices(self._publisher.arrange))
        self._site.brokers[self.status.name] = self.status
        self.tasks.start("connection", self._keep)
        self.tasks.start("data plan", self.plan.keep)
        self.tasks.start("deadlines", self.delivery.keep)

    async def stop(self) -> None:
        self._hooks.close()
        await self.tasks.stop()
        await self.plan.save()
        del self._site.brokers[self.status.name]
        self._site.problems.forget(self.status.name)

    async def subscribe(self, client: Client, topic: str) -> None:
        """A refusal is reported."""
        refused, problems = self._refused_subscriptions, self._site.problems
        if await client.listen(topic):
            refused.pop(topic, None)
        else:
            refused[topic] = None
        if refused:
            text = f"the broker refuses a subscription to {' and '.join(refused)}"
            problems.report(self.status.name, "subscription", text, "check the broker's access list")
        else:
            problems.clear(self.status.name, "subscription")

    def _hindrance(self) -> Cause:
        """What keeps messages from the broker now."""
        if cause := self._refusals.cause if self.status.connected else None:
            return cause
        if self._site.store.failing and self.status.connected:
            return Cause("the store cannot be used", "free some disk space, and check data_dir")
        if self.status.connected and time.time() - self.status.since > self.delivery.seconds:
            cure = "check the link's speed and the broker's load; send less with interval and points"
            return Cause("the broker is connected, but slow to take messages", cure)
        return self._fault

    async def _keep(self) -> None:
        loop, urls, retry = asyncio.get_running_loop(), self._settings.url, self._settings.retry
        backoff, index = Backoff(_FIRST_PAUSE, max(retry, _LONGEST_PLANNED_PAUSE), spread=0.5), 0
        while True:
            self.status.url, began = str(urls[index]), None
            try:
                client = await self._connect(urls[index])
                began = loop.time()
                await self._use(client)
            except Fault as fault:
                self._note(fault)
                index = (index + 1) % len(urls)
                lasted, moving_on = (
                    -1 if began is None else loop.time() - began,
                    isinstance(fault, NextBroker),
                )
            longest = max(retry, min(self.plan.affordable(self.plan.last_attempt), _LONGEST_PLANNED_PAUSE))
            if lasted > (max(_STEADY, longest) if self.plan.allowance else _STEADY):
                backoff.reset()
            if lasted > _STEADY and not moving_on:
                index = 0
            if lasted >= 0 and not moving_on and not backoff.failures:
                await asyncio.sleep(random.uniform(0, _SCATTER * retry))
            if index == 0:
                await asyncio.sleep(backoff.next(longest))

    async def _connect(self, url: BrokerUrl) -> Client:
        """MQTT 5 where it can be had, since only that tells a refused message from a delivered one."""
        if self._settings.protocol != "auto":
            return await self._open(url, self._settings.protocol == "5")
        try:
            return await self._open(url, True)
        except Rejected as fault:
            if not fault.wrong_version:
                raise
        except (Closed, Silent):
            if url in self._spoke_5 or not self._spent:
                raise
            # Some old brokers hang up on MQTT 5. So does a new one that is starting, behind a proxy:
            # believe it only of a broker that does so again after answering 3.1.1.
            await self._disconnect(await self._open(url, False))
            with contextlib.suppress(Closed, Silent):
                return await self._open(url, True)
        return await self._open(url, False)

    async def _open(self, url: BrokerUrl, version_5: bool) -> Client:
        """A broker tells its limits only after the CONNECT, and rejects one whose will is beyond them."""
        while True:
            limits = self._will_limits.get(url, Limits())
            try:
                return await self._open_within(url, version_5, limits)
            except Rejected as fault:
                lower = replace(
                    limits, retain=limits.retain and not fault.no_retain, qos=limits.qos * (not fault.no_qos)
                )
                if lower == limits:
                    raise
                self._will_limits[url] = lower

    async def _open_within(self, url: BrokerUrl, version_5: bool, limits: Limits) -> Client:
        will = await self._publisher.will(self._spent)
        will = replace(will, retain=will.retain and limits.retain, qos=min(will.qos, limits.qos))
        keepalive = round(self.plan.period(Kind.KEEPALIVE))
        hello = Hello(self._settings, url, self._identifier, will, version_5, keepalive)
        client = Client(hello, self._refusals, self.plan)
        try:
            doubtful = version_5 and self._settings.protocol == "auto" and url not in self._spoke_5
            await (together(client.open(), self._ask_version(url, client)) if doubtful else client.open())
        except BaseException:
            client.drop()
            raise
        finally:
            self._spent = client.reached
        if version_5:
            self._spoke_5.add(url)
        self._will_limits[url] = client.limits
        return client

    async def _ask_version(self, url: BrokerUrl, waiting: Client) -> None:
        """Raises Rejected if the broker has no MQTT 5, and otherwise waits for ever.

        Some brokers (amqtt is one) misread the will in an MQTT 5 CONNECT and then say nothing, but answer
        a CONNECT that has no will and no login.
        """
        while not waiting.reached:
            await asyncio.sleep(_PATIENCE / 10)
        await asyncio.sleep(_PATIENCE)
        anonymous = self._settings.model_copy(update={"username": None, "password": None})
        hello = Hello(anonymous, url, f"{self._identifier}-probe", None, True, anonymous.keepalive)
        client = Client(hello, self._refusals, self.plan)
        try:
            await client.open()
            await client.close()
        except Fault as fault:
            if isinstance(fault, Rejected) and fault.wrong_version:
                raise
        finally:
            client.drop()
        await asyncio.Future()

    async def _use(self, client: Client) -> None:
        status, problems = self.status, self._site.problems
        status.connected, status.since, status.reason = True, time.time(), ""
        status.protocol = "5" if client.version_5 else "3.1.1"
        status.connects += 1
        if status.url not in self._logged:
            self._logged.add(status.url)
            log.info("%s: connected to %s with MQTT %s", status.name, status.url, status.protocol)
            if not client.limits.qos:
                log.warning("%s: the broker has only QoS 0, so it cannot refuse a record aloud", status.name)
        self._refusals.connected()
        problems.clear(status.name, "connection")
        try:
            await together(client.lost(), self._publisher.publish_on(client))
        except (asyncio.CancelledError, NextBroker):
            await self._disconnect(client, self._publisher.before_disconnect(client))
            raise
        except (Closed, Rejected):
            self._refusals.hung_up(client.unanswered)
            raise
        finally:
            client.drop()
            status.connected, status.since = False, time.time()

    async def _disconnect(self, client: Client, last_words: Coroutine[Any, Any, None] | None = None) -> None:
        """If the words do not get through in time, the link is dropped and the will speaks for them."""
        try:
            with contextlib.suppress(TimeoutError, Fault):
                async with asyncio.timeout(_FAREWELL + _FAREWELL_A_DEVICE * len(self._site.devices)):
                    if last_words:
                        await together(client.lost(), last_words)
                    await client.close(with_will=self._publisher.wants_will)
        finally:
            client.drop()

    def _note(self, fault: Fault) -> None:
        self.status.reason = str(fault)
        self._fault = Cause(f"{self.status.url}: {fault}", fault.cure)
        self._site.problems.report(self.status.name, "connection", *self._fault)
        self._publisher.on_disconnect()
