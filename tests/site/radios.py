"""A Totalflow behind a sleeping radio, whose rp16 a technician changes. Its broadcasts must follow."""

import asyncio

from gateway.wire.framing import Framing
from tests.site.wire import Wire
from tests.site.world import Feature
from tests.support.rig import meter


class Radio(Feature):
    """The meter stands on a line of its own, and is only there to be woken."""

    def __init__(self, world):
        super().__init__(world)
        self._wrong = []
        self._device = None
        if world.chance.random() < 0.05:
            self._wire = Wire("radio", "socket://127.0.0.1:4100", Framing.RTU, 0)
            world.other_wires.append(self._wire)
            world.document["line"].append({"name": "radio", "port": self._wire.port, "duty_cycle": 0.5})
            self._device = {"name": "far", "line": "radio", "profile": "totalflow-6400", "address": 9}
            self._device |= {"radio_group": 1, "poll": 20, "points": ["static_pressure"], "archives": []}
            world.document["device"].append(self._device)
            self._set(64)

    def _set(self, rp16):
        self._device["rp16"] = rp16
        simulated = meter(address=9, rp16=rp16)
        simulated.set("radio_group", 1)
        simulated.set("duty_cycle", 0)
        hear, selection = simulated.hear_broadcast, 3070 if rp16 else 3071

        def hear_and_judge(pdu):
            if int.from_bytes(pdu[1:3]) != selection:
                self._wrong.append(f"wrong write: a broadcast to {int.from_bytes(pdu[1:3])}, not {selection}")
            hear(pdu)

        simulated.hear_broadcast = hear_and_judge
        self._wire.line.meters[:] = [simulated]

    async def run(self):
        if self._device:
            await asyncio.sleep(self.world.chance.uniform(10, 50))
            async with self.world.turn:
                self.world.tell("rp16 of the radio's meter goes from 64 to 0")
                self._set(0)
                await self.world.reload()

    def findings(self):
        return self._wrong[:1]
