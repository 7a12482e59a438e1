"""Records flattened into registers: the daily, event and hourly slots of the map, newest first.

They are filled from the store, so they are there after a restart and while the meter is down.
"""

import asyncio
import contextlib
import math
import struct

from gateway.outputs.modbus.regions import View, part
from gateway.register_map import CALENDAR, SLOT_FIELDS, SLOTS
from gateway.runtime.tasks import Tasks
from gateway.state.live import DeviceState
from gateway.state.site import SiteState
from gateway.store import Progress, Reader, StoreError
from gateway.store.records import Record
from gateway.wire.errors import Code, Refused

_FIRST_FILL = 0.25
"""Seconds that the listeners wait for the slots at start-up. Those not yet filled give exception 11."""
_RETRY = 2.0
_CODES = {"float": "f", "u32": "I", "u16": "H"}


_PACKERS = {
    name: struct.Struct(">" + "".join(_CODES[f.type] for f in each)) for name, each in SLOT_FIELDS.items()
}


def flatten(record: Record) -> bytes:
    """One slot, high word first. A flagged record has no time, so that a PLC does not file it under one."""
    known: dict[str, object] = {**record.fields, "sequence": record.sequence}
    if record.time is not None and not record.flag:
        known["time"] = record.time
    if record.local_time:
        known |= zip(CALENDAR, record.local_time.timetuple(), strict=False)
    if day := record.gas_day:
        known["gas_day"] = day.year * 10000 + day.month * 100 + day.day
    lacking = 0 if record.fields else None
    return _PACKERS[record.archive].pack(
        *(
            _fit(next((known[name] for name in field.names if name in known), lacking), field.type)
            for field in SLOT_FIELDS[record.archive]
        )
    )


def _fit(value: object, type_: str) -> float:
    """What is no number becomes NaN in a float, where zero would pass for a reading."""
    if not isinstance(value, int | float):
        return math.nan if type_ == "float" else 0
    if type_ == "float":
        return value
    return int(value) if 0 <= value < (1 << 16 if type_ == "u16" else 1 << 32) else 0


class Slots:
    """One archive's region of a unit's map."""

    def __init__(self, state: DeviceState, archive: str) -> None:
        self.addresses = SLOTS[archive].addresses
        self._state = state
        self._archive = archive
        self._wide = [2 * field.offset for field in SLOT_FIELDS[archive] if field.type != "u16"]

    def read(self, wanted: range, view: View) -> bytes:
        image = self._state.slots.get(self._archive)
        if image is None and self._archive in self._state.device.archives:
            raise Refused(Code.NO_RESPONSE)
        size, base = SLOTS[self._archive].size, self.addresses.start
        first, last = (wanted[0] - base) // size, (wanted[-1] - base) // size
        data = bytearray((image or b"")[2 * size * first : 2 * size * (last + 1)])
        for slot in range(0, len(data), 2 * size):
            for at in self._wide:
                data[slot + at : slot + at + 4] = view.order.arrange(bytes(data[slot + at : slot + at + 4]))
        return part(bytes(data), base + size * first, wanted).ljust(2 * len(wanted), b"\0")


class SlotFiller:
    """Keeps each device's slots as the store has them. A backfill shows only once it has caught up:
    until then the first slot would hold an old record, where a PLC expects the newest."""

    def __init__(self, site: SiteState) -> None:
        self._site = site
        self._tasks = Tasks("record slots", site.problems)
        self._due = {(d.name, archive): None for d in site.site.devices for archive in d.archives}
        self._tops: dict[tuple[str, str], str | None] = {}
        self._revised: set[tuple[str, str]] = set()
        self._wake = asyncio.Event()
        self._filled = asyncio.Event()

    async def start(self) -> None:
        self._unwatch = self._site.store.watch(self._note)
        self._tasks.start("filling", self._keep_filled)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_FILL):
                await self._filled.wait()

    async def stop(self) -> None:
        self._unwatch()
        await self._tasks.stop()

    def _note(self, progress: Progress) -> None:
        key = progress.device, progress.archive
        if progress.revises:
            self._revised.add(key)
        if progress.caught_up or progress.revises:
            self._due[key] = None
            self._wake.set()

    async def _keep_filled(self) -> None:
        while True:
            self._wake.clear()
            while self._due:
                key = next(iter(self._due))
                del self._due[key]
                try:
                    await self._fill(*key)
                except StoreError:
                    self._due[key] = None
                    await asyncio.sleep(_RETRY)
            self._filled.set()
            await self._wake.wait()

    async def _fill(self, device: str, archive: str) -> None:
        state, slots = self._site.devices[device], SLOTS[archive]
        top, old = self._tops.pop((device, archive), None), state.slots.get(archive, b"")
        if (device, archive) in self._revised:
            self._revised.remove((device, archive))
            top = None

        def build(reader: Reader) -> tuple[str | None, bytes]:
            """Records below the one that was on top have not changed, so their slots only move down."""
            newest, image = None, bytearray()
            for record in reader.caught_up(device, archive, slots.count):
                newest = newest or record.id
                image += flatten(record)
                if record.id == top:
                    image += old[2 * slots.size :]
                    break
            return newest, bytes(image[: 2 * len(slots.addresses)])

        self._tops[device, archive], state.slots[archive] = await self._site.store.read(build)
        state.touch()
