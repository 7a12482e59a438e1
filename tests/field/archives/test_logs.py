"""Sequence logs and rings, through the whole gateway on virtual time."""

import asyncio
import itertools
import struct
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.simulator import Faults, Quirks
from gateway.store.files import STORE_FILE
from gateway.wire.framing import Framing
from tests.support.archives import (
    ARCHIVES,
    POLL,
    address_of,
    before_answering,
    collect,
    collecting,
    gaps,
    raws,
    stored,
)
from tests.support.rig import meter, until
from tests.support.virtual import run_virtual, virtual

PROFILES = ["totalflow-6400", "totalflow-enron", "hawk-enron"]
HOURLY = ["hourly"]
DEPTH = 30
SHALLOW = {"hourly": {"depth": DEPTH}}
SHALLOW_DEVICE = {"dialect": SHALLOW}
every_kind = pytest.mark.parametrize("profile", PROFILES)


def log_hours(simulated, count):
    for _ in range(count):
        simulated.log_hour()


def is_hourly_read(simulated, pdu):
    dialect = simulated.profile.dialect
    return pdu[0] == 3 and 0 <= address_of(pdu) - dialect.hourly.base - dialect.address_offset < 970


@pytest.mark.parametrize(
    ("profile", "options"),
    [
        ("totalflow-6400", {"rp16": 66, "quirks": Quirks(first_sequence=65500, blank_records=False)}),
        ("totalflow-monthly", {"turbine": True, "framing": Framing.ASCII}),
        ("totalflow-pge", {"quirks": Quirks(several=False)}),
        ("totalflow-enron", {"framing": Framing.ASCII}),
        ("totalflow-enron", {"turbine": True}),
        ("hawk-enron", {}),
        ("hawk-enron", {"quirks": Quirks(short_records=True)}),
    ],
)
@virtual
async def test_first_contact_takes_all_and_a_restart_only_what_is_new(tmp_path, profile, options):
    simulated = meter(profile, history=60, keep_requests=True, **options)
    assert await collect(tmp_path, simulated) == {}
    log_hours(simulated, 3)
    simulated.requests.clear()
    await collect(tmp_path, simulated, seconds=POLL / 2)
    for archive in ARCHIVES:
        assert raws(tmp_path, archive) == simulated.logged(archive) != []
    assert len([pdu for pdu in simulated.requests if is_hourly_read(simulated, pdu)]) <= 7
    assert not any(record.flag for archive in ARCHIVES for record in stored(tmp_path, archive))
    assert ("pulse_count" in stored(tmp_path, "hourly")[0].fields) == (profile == "totalflow-monthly")
    assert (gaps(tmp_path), simulated.writes) == ([], [])


@pytest.mark.parametrize(
    ("profile", "dialect", "rp16"),
    [
        ("hawk-enron", {"depth": DEPTH, "pointer": "next"}, 0),
        ("totalflow-enron", {"depth": DEPTH, "pointer": "next", "first_index": 0}, 0),
        ("totalflow-enron", {"depth": DEPTH, "first_index": 0, "order": "forward"}, 0),
        ("totalflow-6400", {"depth": DEPTH, "rp16_pairs": True}, 1),
    ],
)
@virtual
async def test_a_device_can_override_how_its_log_is_kept(tmp_path, profile, dialect, rp16):
    simulated = meter(profile, rp16=rp16, dialect={"hourly": dialect})
    async with collecting(tmp_path, simulated, HOURLY, {"dialect": {"hourly": dialect}}):
        for hours in (0, 1, DEPTH - 1, 1, DEPTH - 1, 5):
            log_hours(simulated, hours)
            await asyncio.sleep(POLL + 5)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly"), [])


@every_kind
@pytest.mark.parametrize(("history", "every"), [(20, 2), (20, 5), (45, 4)])
@virtual
async def test_records_logged_in_mid_backfill_are_neither_lost_nor_doubled(tmp_path, profile, history, every):
    simulated = meter(profile, history=history, dialect=SHALLOW)
    held, reads = simulated.held("hourly"), itertools.count(1)

    def log_now_and_then(pdu):
        if is_hourly_read(simulated, pdu) and (count := next(reads)) % every == 0 and count < 20:
            simulated.log_hour()

    before_answering(simulated, log_now_and_then)
    await collect(tmp_path, simulated, HOURLY, 20 * POLL, device=SHALLOW_DEVICE)
    logged = simulated.logged("hourly")
    assert len(logged) > history + 2
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (logged[logged.index(held[0]) :], [])


