"""The node's messages on one connection: births, data, deaths and records, under one sequence number."""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from gateway.outputs.mqtt.client import WINDOW_BYTES, Client
from gateway.outputs.mqtt.faults import Fault
from gateway.outputs.mqtt.packers import kind_by_age
from gateway.outputs.mqtt.packets import Kind, Packet
from gateway.outputs.mqtt.plan import DataPlan
from gateway.outputs.mqtt.sparkplug.aliases import Aliases
from gateway.outputs.mqtt.sparkplug.device import Device
from gateway.outputs.mqtt.sparkplug.history import History
from gateway.outputs.mqtt.sparkplug.inbox import REBIRTH
from gateway.outputs.mqtt.sparkplug.metrics import Metric, encode
from gateway.outputs.mqtt.sparkplug.schema import DataType
from gateway.runtime.deadlines import Deadline
from gateway.store import Store, StoreError
from gateway.store.records import Record
from gateway.version import __version__

_FIRST_POLLS = 10.0
"""Seconds for which data waits for meters that have yet to be polled, so that their births come first."""
_LOOK_AGAIN = 5.0
"""Seconds between looks at the store, which `wellgate resend` changes from another process."""
_BIRTH_RETRY = 30.0


def bd_seq_metric(number: int) -> Metric:
    return Metric("bdSeq", DataType.INT64, number)


@dataclass(frozen=True, slots=True)
class Node:
    """What lasts from one session to the next."""

    topic: Callable[..., str]
    devices: Mapping[str, Device]
    store: Store
    plan: DataPlan
    aliases: Aliases | None
    before_birth: Callable[[Client, Device], Awaitable[None]]
    values_deadline: Deadline
    records_deadline: Deadline


