"""Enron event queues: both ways of repeating a batch, with and without sequence counters."""

import asyncio
import random

import pytest

from gateway.simulator import Faults, Quirks
from gateway.store import open_reader
from tests.support.archives import POLL, address_of, before_answering, collect, collecting, gaps, raws, stored
from tests.support.disk import disk_full
from tests.support.rig import meter
from tests.support.virtual import virtual

EVENTS = ["events"]
ACKNOWLEDGING = {"acknowledge_events": True}
REPEATING = ["hawk", "totalflow"]
MOVING_ON = ["totalflow moving on", "totalflow moving on, no counters"]
every_meter = pytest.mark.parametrize("kind", REPEATING + MOVING_ON)


def queue_of(kind, events=0, **options):
    profile = "hawk-enron" if kind == "hawk" else "totalflow-enron"
    simulated = meter(profile, quirks=Quirks(events_move_on=kind in MOVING_ON), **options)
    if "no counters" in kind:
        simulated.refused = {3022, 3023, 3024}
    log_events(simulated, events)
    return simulated


def log_events(simulated, count):
    for _ in range(count):
        simulated.log_event(new=len(simulated.logged("events")))


def is_read(pdu):
    return pdu[0] == 3 and address_of(pdu) == 32


def is_acknowledgement(pdu):
    return pdu == bytes.fromhex("050020FF00")


def acknowledged(simulated):
    logged = simulated.logged("events")
    return logged[: len(logged) - int(simulated.get("events_waiting"))]


def assert_all_collected(folder, simulated):
    assert raws(folder, "events") == simulated.logged("events") == acknowledged(simulated)
    assert gaps(folder) == []


@every_meter
@virtual
async def test_events_are_on_the_disk_before_they_are_acknowledged(tmp_path, kind):
    simulated, on_disk = queue_of(kind, 40), []
    before_answering(
        simulated, lambda pdu: on_disk.append((acknowledged(simulated), raws(tmp_path, "events")))
    )
    assert await collect(tmp_path, simulated, EVENTS, 30, device=ACKNOWLEDGING) == {}
    assert all(gone == kept[: len(gone)] for gone, kept in on_disk)
    assert all(is_acknowledgement(write.pdu) for write in simulated.writes)
    assert_all_collected(tmp_path, simulated)
    assert [record.sequence for record in stored(tmp_path, "events")] == list(range(1, 41))


@every_meter
@virtual
async def test_by_default_nothing_is_written_and_the_user_is_told_what_waits(tmp_path, kind):
    simulated = queue_of(kind, 5)
    assert await collect(tmp_path, simulated, EVENTS) == {}
    log_events(simulated, 15)
    problems = await collect(tmp_path, simulated, EVENTS)
    assert simulated.writes == []
    if kind in REPEATING:
        assert raws(tmp_path, "events") == simulated.logged("events")[:12]
        assert "8 events wait" in problems["events waiting"].text
    else:
        assert (raws(tmp_path, "events"), problems) == (simulated.logged("events"), {})
    assert await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING) == {}
    assert_all_collected(tmp_path, simulated)


@pytest.mark.parametrize("kind", [*REPEATING, MOVING_ON[0]])
@pytest.mark.parametrize("fault", [None, "drop_request", "drop_reply"])
@pytest.mark.parametrize("count", [2, 13, 36])
@virtual
async def test_events_equal_to_the_byte_all_count(tmp_path, kind, fault, count):
    simulated, faults = queue_of(kind), Faults()
    for _ in range(count):
        simulated.log_event()
    if fault:
        faults.once(fault, is_acknowledgement)
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults})
    assert len(set(simulated.logged("events"))) == 1
    assert_all_collected(tmp_path, simulated)


@every_meter
@virtual
async def test_a_twin_logged_between_the_read_and_the_acknowledgement_counts(tmp_path, kind):
    simulated = queue_of(kind, clock=lambda: 1_709_647_653)
    simulated.log_event()
    before_answering(
        simulated, lambda pdu: simulated.log_event() if pdu[0] == 5 and not simulated.writes else None
    )
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING)
    assert len(simulated.logged("events")) == 2
    assert_all_collected(tmp_path, simulated)


