"""What can happen to records: to the store's files, to the clocks, and in meters whose logs mislead."""

import asyncio
import contextlib
import os
import shutil
import sqlite3

from gateway.store import open_reader
from gateway.store.files import STORE_FILE
from tests.site.troubles import _while, answering
from tests.site.world import Feature
from tests.support.disk import disk_full

_YEAR = 365 * 86400


def _collecting(world, archive, models=None):
    wells = [w for w in world.wells if archive in w.device["archives"] and (not models or w.model in models)]
    return world.chance.choice(wells) if wells else None


async def store_is_deleted(world):
    async with world.turn:
        world.tell("the data folder is deleted")
        shutil.rmtree(world.folder / "data")
        await asyncio.sleep(11)  # A gateway that stops at once takes the open file with it.


async def store_is_emptied(world):
    """What the store knew is lost, so only where that is no more than records."""
    if len(world.wells) == 1 and not world.wells[0].writable:
        async with world.turn:
            world.tell("the store is cut to 0 bytes")
            world.wells[0].may_lose.update(world.wells[0].device["archives"])
            os.truncate(world.folder / "data" / STORE_FILE, 0)
            await asyncio.sleep(11)


async def store_cannot_be_written(world):
    async with world.turn:
        with disk_full():
            await _while(world, "the store cannot be written")


async def bit_changes(world):
    async with world.turn:
        with (
            contextlib.closing(sqlite3.connect(world.folder / "data" / STORE_FILE)) as connection,
            connection,
        ):
            rows = connection.execute("SELECT number, CAST(body AS BLOB) FROM entries").fetchall()
            if rows:
                number, body = world.chance.choice(rows)
                body = (int.from_bytes(body) ^ 1 << world.chance.randrange(800)).to_bytes(len(body))
                connection.execute(
                    "UPDATE entries SET body = CAST(? AS TEXT) WHERE number = ?", (body, number)
                )
                world.tell("a bit changes in the store")


async def box_clock_is_wrong(world):
    loop = asyncio.get_running_loop()
    async with world.turn:
        loop.clock_error = world.chance.choice((100 - loop.utc(), 12 * _YEAR))
        await _while(world, f"the box's clock is off by {loop.clock_error / _YEAR:.0f} years")
        loop.clock_error = 0


async def log_refuses_for_a_moment(world):
    if well := _collecting(world, "hourly"):
        dialect, left = well.meter.profile.dialect, [True] * world.chance.randint(1, 2)
        first = dialect.hourly.base + dialect.address_offset - (well.device["rp16"] >= 64)
        registers = range(first, first + (970 if dialect.hourly.kind == "sequence" else 1))

        def refusing(pdu, answer):
            # Only once the log is known: before that, a refusal is how a meter says where it ends.
            known = world.state(well) and world.state(well).slots.get("hourly")
            return (
                b"\x83\x02"
                if known and int.from_bytes(pdu[1:3]) in registers and left and left.pop()
                else answer(pdu)
            )

        with answering(well, refusing):
            await _while(world, f"{well.name} refuses an hourly record", 60, 70)


async def events_share_a_number(world):
    if well := _collecting(world, "events", ["totalflow-6400"]):
        well.meter.log_event()
        world.tell(f"{well.name} logs one event three times")
        well.meter.repeat_event()
        well.meter.repeat_event()


TROUBLES = [
    store_is_deleted,
    store_is_emptied,
    store_cannot_be_written,
    bit_changes,
    box_clock_is_wrong,
    log_refuses_for_a_moment,
    events_share_a_number,
]


class Meanings(Feature):
    """Odd meters; and a record with no flag has its own time and units, and is sent as it is stored."""

    def __init__(self, world):
        super().__init__(world)
        self._hawk = _collecting(world, "hourly", ["hawk-enron"])
        self._changes_at = world.chance.uniform(5, 55) if self._hawk and world.chance.random() < 0.5 else None
        self._units = {}
        self._began = asyncio.get_running_loop().utc()
        if (well := _collecting(world, "events", ["hawk-enron"])) and world.chance.random() < 0.3:
            well.meter.set("events_waiting", count := world.chance.choice((0, 3)))
            world.tell(f"the count of events of {well.name} is stuck at {count}")

    async def run(self):
        if self._changes_at:
            await asyncio.sleep(self._changes_at)
            self._units = dict.fromkeys(self._hawk.meter.logged("hourly"), "MMBTU")
            self._hawk.meter.set("energy_units", 0)
            self.world.tell(f"{self._hawk.name} changes its unit of energy")

    def findings(self):
        with open_reader(self.world.folder / "data") as reader:
            for well in self.world.wells:
                yield from self._of_records(
                    well, [r for r in reader.newest(well.name, "hourly", 99) if not r.flag]
                )
                for entry in (*reader.gaps(well.name, 99), *reader.writes(well.name, 9999)):
                    # Years ahead can pass unseen, on a site whose meters have no clock.
                    if not entry.flag and entry.time < self._began - 86400:
                        yield f"wrong time: {well.name} has {entry.topic} from {entry.time}"

    def _of_records(self, well, records):
        for record in records:
            if abs(record.time - self._began) > 86400:
                yield f"wrong time: {well.name} has {record.id} at {record.time}"
        # A change from before the log was first collected cannot be seen.
        if well is self._hawk and self._units and records and records[0].units["energy"] == "MMBTU":
            for record in records:
                if record.units["energy"] != self._units.get(record.raw, "GJ"):
                    yield f"wrong unit: {well.name} has {record.id} in {record.units['energy']}"