class Session:
    def __init__(self, client: Client, bd_seq: int, node: Node) -> None:
        self.announced = False
        """Whether an NBIRTH has gone out."""
        self.records_waiting = False
        self._client = client
        self._bd_seq = bd_seq
        self._node = node
        self._loop = asyncio.get_running_loop()
        self._history = self._new_history()
        self._born: dict[str, Device] = {}
        self._not_before: dict[Device, float] = {}
        """When each device may next be born."""
        self._due: dict[Device, None] = {}
        self._batch = deque[tuple[int, Record]]()
        self._batch_devices: list[str] = []
        self._records_at = 0.0
        self._seq = 0
        self._seq_in_doubt = False
        """While a birth or a death may or may not have gone out."""
        self._rebirth = True
        self._holding_until = self._loop.time() + _FIRST_POLLS
        self._wake = asyncio.Event()

    @property
    def values_waiting(self) -> bool:
        return self._rebirth or any(device.waiting for device in self._born.values())

    def call(self, device: Device) -> None:
        """It may have something to say, or have left the site."""
        self._due[device] = None
        self._wake.set()

    def ask_rebirth(self) -> None:
        self._rebirth = True
        self._wake.set()

    def note_records(self, *_: object) -> None:
        self._records_at = 0
        self._wake.set()

    async def run(self) -> None:
        """The only sender, so the sequence numbers go out in order."""
        while True:
            self._wake.clear()
            self._note_time()
            if self._rebirth:
                await self._births()
                continue
            await self._report_due()
            if not self._holding_until and self._next_record() <= self._loop.time() + 1e-3:
                await self._send_record()
            moments = [self._holding_until or self._next_record(), *self._not_before.values()]
            timer = self._loop.call_at(min(moments), self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()

    async def send_last_changes(self) -> None:
        """Before the node's death, once `run` has ended."""
        for device in list(self._born.values()):
            if device.throttle.holding and not self._seq_in_doubt:
                device.throttle.flush()
                await self._send_changes(device)

    async def _report_due(self) -> None:
        due, self._due = self._due, {}
        for device in due:
            await self._certify(device)
        for device in due:
            if device.outgrown:  # A host may keep to the metrics of the session's first birth.
                self.ask_rebirth()
            if device.alive and not self._holding_until:
                await self._send_changes(device)

    def _note_time(self) -> None:
        now, devices = self._loop.time() + 1e-3, self._node.devices.values()
        if self._holding_until and (now >= self._holding_until or not any(each.awaited for each in devices)):
            self._holding_until = 0
            self._due.update(dict.fromkeys(devices))
        for device in [device for device, moment in self._not_before.items() if moment <= now]:
            del self._not_before[device]
            self._due[device] = None

    def _new_history(self) -> History:
        return History(self._node.store, f"records sent to {self._node.topic('DDATA')}")

    # Births and deaths

    async def _births(self) -> None:
        self._rebirth, self._seq, self._born, self._history = False, 0, {}, self._new_history()
        self._batch.clear()
        self._not_before.clear()
        for device in self._node.devices.values():
            device.born = False
        node = [
            bd_seq_metric(self._bd_seq),
            Metric(REBIRTH, DataType.BOOLEAN, False, description="Set to true to have the births sent again"),
            Metric("Properties/Software", DataType.STRING, f"Wellgate {__version__}"),
        ]
        self.announced = True
        if refusal := await self._send_checked(self._packet("NBIRTH", node)):
            self.announced = False
            raise Fault(f"the broker does not take the NBIRTH: {refusal}", "check its access list and limits")
        await self._count()
        self._node.values_deadline.done()
        for device in list(self._node.devices.values()):
            await self._certify(device)

    async def _certify(self, device: Device) -> None:
        """Send its death or its birth, if either is due."""
        former, devices = self._born.get(device.name), self._node.devices
        if former and not (former.alive and devices.get(former.name) is former):
            if self._node.plan.period(Kind.LIVE):  # Its last change may have been held back.
                former.throttle.flush()
                await self._send_changes(former)
            former.born = False
            del self._born[former.name]
            if await self._send_checked(self._packet("DDEATH", (), former.name)) is None:
                await self._count()
        ready = device.alive and device not in self._not_before
        if ready and not device.born and devices.get(device.name) is device:
            await self._send_birth(device)

    async def _send_birth(self, device: Device) -> None:
        await self._node.before_birth(self._client, device)
        metrics, plan = device.birth(), self._node.plan
        if plan.allowance:
            metrics = [replace(metric, description="") for metric in metrics]
        packet = self._packet("DBIRTH", metrics, device.name)
        if await self._send_checked(packet):
            device.born, pause = False, _BIRTH_RETRY
        else:
            # A meter that comes and goes would spend the allowance on births.
            self._born[device.name], pause = (
                device,
                min(plan.affordable(packet.size), plan.stretched(Kind.SLOW)),
            )
            await self._count()
            self.note_records()
        if pause:
            self._not_before[device] = self._loop.time() + pause

    # Data

    async def _send_changes(self, device: Device) -> None:
        if device.born and not self._rebirth and device.waiting:
            kind, metrics = device.data()
            if await self._send_data(device, metrics, kind):
                self._node.values_deadline.done()
            else:
                device.unsent(metrics)

    async def _send_data(self, device: Device, metrics: Sequence[Metric], kind: Kind) -> bool:
        packet = self._packet("DDATA", metrics, device.name, kind=kind)
        if len(metrics) > 1 and packet.size > (self._client.limits.packet_size or math.inf):
            half = len(metrics) // 2
            return all(
                [await self._send_data(device, part, kind) for part in (metrics[:half], metrics[half:])]
            )
        if await (await self._client.send(packet, live=True)):
            return False
        await self._count()
        return True

    def _next_record(self) -> float:
        return self._loop.time() + self._client.stored_pace.delay if self._batch else self._records_at

    async def _send_record(self) -> None:
        """One at a time, with live values between. Those of a dead meter wait for its next birth."""
        history = self._history
        if not self._batch:
            await self._fetch_records()
        while self._batch and not self._rebirth:
            change, record = self._batch[0]
            device = self._born.get(record.device) if record.device in self._batch_devices else None
            metrics = device.history(record) if device and history.is_new(change, record) else None
            if metrics and self._client.stored_pace.delay > 1e-3:
                return
            if device and metrics:
                self._client.stored_pace.take()
                if not await self._send_data(device, metrics, kind_by_age(record.archive, record.time)):
                    self._batch.clear()
                    return
                history.sent(change, record)
                self._node.records_deadline.done()
            elif device is None and record.device in self._batch_devices:
                self._batch_devices.remove(record.device)
            self._batch.popleft()
            if not self._batch:
                history.passed(change, self._batch_devices)
                self._node.records_deadline.done()
                await history.save(self._client.confirm)
                self.note_records()
            if metrics:
                return

    async def _fetch_records(self) -> None:
        self._records_at = self._loop.time() + _LOOK_AGAIN
        self._batch_devices = [name for name, device in self._born.items() if device.state.device.archives]
        try:
            self._batch.extend(await self._history.next(self._batch_devices) if self._batch_devices else ())
            self.records_waiting = bool(self._batch)
        except StoreError:
            self.records_waiting = True

    def _packet(
        self, verb: str, metrics: Sequence[Metric], *device: str, kind: Kind = Kind.ESSENTIAL
    ) -> Packet:
        if aliases := self._node.aliases:
            for metric in (metric for metric in metrics if metric.name != REBIRTH):
                metric.alias = aliases.of("".join(device), metric.name)
        payload = encode(metrics, self._seq, declare=verb != "DDATA")
        return Packet(self._node.topic(verb, *device), payload, qos=0, kind=kind)

    async def _send_checked(self, packet: Packet) -> str | None:
        self._seq_in_doubt = True
        refusal = await self._client.send_checked(packet)
        self._seq_in_doubt = False
        return refusal

    async def _count(self) -> None:
        """A message has gone out. One that could not takes no number, so that `seq` has no hole."""
        self._seq = (self._seq + 1) % 256
        await self._client.confirm(WINDOW_BYTES)  # More would only wait in the kernel, and age.