@every_kind
@virtual
async def test_a_backfill_that_is_stopped_again_and_again_resumes(tmp_path, profile):
    simulated = meter(profile, history=150)
    await collect(tmp_path, simulated, HOURLY, 4)
    assert 0 < len(raws(tmp_path, "hourly")) < 150
    for _ in range(12):
        await collect(tmp_path, simulated, HOURLY, 4)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly"), [])


@every_kind
@pytest.mark.parametrize("away", [DEPTH - 1, DEPTH, DEPTH + 7, 2 * DEPTH, 3 * DEPTH + 1])
@virtual
async def test_what_was_overwritten_is_a_gap_of_the_right_size(tmp_path, profile, away):
    simulated = meter(profile, history=10, dialect=SHALLOW, quirks=Quirks(first_sequence=65520))
    await collect(tmp_path, simulated, HOURLY, device=SHALLOW_DEVICE)
    first = simulated.logged("hourly")
    log_hours(simulated, away)
    await collect(tmp_path, simulated, HOURLY, device=SHALLOW_DEVICE)
    assert raws(tmp_path, "hourly") == first + simulated.held("hourly")[-away:]
    assert gaps(tmp_path) == ([("hourly", "overwritten", away - DEPTH)] if away > DEPTH else [])


@every_kind
@pytest.mark.parametrize("away", [DEPTH, DEPTH + 5])
@virtual
async def test_a_log_that_was_empty_can_overflow_too(tmp_path, profile, away):
    simulated = meter(profile, dialect=SHALLOW)
    await collect(tmp_path, simulated, HOURLY, device=SHALLOW_DEVICE)
    log_hours(simulated, away)
    await collect(tmp_path, simulated, HOURLY, device=SHALLOW_DEVICE)
    assert gaps(tmp_path) == ([("hourly", "overwritten", None)] if away > DEPTH else [])


@every_kind
@pytest.mark.parametrize("hours_unseen", [0, 3, 10, 15])
@pytest.mark.parametrize("wipe", ["erase", "cold_start"])
@virtual
async def test_a_wiped_log_is_collected_from_its_new_beginning(tmp_path, profile, wipe, hours_unseen):
    simulated = meter(profile, history=10)
    async with collecting(tmp_path, simulated, HOURLY):
        await asyncio.sleep(POLL / 2)
        getattr(simulated, wipe)()
        for hours in (hours_unseen, 2):
            log_hours(simulated, hours)
            await asyncio.sleep(2 * POLL)
    assert raws(tmp_path, "hourly") == simulated.logged("hourly")
    assert gaps(tmp_path) == [("hourly", "log_restarted", None)]


@every_kind
@pytest.mark.parametrize("filling", [False, True])
@virtual
async def test_a_swapped_meter_with_the_same_numbers_and_stamps_replaces_nothing(tmp_path, profile, filling):
    old, new = (meter(profile, history=10, seed=seed, quirks=Quirks(filling=filling)) for seed in (1, 2))
    for simulated in (old, new):
        await collect(tmp_path, simulated, HOURLY)
    assert raws(tmp_path, "hourly") == old.logged("hourly") + new.logged("hourly")
    assert gaps(tmp_path) == [("hourly", "log_restarted", None)]
    await collect(tmp_path, old, HOURLY)
    assert len(gaps(tmp_path)) == 2
    assert raws(tmp_path, "hourly") == old.logged("hourly") + new.logged("hourly")


@every_kind
@virtual
async def test_a_clock_set_back_loses_nothing(tmp_path, profile):
    simulated = meter(profile, history=5)
    async with collecting(tmp_path, simulated):
        for _ in range(2):
            await asyncio.sleep(POLL)
            simulated.shift_clock(-3 * 3600)
            log_hours(simulated, 4)
        await asyncio.sleep(2 * POLL)
    stamps = [record.local_time for record in stored(tmp_path, "hourly")]
    assert len(set(stamps)) < len(stamps)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly"), [])


@every_kind
def test_the_repeated_hour_of_autumn_has_two_times(tmp_path, profile):
    async def over_the_change():
        simulated = meter(profile, history=8, zone=ZoneInfo("America/Chicago"))
        await collect(tmp_path, simulated, HOURLY, timezone="America/Chicago")

    run_virtual(over_the_change(), datetime(2024, 11, 3, 10, 5, tzinfo=UTC).timestamp())
    records = stored(tmp_path, "hourly")[1:]
    assert {later.time - earlier.time for earlier, later in itertools.pairwise(records)} == {3600}
    twice = [record.to_json()["time"] for record in records if record.local_time == datetime(2024, 11, 3, 1)]
    assert twice == ["2024-11-03T06:00:00Z", "2024-11-03T07:00:00Z"]


