"""PLCs that write a setting, now and then or without pause, and the promise of no unasked write."""

import asyncio
import itertools
import struct

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.responder import Responder
from tests.site.wells import SETTING
from tests.site.world import Feature

_LISTENER = ModbusSettings(writes=True, allow=["127.0.0.1"])
_ACKNOWLEDGEMENT = bytes.fromhex("050020ff00")


class Plcs(Feature):
    def __init__(self, world):
        super().__init__(world)
        self._wells = [well for well in world.wells if well.writable]
        self._pause = world.chance.choice((None, 15, 15, 4, 4, 4, 4, 0))
        self._values = itertools.count(1)
        self._orders = {}
        """By value: the well, and when the PLC had its answer."""
        self._confirmed = set()
        self._works = set()
        for well in self._wells if self._pause == 0 else ():
            well.may_lose.add("events")  # Each write is an event, and they overflow the meter's log.
        world.tell(f"PLCs write every {self._pause} s")

    async def run(self):
        if self._pause is not None:
            await asyncio.gather(*map(self._keep_writing, self._wells))

    async def _keep_writing(self, well):
        await asyncio.sleep(20 if self._pause == 0 else 0)
        while self.world.troubled and (self._pause or self.world.now < 80):
            confirmed = await self._write(well)
            await asyncio.sleep(self.world.chance.uniform(0, 2 * self._pause) + (0 if confirmed else 0.5))

    async def _write(self, well):
        if (gateway := self.world.gateway) is None:
            return False
        value = 1 + next(self._values) / 1024
        address = 7001 + 2 * (well.meter.profile.points[SETTING].register - 7001)
        request = struct.pack(">BBHHBf", well.number, 16, address, 2, 4, value)
        self._orders[value] = well, float("inf")
        reply = Responder(_LISTENER, gateway.state, gateway.writes).answer(
            request, self.world.now, "127.0.0.1"
        )
        reply = reply if isinstance(reply, bytes) else await reply
        self._orders[value] = well, self.world.now
        if reply[3] == 16:
            self._confirmed.add(value)
        return reply[3] == 16

    async def lacking(self):
        for well in self._wells:
            if well not in self._works and await self._write(well):
                self._works.add(well)
        return [f"{well.name} takes no write" for well in self._wells if well not in self._works]

    def findings(self):
        arrived = set()
        for well in self.world.wells:
            for moment, pdu, points in well.writes:
                meant, answered = self._orders.get(points.get(SETTING), (None, 0))
                arrived.add(points.get(SETTING))
                if pdu == _ACKNOWLEDGEMENT:
                    continue
                if meant is not well:
                    yield f"wrong write: {well.name} took {pdu.hex()} at {moment:.1f}, not meant for it"
                elif moment > answered:
                    yield f"late write: {well.name} took it {moment - answered:.1f} s after it was given up"
        for value in self._confirmed - arrived:
            yield f"false confirmation: {self._orders[value][0].name} never took {value}"
