"""Meters whose counts, numbers and refusals mislead. None may cost a record, or give a false gap."""

import asyncio
import itertools
import json
import struct

import pytest

from gateway.simulator import Quirks
from gateway.store import open_reader
from tests.support.archives import (
    POLL,
    address_of,
    before_answering,
    collect,
    collecting,
    command,
    gaps,
    raws,
    stored,
)
from tests.support.rig import meter
from tests.support.virtual import virtual

EVENTS, HOURLY = ["events"], ["hourly"]


def log_events(simulated, count):
    for _ in range(count):
        simulated.log_event(new=len(simulated.logged("events")))


@pytest.mark.parametrize(("profile", "moves_on"), [("hawk-enron", False), ("totalflow-enron", True)])
@pytest.mark.parametrize(("count", "waiting"), [(0, 30), (3, 30), (3, 2), (3, 0), (20, 30)])
@pytest.mark.parametrize("acknowledge", [False, True])
@virtual
async def test_a_count_that_is_stuck(tmp_path, profile, moves_on, count, waiting, acknowledge):
    simulated, device = (
        meter(profile, quirks=Quirks(events_move_on=moves_on)),
        {"acknowledge_events": acknowledge},
    )
    simulated.set("events_waiting", count)
    for logged in (waiting, 1, 14):
        log_events(simulated, logged)
        problems = await collect(tmp_path, simulated, EVENTS, POLL + 10, device=device)
        jammed = not (acknowledge or moves_on) and len(simulated.logged("events")) >= 12
        assert raws(tmp_path, "events") == simulated.logged("events")[: 12 if jammed else None]
        short = not (acknowledge or moves_on) and 0 < len(simulated.logged("events")) < count and waiting
        assert (gaps(tmp_path), list(problems)) == ([], ["events waiting"] * bool(jammed or short))


@pytest.mark.parametrize("values", [(1, 2, 3, 4, 5), (1, 2, 2, 2, 5), (1, 2, 3, 2, 5)], ids=str)
@pytest.mark.parametrize("at_a_time", [1, 2, 5])
@pytest.mark.parametrize("several", [False, True])
@virtual
async def test_events_that_share_a_number_and_a_second_are_all_kept(tmp_path, values, at_a_time, several):
    events = [
        struct.pack("<IBHHffB", 1709640000 + number, 0, number, 122, 0, value, 0x5A)[::-1]
        for number, value in zip((1, 2, 2, 2, 3), values, strict=True)
    ]
    simulated, held = meter(), []

    def answer(pdu):
        if 0 <= (first := address_of(pdu) - 12001) < 200:
            data = b"".join(held[::-1][first : first + pdu[4]]).ljust(18 * pdu[4], b"\0")
            return bytes([3, len(data)]) + data
        return None

    before_answering(simulated, answer)
    async with collecting(tmp_path, simulated, EVENTS, {"dialect": {"events": {"several": several}}}):
        for count in range(at_a_time, 5 + at_a_time, at_a_time):
            held[:] = events[:count]
            await asyncio.sleep(POLL - 1)
        await asyncio.sleep(2 * POLL)
    assert (raws(tmp_path, "events"), gaps(tmp_path)) == (events, [])


@pytest.mark.parametrize(
    ("profile", "refused"),
    [("totalflow-6400", "032AFA0001"), ("totalflow-6400", "032AF90001"), ("hawk-enron", "0302BD0005")],
    ids=["11002", "11001", "a ring's slot"],
)
@pytest.mark.parametrize("times", [1, 2])
@virtual
async def test_a_passing_refusal_is_no_restart_of_the_log(tmp_path, profile, refused, times):
    simulated, refusals = meter(profile, history=5, quirks=Quirks(filling=True)), itertools.count()
    async with collecting(tmp_path, simulated, HOURLY):
        await asyncio.sleep(POLL / 3)
        ids = [record.id for record in stored(tmp_path, "hourly")]
        before_answering(
            simulated, lambda pdu: pdu == bytes.fromhex(refused) and next(refusals) < times and b"\x83\x02"
        )
        await asyncio.sleep(2 * POLL)
    assert next(refusals) > times
    assert ([record.id for record in stored(tmp_path, "hourly")], gaps(tmp_path)) == (ids, [])


