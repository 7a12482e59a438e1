"""The gateway owns a meter's event queue, and each host has a queue of its own in the store.

A host's reads and acknowledgements never reach the meter. It is given the same events, and any that have
come since, until it acknowledges them. Wherever the meter counts its events, the host sees its own count.
"""

import asyncio
import contextlib
from functools import partial

from gateway.config.site import Device
from gateway.field.archives.cursor import Cursor
from gateway.field.sharing.call import Call
from gateway.field.sharing.registers import Registers
from gateway.profiles import values
from gateway.profiles.records import Codec
from gateway.runtime.deadlines import Cause, Deadline
from gateway.runtime.lapsing import LapsingProblems
from gateway.state.site import SiteState
from gateway.store import Progress, Reader, StoreError
from gateway.store.host_events import HostQueue, Waiting
from gateway.store.records import Record
from gateway.wire import functions
from gateway.wire.requests import READ_STATUS, is_exception

_SECOND_COUNT = "events_unacknowledged"
"""A point of this name counts the waiting events too."""
_STATUS_BIT = "unacknowledged_alarms"
_LONGEST_DATA = 250
_MODULUS = 0x10000
_COLLECTED_WITHIN = 26 * 3600.0
"""Some hosts collect once a day."""


async def open_queues(host: str, site: SiteState, problems: LapsingProblems) -> None:
    """A host that is new to the site gets the events that still wait in a meter, stored already or not."""
    store = site.store
    with contextlib.suppress(StoreError):  # It has been reported, and collecting has stopped.
        for device in (device for device in site.site.devices if host in device.event_hosts):
            if device.served_hosts:
                if events := await store.read(partial(_still_in_meter, device)):
                    await store.change_host_queue(
                        host, device.name, partial(HostQueue.catch_up, events=events)
                    )
            elif left := (await store.read(partial(_waiting, host, device.name))).events:
                text = (
                    f"{left} events of {device.name} were kept for it, and it now reads the meter's own queue"
                )
                cure = "if it needs them, set acknowledge_events = true again until it has collected them"
                problems.report(f"events left of {device.name}", text, cure)


def _waiting(host: str, device: str, reader: Reader) -> Waiting:
    return reader.host_queue(host, device).waiting()


def _still_in_meter(device: Device, reader: Reader) -> list[Record]:
    queue = Cursor.load(reader.cursor(device.name, "events")).queue
    return [] if queue.confirmed else reader.newest(device.name, "events", len(queue.stored))[::-1]


class ServedEvents:
    def __init__(self, device: Device, registers: Registers, site: SiteState) -> None:
        assert device.event_queue
        self._device = device
        self._registers = registers
        self._site = site
        self._store = site.store
        self._log = log = device.event_queue
        self._batch = min(log.batch, _LONGEST_DATA // max(Codec(device.profile, "events", log).sizes))
        points = device.profile.points.values()
        labels = (label for point in points if point.type == "status" for label in point.labels)
        self._status_bit = sum(label.mask or 0 for label in labels if label.name == _STATUS_BIT)
        self._states = {name: site.hosts[name] for name in device.served_hosts}
        cause = Cause(
            "it neither reads nor acknowledges them", "have it collect events; they are kept for it"
        )
        work = f"has left the events of {device.name} waiting"
        self._deadlines = {
            name: Deadline(
                site.problems,
                state.host.subject,
                f"events of {device.name}",
                work,
                _COLLECTED_WITHIN,
                lambda: cause,
            )
            for name, state in self._states.items()
        }

    async def watch(self) -> None:
        """A job: keep each host's count for the status page, and notice one that never collects."""
        stored = asyncio.Event()

        def note(progress: Progress) -> None:
            if progress.device == self._device.name and progress.hosts and progress.entries:
                stored.set()

        stop_watching = self._store.watch(note)
        try:
            while True:
                for host in self._states:
                    with contextlib.suppress(StoreError):
                        await self._recount(host)
                await stored.wait()
                stored.clear()
        finally:
            stop_watching()
            for host, state in self._states.items():
                state.events_waiting.pop(self._device.name, None)
                self._deadlines[host].done()
                self._deadlines[host].close()

    async def read(self, call: Call) -> None:
        """Raises StoreError."""
        host, device = call.host.name, self._device.name

        def look(reader: Reader) -> tuple[int, list[bytes]]:
            queue = reader.host_queue(host, device)
            return queue.waiting().given, queue.oldest(self._batch)

        given, events = await self._store.read(look)
        await self._give(host, given, len(events))
        data = b"".join(events)
        try:
            await call.answer(bytes([call.pdu[0], len(data)]) + data)
        finally:
            if not call.answered:
                await self._give(host, len(events), given)

    async def acknowledge(self, call: Call, on: bool) -> None:
        """Writing 0 acknowledges nothing. Raises StoreError."""
        host, device = call.host.name, self._device.name
        if on and (await self._store.read(partial(_waiting, host, device))).given:
            call.require_wanted()
            await self._store.change_host_queue(host, device, HostQueue.acknowledge)
            self._deadlines[host].done()
            await self._recount(host)
        await call.answer(call.pdu)

    async def with_own_count(self, call: Call, reply: bytes) -> bytes:
        """A meter's reply, with the host's count of events wherever the meter gave its own."""
        if is_exception(reply):
            return reply
        if reply[0] == READ_STATUS and self._status_bit:
            waiting = (await self._counts(call.host.name))[self._log.position_point]
            return bytes([READ_STATUS, reply[1] | (self._status_bit if waiting else 0)])
        span, log = functions.span(call.pdu), self._log
        if not span or reply[0] != self._device.dialect.read_function:
            return reply
        names = (log.position_point, _SECOND_COUNT, log.logged_point, log.read_point, log.acknowledged_point)
        places = [each for each in self._registers.places(span, len(reply) - 2) if each[0].name in names]
        counts = await self._counts(call.host.name) if places else {}
        data = bytearray(reply[2:])
        for point, place in places:
            most = 2 ** (8 * point.size - (point.type == "i16")) - 1
            data[place] = self._device.addressing.to_wire(
                point, values.encode(point, min(most, counts[point.name]))
            )
        return reply[:2] + data

    async def _counts(self, host: str) -> dict[str | None, int]:
        """By point. The sequence numbers are the meter's own, as far as its events have been stored."""
        device, log = self._device.name, self._log
        (waiting, given), state = await self._store.read(
            lambda reader: (reader.host_queue(host, device).waiting(), reader.cursor(device, "events"))
        )
        cursor = Cursor.load(state)
        counted = cursor.anchor.sequence if cursor.anchor else 0
        newest = counted if cursor.queue.gone is None else cursor.queue.gone + cursor.queue.accounted
        return {
            log.logged_point: newest % _MODULUS,
            log.read_point: (newest - waiting + given) % _MODULUS,
            log.acknowledged_point: (newest - waiting) % _MODULUS,
            log.position_point: waiting,
            _SECOND_COUNT: waiting,
        }

    async def _give(self, host: str, before: int, count: int) -> None:
        if count != before:
            await self._store.change_host_queue(host, self._device.name, lambda queue: queue.give(count))

    async def _recount(self, host: str) -> None:
        device = self._device.name
        waiting = await self._store.read(partial(_waiting, host, device))
        self._states[host].events_waiting[device] = waiting.events
        if waiting.events:
            self._deadlines[host].start()
