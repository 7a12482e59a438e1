import asyncio
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import date, datetime

import pytest

from gateway.inputs.errors import InputError
from gateway.runtime.problems import Problems
from gateway.store import Progress, Store, StoreError, open_reader, open_writer, schema
from gateway.store.files import STORE_FILE
from gateway.store.records import Edge, Gap, GapReason, Outcome, Record, Write
from tests.support.disk import disk_full

NOON = 1709640000.0


def told(problems):
    return {problem.kind: problem.text for problem in problems}


def hour(n, **changes):
    local = datetime(2024, 3, 5, 6)
    record = Record("well", "hourly", f"h{n}", NOON + 3600 * n, local, n, True, {"volume": 1.5}, bytes(42))
    return replace(record, **changes)


async def add(store, *entries, caught_up=True):
    previous = await store.read(lambda reader: reader.cursor("well", "hourly"))
    await store.commit(Progress("well", "hourly", entries, entries[-1].id, previous, caught_up))


async def deliver(store, limit=10_000):
    await store.acknowledge(message.ticket for message in await store.outbox(limit=limit))


async def sequences(store):
    return [record.sequence for record in await store.read(lambda r: r.newest("well", "hourly", 10_000))]


@pytest.fixture
def problems():
    return Problems()


@pytest.fixture
async def opened(tmp_path, problems):
    stores = []

    async def open_(max_bytes=1 << 30):
        stores.append(await Store.open(tmp_path, max_bytes, problems))
        return stores[-1]

    yield open_
    for store in stores:
        await store.close()


@pytest.fixture
async def store(opened):
    return await opened()


async def test_entries_come_back_as_they_went_in(store):
    day = hour(1, archive="daily", id="d", gas_day=date(2024, 3, 5), stamp="end", fields={"volume": None})
    undated = hour(2, time=None, local_time=None, flag="no date")
    gap = Gap("well", "hourly", "g", NOON, GapReason.OVERWRITTEN, "gone", Edge(1, NOON), Edge(9, None), 7)
    write = Write("well", NOON, "10.0.0.5", "orifice_diameter", 1.25, 1.5, Outcome.CONFIRMED)
    await add(store, day, undated, gap)
    await store.journal(write)
    with open_reader(store.folder) as reader:
        assert reader.newest("well", "daily", 5) == [day]
        assert reader.flagged("well", "hourly", 5) == [undated]
        assert reader.gaps("well", 5) == [gap]
        assert reader.writes("well", 5) == [write]
    messages = await store.outbox()
    assert [message.topic for message in messages] == ["daily", "hourly", "gaps", "writes"]
    assert json.loads(messages[0].payload) == {
        "id": "d",
        "time": "2024-03-05T13:00:00Z",
        "local_time": "2024-03-05T06:00:00",
        "sequence": 1,
        "closed": True,
        "fields": {"volume": None},
        "raw": "00" * 42,
        "gas_day": "2024-03-05",
        "stamp": "end",
        "quality": {"volume": "bad"},
    }


async def test_acknowledging_the_open_version_leaves_the_closed_one_queued(store):
    await add(store, hour(1, closed=False))
    [in_flight] = await store.outbox()
    await add(store, hour(1))
    await store.acknowledge([in_flight.ticket])
    [waiting] = await store.outbox(after=in_flight.ticket)
    assert json.loads(waiting.payload)["closed"] is True
    assert store.backlog.entries == 1
    await store.acknowledge([waiting.ticket])
    assert store.backlog.entries == 0
    await add(store, hour(1))
    assert store.backlog.entries == 0


async def test_a_record_and_its_cursor_commit_together(store):
    await add(store, hour(1))
    with pytest.raises(ValueError, match="JSON"):
        await add(store, hour(2), hour(3, fields={"volume": float("nan")}))
    assert await sequences(store) == [1]
    assert await store.read(lambda reader: reader.cursor("well", "hourly")) == "h1"


async def test_waiters_wake_for_a_commit_and_for_another_processs_resend(store):
    waiting = asyncio.gather(store.outbox(), store.changes(0))
    await add(store, hour(1), hour(2), hour(3))
    messages, changes = await waiting
    assert [record.sequence for _, record in changes] == [1, 2, 3]
    assert await store.changes(changes[1][0]) == changes[2:]
    await deliver(store)
    waiting = asyncio.ensure_future(store.outbox(after=messages[-1].ticket))
    with open_writer(store.folder) as writer:
        assert writer.resend("well", "hourly", NOON + 7200, NOON + 10800) == 1
    assert [message.payload for message in await waiting] == [messages[1].payload]


