"""What can happen to a site. Each trouble ends by itself; a habit lasts for the whole history."""

import asyncio
import contextlib

from gateway.simulator import FAULT_KINDS
from gateway.wire.framing import Framing


async def _while(world, text, shortest=3, longest=40):
    seconds = world.chance.uniform(shortest, longest)
    world.tell(f"{text}, for {seconds:.0f} s")
    await asyncio.sleep(seconds)


@contextlib.contextmanager
def answering(well, change):
    """`change(pdu, answer)` gives the reply, until the block ends."""
    answer, active = well.answers, [True]
    well.answers = lambda pdu: change(pdu, answer) if active else answer(pdu)
    try:
        yield
    finally:
        active.clear()


async def line_faults(world):
    wire, kinds = (
        world.chance.choice(world.wires),
        world.chance.sample(FAULT_KINDS, world.chance.randint(1, 4)),
    )
    for kind in kinds:
        setattr(wire.faults, kind, world.chance.choice((0.05, 0.2, 0.5)) / (10 if kind == "babble" else 1))
    await _while(world, f"{wire.name} has {kinds}")
    wire.faults.clear()


async def old_replies(world):
    wire = world.chance.choice(world.wires)
    wire.faults.replay = 0.3
    await _while(world, f"{wire.name} sends old replies first")
    wire.faults.replay = 0


async def link_stalls(world):
    wire = world.chance.choice(world.wires)
    wire.stall()
    await _while(world, f"{wire.name} holds what is sent", 2, 20)
    wire.resume()


async def link_drops_out(world):
    wire = world.chance.choice(world.wires)
    wire.reachable = False
    wire.hang_up()
    await _while(world, f"{wire.name} cannot be reached", 1)
    wire.reachable = True


async def meter_is_away(world):
    well = world.chance.choice(world.wells)
    with answering(well, lambda pdu, answer: None):
        await _while(world, f"{well.name} is silent")


async def meter_gives_exceptions(world):
    well, code = world.chance.choice(world.wells), world.chance.choice((4, 6, 11))
    with answering(well, lambda pdu, answer: bytes([pdu[0] | 0x80, code])):
        await _while(world, f"{well.name} gives exception {code}", 10, 80)


async def meter_restarts(world):
    def zeros(pdu, answer):
        if pdu[0] > 4 or int.from_bytes(pdu[1:3]) < 40:  # It takes no write, and its event queue is not up.
            return None
        reply = answer(pdu)
        return reply if reply is None or reply[0] > 4 else reply[:2] + bytes(reply[1])

    if wells := [well for well in world.wells if well.has_checks]:
        well = world.chance.choice(wells)
        with answering(well, zeros):
            await _while(world, f"{well.name} reads zero everywhere", 4, 12)


async def wrong_confirmations(world):
    def shifted(pdu, answer):
        reply = answer(pdu)
        return reply[:2] + bytes([reply[2] ^ 1]) + reply[3:] if reply and reply[0] in (6, 16) else reply

    well = world.chance.choice(world.wells)
    with answering(well, shifted):
        await _while(world, f"{well.name} confirms other addresses")


async def meters_trade_addresses(world):
    """It takes longer than a poll, or the gateway is off. The gateway has met both, or has their ids."""
    async with world.turn:
        known = [w for w in world.wells if w.has_id and ("meter_id" in w.device or world.state(w).polls)]
        pairs = [(a, b) for a in known for b in known if a.number < b.number and a.wire is b.wire]
        if not pairs or world.now < 5:
            return
        pair = world.chance.choice(pairs)
        for step in ("traded", "put right"):
            if gateway_off := world.chance.random() < 0.5:
                await world.stop()
            with answering(pair[0], lambda *_: None), answering(pair[1], lambda *_: None):
                await asyncio.sleep(32)
                pair[0].meter.address, pair[1].meter.address = pair[1].meter.address, pair[0].meter.address
            if gateway_off:
                await world.start()
            await _while(world, f"addresses of {pair[0].name} and {pair[1].name} {step}", 10, 25)


async def restart(world):
    async with world.turn:
        await world.stop()
        await _while(world, "the gateway is off", 32, 60)  # For longer than a reply can be late.
        await world.start()


async def reload(world):
    async with world.turn:
        well = world.chance.choice(world.wells)
        well.device["poll"] = world.chance.choice((2, 4, 6))
        world.tell(f"reload, for {well.name}")
        await world.reload()


async def meters_log_events(world):
    for well in world.wells:
        for _ in range(world.chance.randint(1, 15) * ("events" in well.device["archives"])):
            well.meter.log_event(new=len(well.meter.logged("events")))


def converter_closes(world):
    wire = world.chance.choice(world.wires)
    wire.closes_after = world.chance.randint(1, 5)
    world.tell(f"{wire.name} closes after every {wire.closes_after} replies")


def converter_cuts_replies(world):
    """Long enough for one of each record. A queue's batch of events cannot be asked for in pieces."""
    wire = world.chance.choice(world.wires)
    if any("enron" in w.model and "events" in w.device["archives"] and w.wire is wire for w in world.wells):
        return
    wire.faults.cut_at = 110 if wire.framing is Framing.RTU else 220
    world.tell(f"{wire.name} cuts replies off")


def meter_ignores_a_register(world):
    well = world.chance.choice(world.wells)
    if len(well.watched) < 3 or well.device["rp16"] or not well.has_checks:
        return
    name = world.chance.choice([name for name in well.watched if name != "orifice_diameter"])
    address = well.meter.profile.points[name].register + well.meter.profile.dialect.address_offset
    answer = well.answers

    def ignoring(pdu):
        first, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:5])
        return None if pdu[0] in (3, 4) and first <= address < first + count <= first + 125 else answer(pdu)

    well.answers = ignoring
    well.lost_points.add(name)
    world.tell(f"{well.name} ignores reads of {name}")


def meter_ignores_other_functions(world):
    well = world.chance.choice(world.wells)
    if not well.has_checks:
        answer = well.answers
        well.answers = lambda pdu: answer(pdu) if pdu[0] in (3, 6, 16) else None
        world.tell(f"{well.name} ignores functions that it lacks")
