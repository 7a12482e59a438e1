"""What can happen to the store's files and rows behind the gateway's back, and its pruning."""

import asyncio
import contextlib
import fcntl
import json
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path

import pytest

from gateway.inputs.errors import InputError
from gateway.runtime.problems import Problems
from gateway.store import Store, StoreError, locks, open_reader, open_writer
from gateway.store.files import STORE_FILE
from gateway.store.integrity import DAMAGED
from tests.support.archives import POLL, before_answering, collect, collecting, command, gaps, raws, stored
from tests.support.rig import meter
from tests.support.virtual import virtual

ACKNOWLEDGING = {"acknowledge_events": True}
HOURLY = ["hourly"]
DAY = 86400


def put_a_new_store_there(data):
    shutil.rmtree(data)
    with open_writer(data):
        pass


MISHAPS = {
    "folder deleted": (shutil.rmtree, {"deleted"}),
    "file deleted": (lambda data: (data / STORE_FILE).unlink(), {"deleted"}),
    "log deleted": (lambda data: (data / f"{STORE_FILE}-wal").unlink(), set()),
    "replaced": (put_a_new_store_there, {"deleted"}),
    "emptied": (lambda data: os.truncate(data / STORE_FILE, 0), {"corrupt"}),
    "cut short": (lambda data: os.truncate(data / STORE_FILE, 8192), {"corrupt"}),
}


@pytest.mark.parametrize("mishap", MISHAPS)
@virtual
async def test_events_are_acknowledged_only_from_the_file_on_the_disk(tmp_path, mishap):
    hawk, (happen, expected), on_disk = meter("hawk-enron", history=12), MISHAPS[mishap], []
    async with collecting(tmp_path, hawk, ["events"], ACKNOWLEDGING) as rig:
        await asyncio.sleep(POLL / 2)
        earlier = hawk.logged("events")
        happen(tmp_path / "data")
        for new in range(6):
            hawk.log_event(new=new)

        def copy_as_a_kill_would_leave_it(pdu):
            if pdu[0] == 5:
                shutil.copytree(tmp_path / "data", tmp_path / "copy" / "data", dirs_exist_ok=True)
                on_disk.append(raws(tmp_path / "copy", "events"))

        before_answering(hawk, copy_as_a_kill_would_leave_it)
        await asyncio.sleep(2 * POLL)
        assert {kind for _, kind in rig.problems()} == expected
        with pytest.raises(InputError, match="another gateway"):
            locks.claim(tmp_path / "data")
    lost = expected == {"corrupt"}
    assert on_disk == [raws(tmp_path, "events")] == [hawk.logged("events")[len(earlier) * lost :]]
    assert gaps(tmp_path) == [("events", "store_damaged", None)] * lost


@virtual
async def test_an_empty_file_is_damage_and_no_new_store(tmp_path):
    simulated = meter(history=3)
    await collect(tmp_path, simulated, HOURLY, 10)
    os.truncate(tmp_path / "data" / STORE_FILE, 0)
    assert "the file is empty" in command(tmp_path, simulated, "export").stderr
    assert list(await collect(tmp_path, simulated, HOURLY, 10)) == ["corrupt"]
    assert (gaps(tmp_path), len(raws(tmp_path, "hourly"))) == ([("hourly", "store_damaged", None)], 3)