@every_meter
@pytest.mark.parametrize("fault", ["drop_request", "drop_reply"])
@virtual
async def test_an_unanswered_acknowledgement_is_followed_by_a_read(tmp_path, kind, fault):
    simulated, faults, sent = queue_of(kind, 30), Faults(), []
    faults.once(fault, is_acknowledgement)
    tracer = lambda traced: sent.append(traced.pdu) if traced.sent else None  # noqa: E731
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults}, tracer=tracer)
    order = "".join("a" if pdu[0] == 5 else "r" for pdu in sent if address_of(pdu) == 32)
    assert (faults.counts[fault], "aa" in order) == (1, False)
    assert_all_collected(tmp_path, simulated)


@every_meter
@pytest.mark.parametrize("nth", [0, 1, 2])
@virtual
async def test_a_lost_reply_is_read_again_or_reported(tmp_path, kind, nth):
    simulated, faults, reads = queue_of(kind, 30), Faults(), iter(range(1000))
    faults.once("drop_reply", lambda pdu: is_read(pdu) and next(reads) == nth)
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults})
    logged = simulated.logged("events")
    lost = logged[12 * nth : 12 * nth + 12] if kind in MOVING_ON else []
    assert raws(tmp_path, "events") == [event for event in logged if event not in lost]
    assert gaps(tmp_path) == ([("events", "reply_lost", len(lost))] if lost else [])
    assert acknowledged(simulated) == logged
    with open_reader(tmp_path / "data") as reader:
        assert all(gap.after is None or gap.after.sequence <= 12 * nth for gap in reader.gaps("m1", 9))


@every_meter
@virtual
async def test_a_lost_acknowledgement_does_not_hide_the_lost_reply_after_it(tmp_path, kind):
    simulated, faults = queue_of(kind, 3), Faults()
    faults.once("drop_reply", is_acknowledgement)
    faults.once("drop_reply", lambda pdu: is_read(pdu) and bool(simulated.writes))
    before_answering(simulated, lambda pdu: log_events(simulated, 3 * (pdu[0] == 5 and not simulated.writes)))
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults})
    expected = (3, [("events", "reply_lost", 3)]) if kind in MOVING_ON else (6, [])
    assert (len(raws(tmp_path, "events")), gaps(tmp_path)) == expected


@pytest.mark.parametrize("kind", MOVING_ON)
@virtual
async def test_events_logged_after_the_count_do_not_make_up_for_lost_ones(tmp_path, kind):
    simulated, faults, logged_at_reads = queue_of(kind, 2), Faults(), iter([0, 2])
    faults.once("drop_reply", is_read)
    before_answering(simulated, lambda pdu: log_events(simulated, is_read(pdu) and next(logged_at_reads, 0)))
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults})
    assert raws(tmp_path, "events") == simulated.logged("events")[2:]
    assert gaps(tmp_path) == [("events", "reply_lost", 2)]


@every_meter
@pytest.mark.parametrize("seed", range(2))
@virtual
async def test_every_event_is_stored_once_or_counted_in_a_gap(tmp_path, kind, seed):
    chance, simulated = random.Random(seed), queue_of(kind)
    faults = Faults(drop_request=0.08, drop_reply=0.08, late=0.02, double=0.05, seed=seed)
    before_answering(simulated, lambda pdu: log_events(simulated, chance.random() < 0.05 * busy))
    busy, device = True, {**ACKNOWLEDGING, "archive_poll": 2, "slow_poll": 3600}
    for _ in range(15):
        log_events(simulated, chance.randrange(16))
        await collect(
            tmp_path, simulated, EVENTS, chance.uniform(1, 25), device=device, bus={"faults": faults}
        )
    busy = False
    await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING)
    logged, kept = simulated.logged("events"), raws(tmp_path, "events")
    assert kept == [event for event in logged if event in kept]
    missed, reported = len(logged) - len(kept), sum(count for _, _, count in gaps(tmp_path))
    # With no counters, a lost acknowledgement can look like a lost batch. The doubt is reported.
    assert missed <= reported if "no counters" in kind else missed == reported
    assert kind in MOVING_ON or kept == logged


@pytest.mark.parametrize("kind", REPEATING)
@virtual
async def test_events_that_another_collector_took_are_a_gap(tmp_path, kind):
    simulated = queue_of(kind, 20)
    async with collecting(tmp_path, simulated, EVENTS):
        await asyncio.sleep(POLL / 2)
        for pdu in ("0300200001", "050020FF00") * 2:
            simulated.answer(bytes.fromhex(pdu))
        await asyncio.sleep(POLL)
        log_events(simulated, 2)
        await asyncio.sleep(POLL)
    logged = simulated.logged("events")
    assert raws(tmp_path, "events") == logged[:12] + logged[20:]
    assert gaps(tmp_path) == [("events", "acknowledged_elsewhere", 8)]


