"""A broker with a cloud's limits, which loses acknowledgements and goes away; and what it must end with."""

import asyncio

from gateway.outputs.mqtt.packets import Limits
from gateway.store import StoreError
from tests.outputs.mqtt.clouds import sparks
from tests.site.world import Feature
from tests.support.broker_limits import DISCARD, SWALLOW, BrokerLimits
from tests.support.memory_broker import URL, MemoryBroker

SHARE = 0.25
"""Of the histories."""
_LOOK_EVERY, _PATIENCE = 15, 90


class Cloud(Feature):
    def __init__(self, world):
        super().__init__(world)
        chance, self._broker, self._silent = world.chance, None, []
        if chance.random() > SHARE:
            return
        limits = BrokerLimits(
            rate=100,
            retained_each_second=chance.choice((None, DISCARD, SWALLOW)),
            size=chance.choice((None, 128 * 1024)),
            seed=chance.random(),
        )
        declares = chance.choice(
            (Limits(), Limits(unacknowledged=8), Limits(retain=False), Limits(packet_size=8192))
        )
        self._broker = MemoryBroker(limits, declares, chance.choice((0.01, 0.1, 0.7))).__enter__()
        asyncio.current_task().add_done_callback(self._broker.__exit__)
        keys = {"url": URL} | chance.choice(({}, {}, {"interval": 20}, {"mb_per_month": 20}))
        world.document["mqtt"] = keys
        self._sparkplug = declares.packet_size is None and chance.random() < 0.4
        if self._sparkplug:
            world.document["sparkplug"] = keys | {"group": "g"}
        world.tell(
            f"a broker with size {limits.size}, {limits.retained_each_second} and {declares}, for {keys}"
        )

    async def run(self):
        if self._broker:
            await asyncio.gather(self._make_trouble(), self._watch_for_silence())

    async def _make_trouble(self):
        broker, chance = self._broker, self.world.chance
        while self.world.troubled:
            trouble = chance.choice(("loses acknowledgements",) * 3 + ("is cut off", "hangs up", "is down"))
            self.world.tell(f"the broker {trouble}")
            broker.limits.lose = chance.choice((0.02, 0.2)) * (trouble == "loses acknowledgements")
            broker.up = trouble != "is down"
            if trouble == "is cut off":
                broker.cut()
            elif trouble != "loses acknowledgements":
                broker.reset()
            await asyncio.sleep(chance.uniform(5, 25))
            broker.limits.lose, broker.up = 0, True
            await asyncio.sleep(chance.uniform(0, 40))

    async def _watch_for_silence(self):
        """A stored record reaches the broker, or those before it do, or a problem names the output."""
        waited, before, taken = 0, set(), 0
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            missing = await self._stored() - self._delivered()
            gateway = self.world.gateway
            told = gateway is None or gateway.state.problems.of("mqtt")
            earlier, taken = taken, len(self._delivered()) + len(self._broker.on("/writes"))
            stuck = missing & before and taken == earlier
            waited, before = (waited + _LOOK_EVERY) * bool(stuck and not told), missing
            if waited > _PATIENCE:
                self._silent.append(
                    f"silent failure: {min(missing)} is not delivered, at {self.world.now:.0f}"
                )

    async def _stored(self, wanted=lambda record: True):
        def look(reader):
            logs = ((well.name, archive) for well in self.world.wells for archive in well.device["archives"])
            records = (record for log in logs for record in reader.newest(*log, 10_000))
            return {record.id for record in records if record.closed and wanted(record)}

        try:
            return await self.world.gateway.state.store.read(look) if self.world.gateway else set()
        except StoreError:
            return set()

    def _delivered(self):
        bodies = (
            body for archive in ("hourly", "daily", "events") for body in self._broker.on(f"/{archive}")
        )
        return {body["id"] for body in bodies if body["closed"]}

    async def lacking(self):
        if not self._broker:
            return []
        lacking = [f"the broker lacks {id_}" for id_ in await self._stored() - self._delivered()]
        for topic in ("pad", *(well.name for well in self.world.wells)):
            if not [{"online": False}, *self._broker.on(f"{topic}/status")][-1]["online"]:
                lacking.append(f"the broker has {topic} offline")
        # Under a data plan a meter that comes back waits for its next birth, and its records with it.
        if self._sparkplug and "mb_per_month" not in self.world.document["sparkplug"]:
            metrics = (metric for each in sparks(self._broker, "DDATA") for metric in each.payload.metrics)
            sent = {metric.string_value for metric in metrics if metric.name.endswith("/id")}
            lacking += [f"Sparkplug lacks {id_}" for id_ in await self._stored(lambda r: not r.flag) - sent]
        return lacking

    def findings(self):
        return self._silent[:1]
