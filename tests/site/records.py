"""What can happen to records: to the store's files, to the clocks, and in meters whose logs mislead."""

import asyncio
import contextlib
import os
import shutil
import sqlite3

from gateway.config.load import build_site
from gateway.field.archives.corrections import Corrector
from gateway.store import open_reader
from gateway.store.files import STORE_FILE
from tests.site.troubles import _while, answering
from tests.site.world import Feature
from tests.support.disk import disk_full

_YEAR = 365 * 86400
_NEVER_CHANGED = {"contract_hour", "pipe_diameter", "base_pressure", "methane"}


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
    async with world.turn:
        shortened = any("the ring of" in line for line in world.story)
        if len(world.wells) == 1 and not world.wells[0].writable and not shortened:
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


async def ring_is_shorter(world):
    """It ends at the newest record, once the gateway has them all, so the next one wraps."""
    async with world.turn:
        if well := _collecting(world, "hourly", ["hawk-enron"]):
            count = len(well.meter.logged("hourly"))
            with open_reader(world.folder / "data") as reader:
                if 2 < count == len(reader.newest(well.name, "hourly", 99)) and not well.may_lose:
                    well.meter.set_depth("hourly", count)
                    world.tell(f"the ring of {well.name} has {count} slots")


async def hawk_logs_an_alarm_and_another_well(world):
    if well := _collecting(world, "events", ["hawk-enron"]):
        well.meter.log_event(7016, 2.5, 0, flags=0x8000)
        well.meter.log_event(7227 + 40 * world.chance.randrange(20), 1, 2)


TROUBLES = [
    ring_is_shorter,
    hawk_logs_an_alarm_and_another_well,
    store_is_deleted,
    store_is_emptied,
    store_cannot_be_written,
    bit_changes,
    box_clock_is_wrong,
    log_refuses_for_a_moment,
    events_share_a_number,
]


def _decoded_again(reader, device):
    corrector = Corrector(reader, device, lambda origin: origin.now)
    for archive in device.archives:
        records = reader.newest(device.name, archive, 50)[::-1]
        corrector.consider(archive, records, lambda old, new: True)
        for fields in (record.fields for record in records if archive == "events"):
            if ("alarm" in fields.get("types", ())) != ("value" in fields) or "Unlisted register 72" in str(
                fields
            ):
                yield f"wrong event: {device.name} has {fields}"
    for old, new in corrector.plan().revisions[:1]:
        yield f"unstable record: {old} becomes {new}"


class Meanings(Feature):
    """Odd meters; and a record with no flag has its own time and units, and decodes the same again."""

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
            site = build_site(self.world.document, self.world.folder / "site.toml")
            for well in self.world.wells:
                yield from _decoded_again(reader, site.device(well.name))
                yield from self._of_records(
                    well, [r for r in reader.newest(well.name, "hourly", 99) if not r.flag]
                )
                yield from self._of_measurement(reader, well)
                for entry in (*reader.gaps(well.name, 99), *reader.writes(well.name, 9999)):
                    # Years ahead can pass unseen, on a site whose meters have no clock.
                    if not entry.flag and entry.time < self._began - 86400:
                        yield f"wrong time: {well.name} has {entry.topic} from {entry.time}"

    def _of_measurement(self, reader, well):
        """Every meter here logs soundly, so no finding may stand, or have been made and retracted."""
        for row in reader.rows(well.name, "checks"):
            yield f"false finding: {well.name}: {row.body['detail']}"
        for entry in reader.configurations(well.name, 999):
            if moved := set(entry.changed) & _NEVER_CHANGED:
                yield f"false change: {well.name}: {moved}"
            if well.has_id and entry.values.get("meter_id") not in (None, well.meter.get("meter_id")):
                yield f"wrong configuration: {well.name} has that of {entry.values['meter_id']}"

    def _of_records(self, well, records):
        for record in records:
            if abs(record.time - self._began) > 86400:
                yield f"wrong time: {well.name} has {record.id} at {record.time}"
        # A change from before the log was first collected cannot be seen.
        if well is self._hawk and self._units and records and records[0].units["energy"] == "MMBTU":
            for record in records:
                if record.units["energy"] != self._units.get(record.raw, "GJ"):
                    yield f"wrong unit: {well.name} has {record.id} in {record.units['energy']}"