@contextlib.contextmanager
def unprivileged():
    """Root may write to anything."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("closed", [[STORE_FILE], [STORE_FILE, locks.LOCK_FILE, "."]])
@virtual
async def test_a_read_only_store_that_is_made_writable_is_written_again(closed):
    with unprivileged() as folder:
        await (await Store.open(folder, 1 << 30, Problems())).close()
        modes = {folder / name: (folder / name).stat().st_mode for name in closed}
        for path, mode in modes.items():
            path.chmod(mode & ~0o222)
        store = await Store.open(folder, 1 << 30, problems := Problems())
        with pytest.raises(StoreError):
            await store.set_value("x", 1)
        assert [problem.kind for problem in problems] == ["unusable"]
        for path, mode in modes.items():
            path.chmod(mode)
        await store.look()
        assert (list(problems), store.failing) == ([], False)
        await store.close()


def change_body(folder, id_, change):
    with contextlib.closing(sqlite3.connect(folder / "data" / STORE_FILE)) as connection, connection:
        [body] = connection.execute("SELECT CAST(body AS BLOB) FROM entries WHERE id = ?", (id_,)).fetchone()
        connection.execute("UPDATE entries SET body = CAST(? AS TEXT) WHERE id = ?", (change(body), id_))
    return body


@virtual
async def test_one_changed_bit_is_put_right_wherever_it_is(tmp_path, caplog):
    simulated = meter(history=2)
    await collect(tmp_path, simulated, HOURLY, 10)
    sound = stored(tmp_path, "hourly")
    body = change_body(tmp_path, sound[0].id, lambda body: body)
    for bit in range(0, 8 * len(body), 131):
        flipped = (int.from_bytes(body) ^ 1 << bit).to_bytes(len(body))
        change_body(tmp_path, sound[0].id, lambda _, flipped=flipped: flipped)
        assert stored(tmp_path, "hourly") == sound
    assert await collect(tmp_path, simulated, [], 10) == {}
    assert "was put right" in caplog.text
    assert change_body(tmp_path, sound[0].id, lambda body: body) == body


@pytest.mark.parametrize(("key", "mendable"), [(b'"volume":', True), (b'"raw":"', False)])
@virtual
async def test_worse_damage_is_flagged_and_mended_if_the_bytes_are_sound(tmp_path, key, mendable):
    simulated = meter(history=2)
    await collect(tmp_path, simulated, HOURLY, 10)
    sound = stored(tmp_path, "hourly")
    change_body(
        tmp_path, sound[0].id, lambda body: body.replace(body[body.index(key) :][: len(key) + 2], key + b"99")
    )
    exported = command(tmp_path, simulated, "export", "--format", "jsonl")
    assert [json.loads(line).get("flag") for line in exported.stdout.splitlines()] == [DAMAGED, None]
    assert "1 of the exported entries are flagged" in exported.stderr
    assert sound[0].id in (await collect(tmp_path, simulated, [], 10))["damaged entries"].text
    await collect(tmp_path, simulated, HOURLY, 10)
    assert stored(tmp_path, "hourly")[0].flag == (None if mendable else DAMAGED)
    assert (stored(tmp_path, "hourly") == sound) == mendable


def test_a_second_writer_waits_for_the_folder_and_then_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "BUSY_SECONDS", 0.02)
    handle = os.open(tmp_path, os.O_RDONLY)
    with open_writer(tmp_path) as writer:
        fcntl.flock(handle, fcntl.LOCK_EX)
        with pytest.raises(sqlite3.OperationalError, match="holding it"):
            writer.set_value("x", 1)
        os.close(handle)
        assert writer.value("x") is None


@pytest.mark.parametrize(("keep_days", "clock_error", "kept"), [(0, 0, 72), (1, 0, 23), (2, 400 * DAY, 25)])
@virtual
async def test_keep_days_prunes_and_an_export_says_so(tmp_path, keep_days, clock_error, kept):
    simulated = meter(history=72)
    await collect(tmp_path, simulated, HOURLY, 30)
    asyncio.get_running_loop().clock_error = clock_error
    await collect(tmp_path, simulated, HOURLY, 30, keep_days=keep_days)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly")[-kept:], [])
    with open_reader(tmp_path / "data") as reader:
        assert (reader.backlog().entries, len(reader.configurations("m1", 9))) == (kept + 1, 1)
    said = command(tmp_path, simulated, "export", "--since", "2024-03-03").stderr
    assert (f"{72 - kept} hourly entries from 2024-03-02T14:00:00Z" in said) == bool(keep_days)
    assert command(tmp_path, simulated, "export", "--since", "2024-03-05").stderr == ""


@virtual
async def test_what_a_broker_has_not_taken_outlasts_keep_days(tmp_path):
    await collect(tmp_path, meter(history=72), HOURLY, 30)
    with open_writer(tmp_path / "data") as writer:
        writer.acknowledge([each.ticket for each in writer.outbox(0, 9) if each.topic == "hourly"][:5])
        assert writer.drop_older(2e9, delivered_only=True) == 5
