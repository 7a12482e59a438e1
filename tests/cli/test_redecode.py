"""`wellgate redecode`. The measure is a fresh collection under the right settings."""

import asyncio
import contextlib
import json
import sqlite3

import pytest

from gateway.simulator import Quirks
from gateway.store import open_reader, open_writer
from gateway.store.files import STORE_FILE
from tests.support.archives import ARCHIVES, collect, collecting, command, gaps, raws, stored
from tests.support.rig import meter
from tests.support.virtual import virtual

SWAPPED = {"hourly": {"base": 701}, "daily": {"base": 702}}
FORWARD = {name: {"order": "forward"} for name in ARCHIVES}
MISTAKES = {
    "zone": ("totalflow-6400", {}, {"timezone": "+02:00"}),
    "year base": ("hawk-enron", {name: {"year_base": 2000} for name in ARCHIVES}, {}),
    "order of a ring": ("totalflow-enron", FORWARD, {}),
    "order of a sequence log": ("totalflow-6400", {}, {"dialect": FORWARD}),
    "swapped": ("totalflow-enron", SWAPPED, {}),
    "swapped by the site file": ("hawk-enron", {}, {"dialect": SWAPPED | {"hourly": {"base": 701}}}),
}


class Consumer(dict):
    """It upserts by id, and drops the retracted."""

    def take(self, folder):
        with open_writer(folder / "data") as writer:
            messages = writer.outbox(0, 10_000)
            writer.acknowledge(message.ticket for message in messages)
        for message in (each for each in messages if each.topic != "configuration"):
            body = json.loads(message.payload)
            self[message.topic, body["id"]] = {"device": message.device, **body}
            if body.get("retracted"):
                del self[message.topic, body["id"]]
        return self


def exported(folder, read="between"):
    with open_reader(folder / "data") as reader:
        found = (
            (t, body)
            for t in (*ARCHIVES, "gaps", "checks")
            for body in getattr(reader, read)("m1", t, None, None)
        )
        return {(topic, body["id"]): {"device": "m1", **body} for topic, body in found}


def as_in_format_1(folder):
    with contextlib.closing(sqlite3.connect(folder / "data" / STORE_FILE)) as connection, connection:
        connection.execute("UPDATE entries SET origin = '', checksum = NULL")
        connection.execute(
            "UPDATE cursors SET state = json_remove(state, '$.base', '$.meter_type', '$.units')"
        )


@pytest.mark.parametrize(
    ("mistake", "history"),
    [
        *((mistake, "redecode first") for mistake in MISTAKES),
        *((mistake, "format 1") for mistake in ("zone", "order of a ring", "swapped")),
        *((mistake, "restart first") for mistake in ("order of a sequence log", "swapped")),
    ],
)
@virtual
async def test_a_corrected_store_and_its_consumer_hold_what_a_fresh_one_would(tmp_path, mistake, history):
    (profile, dialect, wrong), consumer = MISTAKES[mistake], Consumer()
    simulated, right = meter(profile, history=52, dialect=dialect), {"dialect": dialect}
    await collect(tmp_path, simulated, seconds=30, device=wrong)
    before = dict(consumer.take(tmp_path))
    if history == "format 1":
        as_in_format_1(tmp_path)
    if history == "restart first":
        await collect(tmp_path, simulated, seconds=30, device=right)
    assert command(tmp_path, simulated, "redecode", "--yes", device=right).exit_code == 0
    assert consumer.take(tmp_path) == exported(tmp_path)
    await asyncio.sleep(3600)
    for folder in (tmp_path, tmp_path / "fresh"):
        assert await collect(folder, simulated, seconds=40, device=right) == {}
    assert consumer.take(tmp_path) == exported(tmp_path) == exported(tmp_path / "fresh")
    assert [raws(tmp_path, name) for name in ARCHIVES] == [simulated.logged(name) for name in ARCHIVES]
    assert "nothing would change" in command(tmp_path, simulated, "redecode", device=right).stdout
    audit = exported(tmp_path, "replaced")
    assert audit.keys() >= {key for key, body in before.items() if consumer.get(key) != body} != set()


@virtual
async def test_it_shows_first_and_changes_only_the_range_after_a_yes(tmp_path):
    simulated = meter(history=5)
    await collect(tmp_path, simulated, ["hourly"], 10)
    before, options = stored(tmp_path, "hourly"), ("redecode", "--since", "2024-03-05T12:00Z")
    for answer in ("n\n", ""):
        result = command(tmp_path, simulated, *options, answer=answer, timezone="+01:00")
        assert "m1: 2 hourly would change" in result.stdout
        assert "time: 2024-03-05T13:00:00Z -> 2024-03-05T12:00:00Z" in result.stdout
        assert (result.exit_code, stored(tmp_path, "hourly")) == (1, before)
    with open_reader(tmp_path / "data") as reader:
        serial = reader.serial()
    command(tmp_path, simulated, *options, answer="y\n", timezone="+01:00")
    assert [old.time - new.time for old, new in zip(before, stored(tmp_path, "hourly"), strict=True)] == [
        0,
        0,
        0,
        3600,
        3600,
    ]
    audit = command(tmp_path, simulated, "export", "--replaced", "--format=jsonl").stdout.splitlines()
    assert [json.loads(line)["time"] for line in audit] == [record.to_json()["time"] for record in before[3:]]
    with open_reader(tmp_path / "data") as reader:
        changes = [(record.retracted, record.local_time.hour) for _, record in reader.changes(serial, 9)]
    assert changes == [(True, 12), (True, 13), (False, 12), (False, 13)]


@virtual
async def test_a_running_gateways_slots_follow(tmp_path):
    simulated = meter(history=5)
    await collect(tmp_path, simulated, ["hourly"], 10, timezone="+01:00")
    async with collecting(tmp_path, simulated, ["hourly"]) as rig:
        await asyncio.sleep(10)
        before = int.from_bytes(rig.registers(20001 + 32, 2))
        command(tmp_path, simulated, "redecode", "--yes")
        await asyncio.sleep(11)
        assert int.from_bytes(rig.registers(20001 + 32, 2)) == before + 3600


@pytest.mark.parametrize("profile", ["totalflow-enron", "totalflow-6400"])
@virtual
async def test_obeying_a_flag_leaves_as_many_records_as_the_meter_has(tmp_path, profile):
    dialect, consumer = {"hourly": {"order": "forward"}}, Consumer()
    simulated = meter(profile, history=7, dialect=dialect, quirks=Quirks(filling=True))
    problems = await collect(tmp_path, simulated, ["hourly"], 20)
    assert 'order = "forward"' in problems["hourly stamps"].text
    consumer.take(tmp_path)
    await asyncio.sleep(3600)
    assert await collect(tmp_path, simulated, ["hourly"], 20, device={"dialect": dialect}) == {}
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly"), [])
    assert consumer.take(tmp_path) == exported(tmp_path)
    assert len(consumer) == 8 + (profile == "totalflow-6400")
