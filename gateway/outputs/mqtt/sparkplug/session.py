"""The node's messages on one connection: births, data, deaths and records, under one sequence number."""

import asyncio
from collections.abc import Callable, Iterable, Mapping

from gateway.outputs.mqtt.client import WINDOW_BYTES, Client, Packet
from gateway.outputs.mqtt.sparkplug.device import Device
from gateway.outputs.mqtt.sparkplug.history import History
from gateway.outputs.mqtt.sparkplug.inbox import REBIRTH
from gateway.outputs.mqtt.sparkplug.metrics import Metric, encode
from gateway.outputs.mqtt.sparkplug.schema import DataType
from gateway.store import Store, StoreError
from gateway.version import __version__

_FIRST_POLLS = 10.0
"""Seconds for which data waits for meters that have yet to be polled, so that their births come first."""
_STORE_PAUSE = 5.0


def bd_seq_metric(number: int) -> Metric:
    return Metric("bdSeq", DataType.INT64, number)


class Session:
    def __init__(
        self,
        client: Client,
        topic: Callable[..., str],
        bd_seq: int,
        devices: Mapping[str, Device],
        store: Store,
    ) -> None:
        self._client = client
        self._topic = topic
        self._bd_seq = bd_seq
        self._devices = devices
        self._store = store
        self._history = self._new_history()
        self._born: dict[str, Device] = {}
        self._due: dict[Device, None] = {}
        self._seq = 0
        self._unconfirmed = 0
        self._rebirth = True
        self._records_due = False
        self._holding = True
        self._wake = asyncio.Event()

    def call(self, device: Device) -> None:
        """It may have something to say, or have left the site."""
        self._due[device] = None
        self._wake.set()

    def ask_rebirth(self) -> None:
        self._rebirth = True
        self._wake.set()

    def note_records(self, *_: object) -> None:
        self._records_due = True
        self._wake.set()

    async def run(self) -> None:
        """The only sender, so the sequence numbers go out in order."""
        asyncio.get_running_loop().call_later(_FIRST_POLLS, self._stop_holding)
        while True:
            self._wake.clear()
            if self._holding and not any(device.awaited for device in self._devices.values()):
                self._stop_holding()
            if self._rebirth:
                await self._births()
                continue
            await self._report_due()
            if self._records_due and not self._holding:
                await self._send_records()
            await self._wake.wait()

    def _stop_holding(self) -> None:
        self._holding = False
        for device in self._devices.values():
            self.call(device)

    def _new_history(self) -> History:
        return History(self._store, f"records sent to {self._topic('DDATA')}")

    async def _births(self) -> None:
        self._rebirth, self._seq, self._born, self._history = False, 0, {}, self._new_history()
        for device in self._devices.values():
            device.born = False
        node = [
            bd_seq_metric(self._bd_seq),
            Metric(REBIRTH, DataType.BOOLEAN, False, description="Set to true to have the births sent again"),
            Metric("Properties/Software", DataType.STRING, f"Wellgate {__version__}"),
        ]
        await self._publish("NBIRTH", node)
        for device in list(self._devices.values()):
            await self._certify(device)

    async def _report_due(self) -> None:
        due, self._due = self._due, {}
        for device in due:
            await self._certify(device)
        for device in due:
            if device.outgrown:  # A host may keep to the metrics of the session's first birth.
                self.ask_rebirth()
            if self._may_send(device) and (metrics := device.data()):
                await self._publish("DDATA", metrics, device.name)

    async def _certify(self, device: Device) -> None:
        """Send its death or its birth, if either is due."""
        former = self._born.get(device.name)
        if former and not (former.alive and self._devices.get(former.name) is former):
            former.born = False
            del self._born[former.name]
            await self._publish("DDEATH", (), former.name)
        if device.alive and not device.born and self._devices.get(device.name) is device:
            self._born[device.name] = device
            await self._publish("DBIRTH", device.birth(), device.name)
            self.note_records()

    def _may_send(self, device: Device) -> bool:
        return device.born and device.alive and not (self._rebirth or self._holding)

    async def _send_records(self) -> None:
        """One batch. The records of a meter that is dead wait for its next birth."""
        self._records_due, history = False, self._history
        devices = {name: device for name, device in self._born.items() if device.state.device.archives}
        try:
            batch = await history.next(devices) if devices else []
        except StoreError:
            asyncio.get_running_loop().call_later(_STORE_PAUSE, self.note_records)
            return
        for change, record in batch:
            if self._rebirth:
                return
            device = devices.get(record.device)
            if device and history.is_new(change, record) and (metrics := device.history(record)):
                await self._publish("DDATA", metrics, device.name)
                history.sent(change, record)
        if batch:
            history.passed(batch[-1][0], devices)
            await self._confirm()
            await history.save()
            self.note_records()

    async def _publish(self, verb: str, metrics: Iterable[Metric], *device: str) -> None:
        packet = Packet(self._topic(verb, *device), encode(metrics, self._seq), qos=0)
        self._seq = (self._seq + 1) % 256
        await self._client.send(packet)
        self._unconfirmed += len(packet.payload)
        if self._unconfirmed > WINDOW_BYTES:  # More would only wait in the kernel, and age.
            await self._confirm()

    async def _confirm(self) -> None:
        """A broker takes a client's packets in order, so its answer to one vouches for those before."""
        if self._unconfirmed:
            await self._client.listen(self._topic("NCMD"))
            self._unconfirmed = 0
