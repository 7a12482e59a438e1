"""An integer group that a PLC defines by writing to 202 onward. The store keeps it; the meter is not told."""

import asyncio
import contextlib
import math
from dataclasses import astuple, replace
from typing import Any

from gateway.config import groups as rules
from gateway.field.groups.sources import Sources
from gateway.field.meter.meter import Meter
from gateway.field.writes.entries import entries, meaning
from gateway.field.writes.write_queue import WriteQueue
from gateway.profiles.groups import Definition
from gateway.state.groups import served_integers
from gateway.state.orders import Order
from gateway.store import Store, StoreError
from gateway.store.journal import Journal
from gateway.store.records import Outcome
from gateway.wire.errors import Code, Refused

_STORE_PAUSE = 5.0


class PlcDefined:
    """Takes a PLC's writes to the group's definition, and restores it at a start."""

    def __init__(self, meter: Meter, journal: Journal, sources: Sources, store: Store) -> None:
        self._meter = meter
        self._journal = journal
        self._sources = sources
        self._store = store
        self._served = meter.state.integer_group
        self._key = f"integer_group/{meter.device.name}"
        self._from_site = served_integers(meter.device).definition
        self._one_at_a_time = asyncio.Lock()

    def attach(self, queue: WriteQueue) -> None:
        queue.define = lambda order: asyncio.shield(self._define(order))
        self._meter.add_job("stored integer group", self._load)

    async def _load(self) -> None:
        while True:
            with contextlib.suppress(StoreError):
                return self._sources.serve(self._restored(await self._store.value(self._key)))
            await asyncio.sleep(_STORE_PAUSE)

    def _restored(self, stored: dict[str, list[Any]] | None) -> Definition:
        """Whoever spoke last wins: a group in the site file that has changed since replaces the PLC's."""
        if stored is None or _from_json(stored["site"]) != self._from_site:
            return self._from_site
        try:
            self._check(definition := _from_json(stored["plc"]))
        except ValueError as error:
            text = f"the integer group that a PLC defined no longer fits the site file: {error}"
            self._meter.problems.report(self._meter.device.subject, "integer group", text, "define it again")
            return self._from_site
        return definition

    async def _define(self, order: Order) -> None:
        async with self._one_at_a_time:
            before, state = self._served.definition, order.state
            held = before.registers()
            writes = [
                replace(write, old=meaning(state, point, held[point]))
                for point, write in zip(order.changes, entries(state, order.who, order.changes), strict=True)
            ]
            try:
                definition = before.changed(order.changes)
                self._check(definition)
                if not self._served.known:
                    raise StoreError("the stored group has not been read yet")
                if definition != before:
                    stored = {"site": astuple(self._from_site), "plc": astuple(definition)}
                    await self._store.set_value(self._key, stored)
            except (ValueError, StoreError) as error:
                await self._journal.deny(writes, str(error))
                code = Code.DEVICE_FAILURE if isinstance(error, StoreError) else Code.ILLEGAL_VALUE
                raise Refused(code, str(error)) from None
            self._sources.serve(definition)
            self._meter.problems.clear(self._meter.device.subject, "integer group")
            # A PLC may send its whole table at each start or scan: what it changes stands for the request.
            changed = [write for write in writes if write.old != write.new]
            await self._journal.note(changed or writes[:1], Outcome.CONFIRMED, "kept in the gateway")

    def _check(self, definition: Definition) -> None:
        device = self._meter.device
        if not all(map(math.isfinite, definition.scales)):
            raise ValueError("a scale must be a finite number")
        for register in definition.sources:
            point = rules.source(register, device.profile)
            if point and not device.addressing.reaches(point.bank, point.register):
                raise ValueError(f"{point.name} has no address with this device's dialect")
        if definition.base and device.integer_group:
            room = rules.Room(device.profile, device.dialect, device.poll_groups)
            if device.float_group:
                room.take_floats(device.float_group)
            room.take_integers(replace(device.integer_group, base=definition.base), plc_defined=True)


def _from_json(stored: list[Any]) -> Definition:
    base, sources, scales = stored
    return Definition(base, tuple(sources), tuple(scales))
