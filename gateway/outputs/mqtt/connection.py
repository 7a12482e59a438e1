"""Staying connected: the list of brokers, the protocol version, the pauses, and what the user is told.

What is said on a connection is up to a Publisher: the JSON output or the Sparkplug one.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Collection, Coroutine
from typing import Any, Protocol

from gateway.config.brokers import BrokerSettings, BrokerUrl
from gateway.outputs.mqtt.client import Client, Packet
from gateway.outputs.mqtt.faults import Closed, Fault, NextBroker, Rejected, Silent
from gateway.outputs.mqtt.refusals import Refusals
from gateway.profiles.points import Point
from gateway.runtime.backoff import Backoff
from gateway.runtime.tasks import Tasks
from gateway.state.brokers import BrokerState
from gateway.state.live import DeviceState
from gateway.state.site import SiteState

log = logging.getLogger("wellgate")

_FIRST_PAUSE = 0.5
_STEADY = 10.0
"""Seconds that a connection must last to count as having worked."""
_FAREWELL = 2.0
_PATIENCE = 1.0


class Publisher(Protocol):
    wants_will: bool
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
        self._refusals = Refusals(self.status, site.problems)

    def start(self) -> None:
        self._publisher.arrange()
        self._hooks.callback(self._site.subscribe(self._publisher.on_values))
        self._hooks.callback(self._site.watch_devices(self._publisher.arrange))
        self._site.brokers[self.status.name] = self.status
        self.tasks.start("connection", self._keep)

    async def stop(self) -> None:
        self._hooks.close()
        await self.tasks.stop()
        del self._site.brokers[self.status.name]
        self._site.problems.forget(self.status.name)

    async def _keep(self) -> None:
        loop, urls = asyncio.get_running_loop(), self._settings.url
        # The spread keeps a fleet from returning to a restarted broker all at once.
        backoff, index = Backoff(_FIRST_PAUSE, self._settings.retry, spread=0.3), 0
        while True:
            self.status.url, began = str(urls[index]), None
            try:
                client = await self._connect(urls[index])
                began = loop.time()
                await self._use(client)
            except Fault as fault:
                self._note(fault)
                index = (index + 1) % len(urls)
                if began is not None and loop.time() - began > _STEADY:
                    backoff.reset()
                    index = index if isinstance(fault, NextBroker) else 0
            if index == 0:
                await backoff.wait()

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
        will = await self._publisher.will(self._spent)
        client = Client(self._settings, url, self._identifier, will, version_5, self._refusals)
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
        client = Client(anonymous, url, f"{self._identifier}-probe", None, True, self._refusals)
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
                async with asyncio.timeout(_FAREWELL):
                    if last_words:
                        await together(client.lost(), last_words)
                    await client.close(with_will=self._publisher.wants_will)
        finally:
            client.drop()

    def _note(self, fault: Fault) -> None:
        self.status.reason = str(fault)
        self._site.problems.report(self.status.name, "connection", f"{self.status.url}: {fault}", fault.cure)
        self._publisher.on_disconnect()
