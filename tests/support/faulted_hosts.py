"""Hosts that poll through every fault, and keep account of what they were told."""

import asyncio
import random
import struct
from collections import Counter

from gateway.simulator import FAULT_KINDS, Faults
from gateway.wire.framing import Framing
from tests.support.archives import gaps, raws
from tests.support.faulted import CHANGING, LACKING, POINTS, STEADY, Watch, tagged_meter
from tests.support.hosts import Host, read, shared
from tests.support.rig import meter


class EventLog:
    """One meter's events as a host collects them. No two may be equal to the byte."""

    def __init__(self, address):
        self.address = address
        self.events = []
        self.repeated = []
        """Those that came again after an acknowledgement of them was confirmed."""
        self._acknowledged = set()

    async def collect(self, host):
        """One batch. Returns whether the queue was empty."""
        batch = await host.events(self.address)
        if batch:
            self.repeated += self._acknowledged.intersection(batch)
            self.events += [event for event in batch if event not in self.events]
            if await host.acknowledge(self.address) or await host.acknowledge(self.address):
                self._acknowledged.update(batch)
        return batch == []


def wrong_reply(watch, address, register, reply):
    """For a tagged meter. Any meter may say that it is busy."""
    if reply == b"\x83\6":
        return False
    if register == LACKING:
        return reply != b"\x83\2"
    return reply[:2] != b"\3\4" or not watch._is_right(address, register, struct.unpack(">f", reply[2:])[0])


async def faulted_run_with_hosts(folder, seed, framing, chance, count):
    """As `faulted_run`, with two hosts. Returns a tally, and what was wrong.

    Meter 2 is only theirs. The first host owns the events of meter 3, and the gateway those of meter 4.
    """
    enron = "hawk-enron" if framing is Framing.RTU else "totalflow-enron"
    options = {"framing": framing, "seed": seed}
    tagged, unlisted = tagged_meter(1, **options), tagged_meter(2, **options)
    queues = [meter(enron, address, **options) for address in (3, 4)]
    keys = {"points": ["static_pressure"], "poll": 10, "archives": ["events"], "archive_poll": 60}
    devices = [{"points": POINTS, "poll": 2}, keys, keys | {"acknowledge_events": True}]
    faults = Faults(seed=seed, babble_seconds=1.5, **dict.fromkeys(FAULT_KINDS, chance))
    faults.babble /= 20
    hosts = {Host("a"): [EventLog(3), EventLog(4)], Host("b", framing="ascii"): [EventLog(4)]}
    tally, watch, told, dice = Counter(), Watch(), Watch(), random.Random(seed)

    async def poll(host, logs):
        while True:
            for _ in range(8):
                address, register = dice.choice([1, 2]), dice.choice([*CHANGING, *STEADY, LACKING])
                reply = await host.ask(address, read(register))
                tally.update(asked=1, answered=int(reply is not None))
                if reply and wrong_reply(told, address, register, reply):
                    watch.wrong.append((host.table["name"], address, register, reply.hex()))
                await asyncio.sleep(dice.choice([0, 0, 3]))
            for log in logs:
                await log.collect(host)

    meters = [tagged, *queues]
    async with shared(folder, meters, *hosts, also=[unlisted], device=devices, bus={"faults": faults}) as rig:
        rig.gateway.state.subscribe(watch)
        polling = asyncio.gather(*(poll(host, logs) for host, logs in hosts.items()))
        while faults.counts.total() < count and not polling.done():
            await asyncio.sleep(60)
            for simulated in queues * dice.choice([0, 1, 1, 3]):
                simulated.log_event(new=len(simulated.logged("events")))
        faults.clear()
        await asyncio.wait([polling], timeout=300)
        assert not polling.done(), polling.exception()
        polling.cancel()
        await asyncio.gather(polling, return_exceptions=True)

    watch.wrong += _wrong_events(folder, hosts, queues)
    tally["events"] = sum(len(log.events) for logs in hosts.values() for log in logs)
    if told.oldest > 3:
        watch.wrong.append(("a host was given a value that was this old", told.oldest))
    return tally + Counter(faults=faults.counts.total(), values=watch.checked), watch.wrong


def _wrong_events(folder, hosts, queues):
    logged = {simulated.address: simulated.logged("events") for simulated in queues}
    for host, logs in hosts.items():
        yield from ((host.table["name"], "unasked", frame) for frame in host.unasked)
        for log in logs:
            if log.repeated or log.events != logged[log.address]:
                yield host.table["name"], log.address, len(log.events), log.repeated
    for name, events in zip(("m2", "m3"), logged.values(), strict=True):
        if raws(folder, "events", name) != events or gaps(folder, name):
            yield name, len(raws(folder, "events", name)), gaps(folder, name)
