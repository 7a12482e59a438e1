"""Stores that earlier versions wrote. A new format adds its own fixture beside the old ones."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gateway.field.archives.cursor import Cursor
from gateway.runtime.problems import Problems
from gateway.store import Store, open_reader, open_writer, schema
from gateway.store.files import STORE_FILE

FIXTURES = sorted(Path(__file__).parent.glob("format_*.sql"))


@pytest.fixture(params=FIXTURES, ids=lambda path: path.stem)
def folder(request, tmp_path):
    with closing(sqlite3.connect(tmp_path / STORE_FILE)) as connection:
        connection.executescript(request.param.read_text())
    return tmp_path


def tables(folder):
    with open_writer(folder), closing(sqlite3.connect(folder / STORE_FILE)) as connection:
        return sorted(connection.execute("SELECT name, sql FROM sqlite_master"))


def test_every_format_has_a_fixture():
    assert len(FIXTURES) == len(schema.MIGRATIONS)


def test_an_old_store_becomes_the_same_as_a_new_one(folder):
    assert tables(folder) == tables(folder / "new")


async def test_an_old_store_keeps_its_records_outbox_and_cursors(folder):
    problems = Problems()
    store = await Store.open(folder, 1 << 30, problems)
    outbox, samples, value = await store.outbox(), await store.samples(), await store.value("example")
    await store.close()
    assert sorted(message.topic for message in outbox) == ["events", "gaps", "hourly", "writes"]
    assert json.loads(outbox[-1].payload)["outcome"] == "interrupted"
    assert (store.backlog.entries, len(samples), value, list(problems)) == (4, 1, 7, [])
    with open_reader(folder) as reader:
        filling, closed = reader.newest("m1", "hourly", 9)
        hourly, events = (
            Cursor.load(reader.cursor("m1", "hourly")),
            Cursor.load(reader.cursor("m2", "events")),
        )
        assert reader.gaps("m1", 9)[0].count == 7
    assert (closed.fields["period_seconds"], closed.closed, filling.closed) == (3600, True, False)
    assert (hourly.anchor.id, hourly.tip.id, len(events.queue.stored)) == (closed.id, filling.id, 1)