@virtual
async def test_a_filling_record_comes_again_under_its_id_once_closed(tmp_path):
    simulated = meter(history=3, quirks=Quirks(filling=True))
    await collect(tmp_path, simulated, HOURLY)
    filling = stored(tmp_path, "hourly")[-1]
    log_hours(simulated, 2)
    await collect(tmp_path, simulated, HOURLY)
    records = stored(tmp_path, "hourly")
    assert not filling.closed
    assert (records[-3].id, records[-3].fields["period_seconds"]) == (filling.id, 3600)
    assert [record.closed for record in records[-3:]] == [True, True, False]
    assert raws(tmp_path, "hourly") == simulated.logged("hourly")


def scripted_log(simulated, sequences, *, whole_reply_reversed=False):
    """Put a log that is packed here, oldest first, in the place of the simulator's. None is a blank."""
    records = [
        bytes(42)
        if n is None
        else struct.pack("<IH6fII4x", 1709000000 + 3600 * at, n, *[1] * 6, 0, 3600)[::-1]
        for at, n in enumerate(sequences)
    ]

    def answer(pdu):
        if is_hourly_read(simulated, pdu):
            first, count = address_of(pdu) - 11001, pdu[4]
            part = records[::-1][first : first + count]
            data = b"".join(part[::-1] if whole_reply_reversed else part)
            return bytes([3, len(data)]) + data if len(part) == count else b"\x83\x02"
        return None

    before_answering(simulated, answer)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("sequences", "missing"),
    [
        ([*range(65525, 65536), *range(1, 9)], []),
        ([*range(1, 7), *range(10, 20)], [3]),
        ([*range(1, 9), *range(10, 20)], [1]),
        ([*range(500, 509), *range(1, 9)], []),
        ([*range(1, 40), *[None] * 7, *range(47, 50)], [7]),
    ],
    ids=["wrap skips zero", "hole between replies", "hole in a reply", "numbers restart", "blanks"],
)
@virtual
async def test_numbers_that_do_not_run_on(tmp_path, sequences, missing, reverse):
    simulated = meter(dialect={"hourly": {"depth": len(sequences)}})
    scripted_log(simulated, sequences, whole_reply_reversed=reverse)
    await collect(tmp_path, simulated, HOURLY)
    assert [record.sequence for record in stored(tmp_path, "hourly")] == [n for n in sequences if n]
    assert gaps(tmp_path) == [("hourly", "unreadable", count) for count in missing]


@virtual
async def test_a_ring_slot_that_the_meter_refuses_is_a_gap_and_no_obstacle(tmp_path):
    simulated = meter("hawk-enron", history=DEPTH, dialect=SHALLOW)
    before_answering(simulated, lambda pdu: b"\x83\x03" if pdu == bytes.fromhex("0302BD0009") else None)
    await collect(tmp_path, simulated, HOURLY, device=SHALLOW_DEVICE)
    logged = simulated.logged("hourly")
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (
        logged[:8] + logged[9:],
        [("hourly", "unreadable", 1)],
    )


@every_kind
@pytest.mark.parametrize("seed", range(2))
@virtual
async def test_a_bad_line_changes_nothing(tmp_path, profile, seed):
    simulated = meter(profile, history=80, quirks=Quirks(filling=True))
    faults = Faults(
        late=0.03, drop_request=0.05, drop_reply=0.05, double=0.05, flip=0.05, busy=0.05, seed=seed
    )
    async with collecting(tmp_path, simulated, device={"acknowledge_events": True}, bus={"faults": faults}):
        for _ in range(30):
            simulated.log_hour()
            simulated.log_event()
            await asyncio.sleep(20)
        faults.clear()
        await asyncio.sleep(3 * POLL)
    for archive in ARCHIVES:
        assert raws(tmp_path, archive) == simulated.logged(archive)
    assert gaps(tmp_path) == []