@pytest.mark.parametrize(("kind", "count"), [("hawk", None), ("totalflow", 7), (MOVING_ON[0], 7)])
@virtual
async def test_a_queue_that_overflowed_is_a_gap(tmp_path, kind, count):
    shallow = {"events": {"depth": 30}}
    simulated, device = queue_of(kind, 3, dialect=shallow), {**ACKNOWLEDGING, "dialect": shallow}
    await collect(tmp_path, simulated, EVENTS, device=device)
    log_events(simulated, 37)
    await collect(tmp_path, simulated, EVENTS, device=device)
    logged = simulated.logged("events")
    assert (raws(tmp_path, "events"), gaps(tmp_path)) == (
        logged[:3] + logged[10:],
        [("events", "overwritten", count)],
    )


@every_meter
@pytest.mark.parametrize("acknowledge", [False, True])
@virtual
async def test_a_cold_start_doubles_nothing(tmp_path, kind, acknowledge):
    simulated, device = queue_of(kind, 5), {"acknowledge_events": acknowledge}
    await collect(tmp_path, simulated, EVENTS, device=device)
    simulated.cold_start()
    log_events(simulated, 3)
    await collect(tmp_path, simulated, EVENTS, device=device)
    assert raws(tmp_path, "events") == simulated.logged("events")


@pytest.mark.parametrize("kind", REPEATING)
@virtual
async def test_a_meter_that_ignores_acknowledgements_is_a_problem(tmp_path, kind):
    simulated = queue_of(kind, 1)
    simulated.log_hour()
    log_events(simulated, 1)
    before_answering(simulated, lambda pdu: pdu if is_acknowledgement(pdu) else None)
    problems = await collect(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING)
    assert "keeps its events" in problems["events records"].text
    assert raws(tmp_path, "events") == simulated.logged("events")


@every_meter
@virtual
async def test_a_full_disk_stops_reading_and_acknowledging_but_not_live_values(tmp_path, kind):
    simulated = queue_of(kind)
    async with collecting(tmp_path, simulated, EVENTS, ACKNOWLEDGING) as rig:
        await asyncio.sleep(POLL / 2)
        with disk_full():
            log_events(simulated, 20)
            await asyncio.sleep(3 * POLL)
        assert ("store", "unusable") in rig.problems()
        assert rig.value("static_pressure") > 0
        assert simulated.writes == []
        await asyncio.sleep(2 * POLL)
        assert rig.problems().keys() <= {("device m1", "refused")}
    assert_all_collected(tmp_path, simulated)


def without_counts(simulated, refused=False):
    """7009 and 3022-3024 read 0, or are refused."""
    zeros = {
        bytes.fromhex("031B610001"): b"\x03\x04" + bytes(4),
        bytes.fromhex("030BCE0003"): b"\x03\x06" + bytes(6),
    }
    before_answering(simulated, lambda pdu: b"\x83\x02" if refused and pdu in zeros else zeros.get(pdu))
    return simulated


@pytest.mark.parametrize("kind", ["totalflow", MOVING_ON[0]])
@pytest.mark.parametrize("refused", [False, True])
@pytest.mark.parametrize("nth", [None, 0, 1, 2])
@virtual
async def test_a_meter_that_counts_nothing_loses_no_event_in_silence(tmp_path, kind, refused, nth):
    simulated, faults, reads = without_counts(queue_of(kind, 30), refused), Faults(), iter(range(1000))
    faults.once("drop_reply", lambda pdu: is_read(pdu) and next(reads) == nth)
    async with collecting(tmp_path, simulated, EVENTS, device=ACKNOWLEDGING, bus={"faults": faults}) as rig:
        await asyncio.sleep(POLL * 2 / 3)
        assert [kind for _, kind in rig.problems() if "events" in kind] == []
        log_events(simulated, 3)
        await asyncio.sleep(2 * POLL)
    logged = simulated.logged("events")
    lost = logged[:30][12 * nth : 12 * nth + 12] if kind in MOVING_ON and nth is not None else []
    assert raws(tmp_path, "events") == [event for event in logged if event not in lost]
    assert gaps(tmp_path) == ([("events", "reply_lost", None)] if lost else [])
    assert acknowledged(simulated) == logged