@pytest.mark.parametrize("history", [27, 30, 45])
@virtual
async def test_the_depth_of_a_hawks_ring_is_learnt(tmp_path, history):
    hawk = meter("hawk-enron", history=history, dialect={"hourly": {"depth": 30}})
    first = hawk.logged("hourly").index(hawk.held("hourly")[0])
    for hours in (0, 2, 2, 29, 1):
        await asyncio.sleep(hours * 3600)
        await collect(tmp_path, hawk, HOURLY, 15)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (hawk.logged("hourly")[first:], [])


@virtual
async def test_a_refused_last_slot_is_a_gap_and_no_shorter_ring(tmp_path):
    shallow = {"hourly": {"depth": 30}}
    hawk = meter("hawk-enron", history=35, dialect=shallow)
    before_answering(hawk, lambda pdu: pdu == bytes.fromhex("0302BD001E") and b"\x83\x03")
    await collect(tmp_path, hawk, HOURLY, 15, device={"dialect": shallow})
    assert gaps(tmp_path) == [("hourly", "unreadable", 1)]


@pytest.mark.parametrize(("profile", "code"), [("totalflow-enron", 5008), ("totalflow-6400", 15)])
@virtual
async def test_a_secret_is_stored_whole_and_shown_only_on_request(tmp_path, profile, code):
    simulated = meter(profile)
    simulated.log_event(code, 77, 203)
    simulated.log_event(new=88)
    await collect(tmp_path, simulated, EVENTS, 10)
    with open_reader(tmp_path / "data") as reader:
        sent = [json.loads(m.payload) for m in reader.outbox(0, 9) if m.topic == "events"]
        assert [record.whole_json() for _, record in reader.changes(0, 9)] == sent
    exported, whole = (
        [json.loads(line) for line in command(tmp_path, simulated, "export", *options).stdout.splitlines()]
        for options in (["--archive=events", "--format=jsonl", *more] for more in ([], ["--secrets"]))
    )
    assert exported == [{"device": "m1", **body} for body in sent]
    assert [(body["fields"]["new"], bool(body["raw"])) for body in sent] == [("hidden", False), (88, True)]
    assert sent[0]["fields"]["old"] == "hidden"
    assert (whole[0]["fields"]["new"], whole[0]["raw"]) == (203, simulated.logged("events")[0].hex())


@virtual
async def test_a_hawks_events_are_named_and_an_alarm_has_a_value(tmp_path):
    hawk = meter("hawk-enron")
    for register in (7227, 7267, 7987):
        hawk.log_event(register, 1, 2)
    hawk.log_event(7016, 2.5, 0, flags=0x8000)
    await collect(tmp_path, hawk, EVENTS, 10)
    *changes, alarm = (record.fields for record in stored(tmp_path, "events"))
    assert [fields["description"] for fields in changes] == [
        f"Orifice diameter of well {n}" for n in (1, 2, 20)
    ]
    assert not any("value" in fields for fields in changes)
    assert (alarm["value"], alarm["old"], alarm["types"]) == (2.5, 2.5, ["alarm", "alarm_set"])
    assert "static_pressure" in alarm["description"]


@virtual
async def test_a_full_queue_that_overflows_between_a_count_and_its_read_doubles_nothing(tmp_path):
    shallow, reads = {"events": {"depth": 30}}, itertools.count()
    simulated = meter("totalflow-enron", dialect=shallow)
    device = {"dialect": shallow, "acknowledge_events": False}
    await collect(tmp_path, simulated, EVENTS, 10, device=device)
    log_events(simulated, 30)
    before_answering(
        simulated, lambda pdu: log_events(simulated, 2 * (address_of(pdu) == 32 and not next(reads)))
    )
    await collect(tmp_path, simulated, EVENTS, device=device)
    assert raws(tmp_path, "events") == simulated.logged("events")[2:14]
    assert gaps(tmp_path) == [("events", "overwritten", 2)]