@virtual
async def test_a_backfill_delays_a_live_poll_by_one_request_at_most(tmp_path):
    simulated, asked = meter(history=400), []
    loop = asyncio.get_running_loop()
    before_answering(simulated, lambda pdu: asked.append(loop.time()) if pdu.hex() == "031b5b0001" else None)
    async with collecting(tmp_path, simulated, device={"poll": 1}):
        await until(lambda: len(asked) > 20)
    assert 100 < len(raws(tmp_path, "hourly")) < 400
    longest_request = (8 + 255) * 10 / 9600 + 0.03
    assert max(moment % 1 for moment in asked[2:]) < longest_request


@virtual
async def test_flagged_records_are_mended_under_their_ids_once_the_setting_is(tmp_path):
    simulated = meter("hawk-enron", history=5, dialect={"hourly": {"year_base": 2000}})
    problems = await collect(tmp_path, simulated, HOURLY)
    flagged = stored(tmp_path, "hourly")
    assert "hourly.year_base = 2000" in problems["hourly stamps"].text
    assert all("hourly.year_base = 2000" in record.flag for record in flagged)
    assert (
        await collect(tmp_path, simulated, HOURLY, device={"dialect": {"hourly": {"year_base": 2000}}}) == {}
    )
    mended = [(record.id, record.flag, record.local_time.year) for record in stored(tmp_path, "hourly")]
    assert mended == [(record.id, None, 2024) for record in flagged]


@every_kind
@virtual
async def test_a_damaged_store_is_filled_again_under_the_same_ids(tmp_path, profile):
    simulated = meter(profile, history=30)
    await collect(tmp_path, simulated)
    before = [stored(tmp_path, archive) for archive in ARCHIVES]
    (tmp_path / "data" / STORE_FILE).write_bytes(b"\xa5" * 5000)
    assert "corrupt" in await collect(tmp_path, simulated)
    assert [stored(tmp_path, archive) for archive in ARCHIVES] == before
    assert sorted(gaps(tmp_path)) == [(archive, "store_damaged", None) for archive in sorted(ARCHIVES)]


@virtual
async def test_a_wrong_base_is_a_problem_that_spares_the_other_archives(tmp_path):
    simulated = meter(history=30)
    problems = await collect(tmp_path, simulated, device={"dialect": {"hourly": {"base": 21001}}})
    assert "hourly.base" in problems["hourly records"].cure
    assert raws(tmp_path, "daily") == simulated.logged("daily")


@pytest.mark.parametrize(("profile", "unit"), [*zip(PROFILES, ["psia", "psig", "psia"], strict=True)])
@virtual
async def test_a_record_says_its_own_units(tmp_path, profile, unit):
    await collect(tmp_path, meter(profile, history=2), HOURLY)
    assert stored(tmp_path, "hourly")[0].to_json()["units"]["static_pressure"] == unit


@pytest.mark.parametrize("reply", [b"\x03\x02\0\0", b"\x83\x02"], ids=["zero", "refused"])
@pytest.mark.parametrize("history", [DEPTH - 2, DEPTH + 5])
@virtual
async def test_a_ring_that_does_not_state_its_depth_is_measured(tmp_path, reply, history):
    simulated = meter("totalflow-enron", history=history, dialect=SHALLOW)
    before_answering(simulated, lambda pdu: reply if pdu == bytes.fromhex("030BD20001") else None)
    held, known = simulated.held("hourly"), len(simulated.logged("hourly"))
    for count in (0, 1, 7, DEPTH - 4):
        log_hours(simulated, count)
        await collect(tmp_path, simulated, HOURLY)
        assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (held + simulated.logged("hourly")[known:], [])


@virtual
async def test_records_that_all_bear_one_sequence_number_are_taken_by_position(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.simulator.archives.Archive.sequence", lambda *_: 0)
    simulated = meter("totalflow-6400", history=DEPTH)
    await collect(tmp_path, simulated, HOURLY)
    assert (raws(tmp_path, "hourly"), gaps(tmp_path)) == (simulated.logged("hourly"), [])


@virtual
async def test_the_length_at_which_replies_are_cut_off_is_learnt_in_two_rounds(tmp_path):
    class Cuts(Faults):
        def spoil(self, request, frame):
            return frame[:110]

    simulated, counts = meter(history=DEPTH), []
    before_answering(
        simulated, lambda pdu: counts.append(pdu[4]) if 11000 < address_of(pdu) < 12000 else None
    )
    await collect(tmp_path, simulated, HOURLY, bus={"faults": Cuts()})
    assert raws(tmp_path, "hourly") == simulated.logged("hourly")
    assert set(counts) == {1, 2, 5}
    assert counts.count(5) == 2 * 3  # Each round tries it three times.
