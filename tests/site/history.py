"""One seeded history, from the drawing of its site to the verdict."""

import asyncio
from dataclasses import dataclass

from tests.site import records as record_faults
from tests.site import troubles
from tests.site.cloud import Cloud
from tests.site.hosts import Hosts
from tests.site.oracle import Records, Silence, Values
from tests.site.plc import Plcs
from tests.site.radios import Radio
from tests.site.world import World
from tests.support.virtual import run_virtual

FEATURES = [
    Plcs,
    Silence,
    Radio,
    record_faults.Meanings,
    Cloud,
    Hosts,
]
TROUBLES = [
    troubles.line_faults,
    troubles.line_faults,
    troubles.old_replies,
    troubles.link_stalls,
    troubles.link_drops_out,
    troubles.meter_is_away,
    troubles.meter_gives_exceptions,
    troubles.meter_restarts,
    troubles.wrong_confirmations,
    troubles.meters_trade_addresses,
    troubles.meters_trade_addresses,
    troubles.restart,
    troubles.reload,
    troubles.meters_log_events,
    *record_faults.TROUBLES,
]
HABITS = [
    troubles.converter_closes,
    troubles.converter_cuts_replies,
    troubles.meter_ignores_a_register,
    troubles.meter_ignores_other_functions,
]
RECOVERY = 240
"""Seconds after the last trouble within which everything must work."""
_START = 1_709_650_755.0  # 45 s before an hour ends, so that each meter logs a record in the midst of it all.


@dataclass
class Verdict:
    findings: list
    story: list
    values: int
    records: int
    recovery: float


def run_history(seed, folder):
    return run_virtual(_history(seed, folder), _START)


async def _history(seed, folder):
    loop = asyncio.get_running_loop()
    loop.call_later(3600, loop.stop)  # A history that hangs then fails with a RuntimeError.
    world = World(seed, folder)
    chance = world.chance
    world.story += [f"{well.model} on {well.wire.framing}: {well.device}" for well in world.wells]
    values, records = Values(world), Records(world)
    features = [values, records, *(feature(world) for feature in FEATURES)]
    for habit in HABITS:
        if chance.random() < 0.12:
            habit(world)
    await world.start()
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(feature.run()) for feature in features]
            drawn = [
                (chance.uniform(0, 60), trouble) for trouble in chance.sample(TROUBLES, chance.randint(1, 4))
            ]
            await asyncio.gather(asyncio.sleep(55), *(_later(world, *each) for each in drawn))
            world.troubled, ended = False, world.now
            world.tell("the troubles are over")
            while (lacking := await _lacking(features)) and world.now < ended + RECOVERY:
                await asyncio.sleep(5)
            world.story += [f"problem: {each.subject}: {each.text}" for each in world.gateway.state.problems]
            recovery = world.now - ended
            for task in tasks:
                task.cancel()
    finally:
        await world.stop()
    findings = [f"no recovery: {text}" for text in lacking[:3]]
    findings += [text for feature in features for text in feature.findings()]
    return Verdict(findings, world.story, values.checked, records.checked, recovery)


async def _later(world, seconds, trouble):
    await asyncio.sleep(seconds)
    await trouble(world)


async def _lacking(features):
    return [text for feature in features for text in await feature.lacking()]