async def test_a_backfill_is_not_caught_up_until_its_end(store):
    await add(store, hour(1))
    await add(store, hour(2), caught_up=False)
    assert await store.read(lambda reader: list(reader.caught_up("well", "hourly", 9))) == [hour(1)]


async def test_a_write_cut_short_is_published_after_the_restart(opened):
    store = await opened()
    await store.journal(Write("well", NOON, "plc", "orifice_diameter", 1.25, float("nan")))
    await store.set_value("bdSeq", 7)
    assert store.backlog.entries == 0
    await store.close()
    store = await opened()
    [message] = await store.outbox()
    assert json.loads(message.payload)["outcome"] == "interrupted"
    assert (await store.value("bdSeq"), await store.value("other")) == (7, None)


async def test_samples_leave_oldest_first(store):
    await store.add_samples([("a", "1"), ("b", "2"), ("a", "3")])
    first = await store.samples(limit=2)
    await store.delete_samples(sample.number for sample in first)
    assert [sample.payload for sample in first + await store.samples()] == ["1", "2", "3"]
    assert store.backlog.samples == 1


async def test_the_cap_takes_samples_then_delivered_records_and_never_the_rest(opened, problems):
    store = await opened(400_000)
    await add(store, *map(hour, range(500)))
    await deliver(store, 400)
    await store.add_samples([("well", f"{n:500}") for n in range(1000)])
    assert 0 < store.backlog.samples < 1000
    assert int((await store.samples(limit=1000))[-1].payload) == 999
    assert len(await sequences(store)) == 500

    await add(store, *map(hour, range(500, 1100)))
    kept = await sequences(store)
    assert store.backlog.samples == 0
    assert 0 < kept[-1] < 400
    assert kept == list(range(1099, kept[-1] - 1, -1))
    assert store.backlog.size <= 400_000
    assert not told(problems)

    await add(store, *map(hour, range(1100, 2000)))
    assert await sequences(store) == list(range(1999, 399, -1))
    assert "over_cap" in told(problems)
    await deliver(store)
    assert not told(problems)


async def test_a_second_gateway_is_refused_until_the_first_stops(opened):
    first = await opened()
    with pytest.raises(InputError, match="another gateway"):
        await opened()
    await first.close()
    await add(await opened(), hour(1))


async def test_a_newer_format_is_refused_and_untouched(opened, tmp_path):
    with closing(sqlite3.connect(tmp_path / STORE_FILE)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = (tmp_path / STORE_FILE).read_bytes()
    with pytest.raises(InputError, match="format 99"):
        await opened()
    assert (tmp_path / STORE_FILE).read_bytes() == before


async def test_a_failed_migration_leaves_the_old_format_whole(opened, monkeypatch, problems):
    store = await opened()
    await add(store, hour(1))
    await store.close()
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, "DELETE FROM entries; nonsense"])
    await (await opened()).close()
    assert "unusable" in told(problems)
    schema.MIGRATIONS[-1] = "ALTER TABLE entries ADD COLUMN note TEXT"
    assert await sequences(await opened()) == [1]


async def test_a_full_disk_raises_an_alarm_and_mends_by_itself(opened, problems):
    with disk_full():
        store = await opened()
    assert "unusable" in told(problems)
    await add(store, hour(1))
    assert not told(problems)
    with disk_full(), pytest.raises(StoreError):
        await add(store, hour(2))
    assert await sequences(store) == [1]
    assert store.failing
    await add(store, hour(2))
    assert (store.failing, told(problems)) == (False, {})


@pytest.mark.parametrize("start", [0, 4096, -4096], ids=["header", "all pages", "last page"])
async def test_a_damaged_store_is_set_aside(opened, tmp_path, problems, start):
    store = await opened()
    await add(store, *map(hour, range(100)))
    await store.close()
    path = tmp_path / STORE_FILE
    damaged = path.read_bytes()[:start].ljust(path.stat().st_size, b"\xa5")
    path.write_bytes(damaged)
    store = await opened()
    [aside] = tmp_path.glob("*.corrupt-*Z")
    assert aside.read_bytes() == damaged
    assert aside.name in told(problems)["corrupt"]
    with pytest.raises(StoreError, match="replaced"):
        await store.commit(Progress("well", "hourly", [hour(100)], "h100", "h99"))
    await add(store, hour(0))
    await store.acknowledge(range(200))
    assert store.backlog.entries == 1


async def test_garbled_text_in_a_sound_page_is_damage_too(store, problems):
    await add(store, hour(1))
    with closing(sqlite3.connect(store.folder / STORE_FILE)) as connection, connection:
        connection.execute("UPDATE entries SET body = substr(body, 9)")
    with pytest.raises(StoreError):
        await sequences(store)
    assert (list(told(problems)), await sequences(store)) == (["corrupt"], [])
