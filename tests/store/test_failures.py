"""Each write, truncation and sync fails in turn, or is the moment of a kill or a power cut.

What the store has confirmed must survive all three: a collector acknowledges events on its word.
"""

import contextlib
import itertools
import json
import shutil
import sqlite3
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest

from gateway.runtime.problems import Problems
from gateway.store import Progress, Revision, Store, StoreError, open_reader, open_writer
from gateway.store.files import STORE_FILE
from gateway.store.records import Record
from tests.support.disk import FaultyDisk
from tests.support.virtual import START, run_virtual

FORMAT_1 = (Path(__file__).parent / "format_1.sql").read_text()


def event(n):
    return Record("well", "events", f"e{n}", START + n, datetime(2024, 3, 5), n, True, {"new": n}, bytes(20))


def prepare(folder, old):
    folder.mkdir()
    if old:
        with contextlib.closing(sqlite3.connect(folder / STORE_FILE)) as connection:
            connection.executescript(f"PRAGMA synchronous = OFF; {FORMAT_1} PRAGMA journal_mode = WAL;")
    return folder


async def work(folder, confirmed):
    """Collect, deliver and correct. Each step is tried until it succeeds, three times at most."""
    store = await Store.open(folder, 1 << 30, Problems())

    async def collect(n):
        cursor = await store.read(lambda reader: reader.cursor("well", "events"))
        await store.commit(Progress("well", "events", [event(n)], str(n), cursor))
        confirmed.append(n)

    async def correct():
        await store.revise([Revision(event(1), replace(event(1), id="corrected"))], "test")

    async def deliver():
        queued = await store.read(lambda reader: reader.outbox(0, 99))
        await store.acknowledge(m.ticket for m in queued if '"e2"' in m.payload)

    for step in (lambda: collect(1), lambda: collect(2), correct, deliver, lambda: collect(3)):
        for _ in range(3):
            with contextlib.suppress(StoreError):
                await step()
                break
    await store.close()


def check(folder, confirmed, old):
    with open_writer(folder) as writer:
        records = writer.newest("well", "events", 9)[::-1]
        assert [record.sequence for record in records][: len(confirmed)] == confirmed
        assert writer.cursor("well", "events") == (str(records[-1].sequence) if records else None)
        queued = [json.loads(message.payload) for message in writer.outbox(0, 99)]
        assert writer.backlog().entries == len(queued)
        ids = {body["id"] for body in queued if not body.get("retracted")}
        assert {record.id for record in records} - {"e2"} <= ids
        assert ("corrected" in ids) == any(body.get("retracted") for body in queued)
        if old:
            assert [record.sequence for record in writer.newest("m1", "hourly", 9)] == [2, 1]
            assert "pad/m2/events/3c6aeac8f78cf442" in ids & {
                json.loads(writer.cursor("m2", "events"))["anchor"]["id"]
            }
        assert not writer.damaged
    assert not list(folder.glob("*corrupt*"))
    shutil.rmtree(folder)


@pytest.mark.parametrize("old", [False, True], ids=["new store", "migration"])
@pytest.mark.parametrize("lasting", [False, True], ids=["once", "from then on"])
def test_each_write_and_sync_fails_in_turn(tmp_path, lasting, old):
    failing, calls, kinds = range(0), [], set()

    def fails(kind):
        calls.append(kind)
        return len(calls) - 1 in failing

    with FaultyDisk(fails):
        for nth in itertools.count():
            folder, confirmed = prepare(tmp_path / "data", old), []
            calls.clear()
            failing = range(nth, 1 << 30 if lasting else nth + 1)
            run_virtual(work(folder, confirmed))
            failing, failed = range(0), calls[nth : nth + 1]
            check(folder, confirmed, old)
            assert lasting or confirmed == [1, 2, 3]
            if not failed:
                break
            kinds.update(failed)
    assert nth > 50
    assert {"write", "sync"} <= kinds


@pytest.mark.parametrize("old", [False, True], ids=["new store", "migration"])
def test_a_kill_or_a_power_cut_at_each_write_and_sync(tmp_path, old):
    folder, confirmed, moments = prepare(tmp_path / "data", old), [], {}
    store, log = folder / STORE_FILE, folder / f"{STORE_FILE}-wal"
    first = store.read_bytes() if old else None

    def note(_):
        """A kill leaves all that was written. A power cut may leave no more than was synced."""
        synced = {store: first or disk.synced.get(folder / f"{STORE_FILE}.new")} | disk.synced
        present = [path for path in (store, log) if path.exists()]
        for read in (Path.read_bytes, lambda path: synced.get(path, b"")):
            moments[tuple((path.name, read(path)) for path in present)] = list(confirmed)

    with FaultyDisk(note) as disk:
        run_virtual(work(folder, confirmed))
    assert len(moments) > 50
    with FaultyDisk(lambda _: False):  # Its syncs cost nothing.
        for files, confirmed_by_then in moments.items():
            after = prepare(tmp_path / "after", False)
            for name, content in files:
                (after / name).write_bytes(content)
            check(after, confirmed_by_then, old)


def test_a_store_of_format_1_is_exported_unchanged(tmp_path):
    folder = prepare(tmp_path / "data", True)
    before = (folder / STORE_FILE).read_bytes()
    with open_reader(folder) as reader:
        assert [body["sequence"] for body in reader.between("m1", "hourly")] == [1, 2]
    assert (folder / STORE_FILE).read_bytes() == before
