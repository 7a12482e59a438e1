"""A SCADA host that polls one line through the gateway: it reads, collects events, and may not write."""

import asyncio
import itertools
import random

from tests.site.world import Feature
from tests.support.faulted_hosts import EventLog
from tests.support.hosts import Host, read
from tests.support.rig import MemoryLink

_BUSY = 6
_BATCHES = 4
"""Of events, at one visit. PLCs that write without pause log more than one batch between two visits."""
_OLDEST = 35.0
"""A reply may be that of the same request, asked this long before: a steady value looks no different."""


class Hosts(Feature):
    def __init__(self, world):
        super().__init__(world)
        self._chance = chance = random.Random(world.chance.random())
        self._wells, self._logs, self._wrong = [], {}, []
        self._said = {}
        """By address, request and reply: when a meter last gave it."""
        self._reached = set()
        if chance.random() > 0.3:
            return
        wire = chance.choice(world.wires)
        self._host = host = Host(framing=chance.choice(["rtu", "ascii"]), line=wire.name)
        self._pause = chance.choice((0.2, 2, 2, 10))
        self.port = host.table["port"]
        world.other_wires.append(self)
        world.document["host"] = [host.table]
        self._wells = [well for well in world.wells if well.wire is wire]
        for well in self._wells:
            self._overhear(well.meter)
            if "enron" in well.model and "events" in well.device["archives"]:
                well.device["acknowledge_events"] = chance.random() < 0.5
                self._logs[well] = EventLog(well.number)
        owners = {well.name: well.device["acknowledge_events"] for well in self._logs}
        world.tell(f"a host polls {wire.name} every {self._pause} s; the gateway owns the events: {owners}")

    async def connect(self, receiver):
        return MemoryLink(self._host, receiver)

    def _overhear(self, simulated):
        answer = simulated.answer

        def answer_and_note(pdu):
            reply = answer(pdu)
            self._said[simulated.address, pdu, reply] = self.world.now
            return reply

        simulated.answer = answer_and_note

    async def run(self):
        for well in self._logs:
            well.wire.faults.cut_at = None  # A host lets events gather, and no master could get such a batch.
        for well in itertools.cycle(self._wells):
            await self._read(well)
            for _ in range(_BATCHES if well in self._logs else 0):
                if await self._logs[well].collect(self._host):
                    break
            if self._chance.random() < 0.05:  # The PLCs' oracle notices if it reaches a meter.
                await self._host.ask(well.number, "10 1B95 0001 04 40200000")
            await asyncio.sleep(self._chance.uniform(0, 2 * self._pause))

    async def _read(self, well):
        profile = well.meter.profile
        name = self._chance.choice(list(well.watched))
        register = profile.find(well.watched[name]).register + profile.dialect.address_offset
        pdu, asked = read(register, 2, profile.dialect.read_function), self.world.now
        reply = await self._host.ask(well.number, pdu)
        if reply is None or reply == bytes([pdu[0] | 0x80, _BUSY]):
            return
        if self._said.get((well.number, pdu, reply), -_OLDEST - 1) < asked - _OLDEST:
            self._wrong.append(
                f"wrong reply: the host got {reply.hex()} to {pdu.hex()} at {self.world.now:.1f}"
            )
        if not self.world.troubled:
            self._reached.add(well)

    async def lacking(self):
        """The store's own oracle sees to it that the store has all."""

        def behind(reader):
            return [
                f"the host lacks events of {well.name}"
                for well, log in self._logs.items()
                if {record.raw for record in reader.newest(well.name, "events", 10_000)} - set(log.events)
            ]

        unreached = (well for well in self._wells if well not in self._reached)
        lacking = [f"the host cannot reach {well.name}" for well in unreached]
        return lacking + await self.world.gateway.state.store.read(behind)

    def findings(self):
        yield from self._wrong[:3]
        if self._wells and self._host.unasked:
            yield f"late reply: the host got {self._host.unasked[0].hex()} when it awaited none"
        for well, log in self._logs.items():
            logged = dict.fromkeys(well.meter.logged("events"))
            if log.repeated or log.events != [event for event in logged if event in log.events]:
                yield f"wrong events: the host's from {well.name} are doubled, out of order or another's"
