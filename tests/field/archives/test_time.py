"""Records whose times or units are in doubt, and a box whose own clock is wrong."""

import asyncio
import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.field.archives.decoding import REPLACED
from gateway.simulator import Quirks
from gateway.store import open_reader
from gateway.store.records import WRONG_BOX_CLOCK, Outcome, Write
from tests.support.archives import POLL, collect, collecting, command, raws, stored
from tests.support.rig import meter
from tests.support.virtual import START, run_virtual, true_time, virtual

HOURLY = ["hourly"]
CHICAGO = ZoneInfo("America/Chicago")
JULY = datetime(2024, 7, 10, 18, 20, tzinfo=UTC).timestamp()
DAY, YEAR = 86400, 365 * 86400
every_kind = pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-enron", "hawk-enron"])


def flags(folder, archive="hourly"):
    return [record.flag for record in stored(folder, archive)]


@pytest.mark.parametrize(
    ("follows", "zone", "hour", "problems"),
    [
        (False, "America/Chicago", 12, []),
        (True, "America/Chicago", 13, []),
        (False, "-06:00", 12, []),
        (True, "-06:00", 13, ["daylight saving"]),
    ],
)
def test_a_hawks_stamps_follow_its_3002(tmp_path, follows, zone, hour, problems):
    async def in_summer():
        hawk = meter("hawk-enron", history=3, zone=CHICAGO, quirks=Quirks(daylight_saving=follows))
        hawk.log_event()
        assert list(await collect(tmp_path, hawk, seconds=20, timezone=zone)) == problems

    run_virtual(in_summer(), JULY)
    newest = stored(tmp_path, "hourly")[-1].to_json()
    assert (newest["local_time"], newest["time"]) == (f"2024-07-10T{hour}:00:00", "2024-07-10T18:00:00Z")
    assert stored(tmp_path, "events")[-1].time == JULY


def test_a_stamp_in_the_hour_that_spring_skips_is_flagged_in_mid_batch(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.field.archives.flagged.DAY", 2 * POLL)

    async def after_the_change():
        unmoved = meter(history=6, zone=ZoneInfo("Etc/GMT+6"))
        async with collecting(tmp_path, unmoved, HOURLY, timezone="America/Chicago") as rig:
            await asyncio.sleep(POLL)
            assert "skips in spring" in rig.problems()["device m1", "hourly stamps"].text
            await asyncio.sleep(3 * POLL)
            assert ("device m1", "hourly stamps") not in rig.problems()

    run_virtual(after_the_change(), datetime(2024, 3, 10, 11, 5, tzinfo=UTC).timestamp())
    assert [record.local_time for record in stored(tmp_path, "hourly") if record.flag] == [
        datetime(2024, 3, 10, 2)
    ]


@every_kind
@pytest.mark.parametrize("set_again", [False, True])
@virtual
async def test_records_of_a_clock_that_fell_back_to_2000_are_flagged(tmp_path, profile, set_again):
    simulated, fall = meter(profile, history=3), int(START) - 946684800
    simulated.shift_clock(-fall)
    sound = len(simulated.logged("hourly"))
    await asyncio.sleep(2 * 3600 + 60)
    if set_again:
        simulated.shift_clock(fall)
        await asyncio.sleep(3600)
    problems = await collect(tmp_path, simulated, HOURLY, 20)
    fallen = ["the meter's clock had fallen back to 2000"] * (2 + set_again)
    assert flags(tmp_path) == [None] * sound + fallen + [None] * set_again
    assert problems.keys() == ({"hourly stamps"} if set_again else {"hourly stamps", "clock"})


@every_kind
@pytest.mark.parametrize(("ahead", "set_again"), [(10 * DAY, False), (5 * 3600, True)])
@virtual
async def test_a_closed_record_in_the_future_is_flagged_for_good(tmp_path, profile, ahead, set_again):
    simulated = meter(profile, history=2)
    simulated.shift_clock(ahead)
    await asyncio.sleep(3600)
    simulated.shift_clock(-ahead * set_again)
    await collect(tmp_path, simulated, HOURLY, 20)
    assert flags(tmp_path)[2:4] == [None, "it was closed, and yet its time lay in the future"]
    await asyncio.sleep(20 * DAY)
    assert "nothing would change" in command(tmp_path, simulated, "redecode").stdout


@every_kind
@pytest.mark.parametrize(
    ("error", "why"), [(60 - START, "before this release"), (12 * YEAR, "every meter's")]
)
@virtual
async def test_a_box_that_boots_with_a_wrong_clock_collects_and_puts_its_times_right(
    tmp_path, profile, error, why
):
    simulated, loop = meter(profile, history=3), asyncio.get_running_loop()
    loop.clock_error = error
    async with collecting(tmp_path, simulated, HOURLY) as rig:
        store = rig.gateway.state.store
        await asyncio.sleep(POLL / 2)
        simulated.erase()
        await asyncio.sleep(POLL + 20)
        await store.journal(Write("m1", loop.system_time(), "plc", "x", 1, 2, Outcome.DENIED))
        written = true_time()
        assert [(subject, why in problem.text) for (subject, _), problem in rig.problems().items()] == [
            ("box", True)
        ]
        messages = sorted(await store.outbox(), key=lambda message: message.topic != "hourly")
        sent = [json.loads(message.payload) for message in messages]
        assert [body.get("flag") for body in sent] == [None] * 3 + [WRONG_BOX_CLOCK] * 3
        await store.acknowledge(message.ticket for message in await store.outbox())
        loop.clock_error = 0
        await asyncio.sleep(11)
        assert not rig.problems()
        assert [json.loads(m.payload)["id"] for m in await store.outbox()] == [
            body["id"] for body in sent[3:]
        ]
    with open_reader(tmp_path / "data") as reader:
        [gap], [write] = reader.gaps("m1", 9), reader.writes("m1", 9)
        [configuration] = reader.configurations("m1", 9)
    assert (configuration.flag, configuration.time) == (None, pytest.approx(START, abs=20))
    assert (gap.flag, write.flag, write.time) == (None, None, pytest.approx(written, abs=1))
    assert START + POLL / 2 < gap.time < written


@virtual
async def test_a_clock_long_before_the_newest_record_is_not_believed(tmp_path):
    simulated = meter(history=3)
    await collect(tmp_path, simulated, HOURLY, 10)
    asyncio.get_running_loop().clock_error, simulated.online = -100 * DAY, False
    assert "store's newest record" in (await collect(tmp_path, simulated, HOURLY, 10))["clock"].text


@every_kind
@virtual
async def test_flags_that_came_from_the_boxs_clock_go_once_it_is_stepped(tmp_path, profile):
    simulated, loop = meter(profile, history=3), asyncio.get_running_loop()
    loop.clock_error = -100 * DAY  # Nothing shows which of the two clocks is the wrong one.
    async with collecting(tmp_path, simulated, HOURLY) as rig:
        await asyncio.sleep(POLL / 2)
        assert flags(tmp_path) == ["the meter's clock was 100 days ahead of the box's"] * 3
        loop.clock_error = 0
        await asyncio.sleep(2 * POLL)
        assert (flags(tmp_path), rig.problems()) == ([None] * 3, {})


@virtual
async def test_records_from_an_outage_in_which_a_hawks_units_changed_are_flagged(tmp_path):
    hawk = meter("hawk-enron", history=2)
    await collect(tmp_path, hawk, HOURLY, 20)
    await asyncio.sleep(2 * 3600)
    hawk.set("volume_units", 0)
    assert list(await collect(tmp_path, hawk, HOURLY, 20)) == ["hourly stamps"]
    await asyncio.sleep(3600)
    await collect(tmp_path, hawk, HOURLY, 20)
    records = stored(tmp_path, "hourly")
    assert [record.units.get("volume") for record in records] == ["MCF", "MCF", None, None, "e3m3"]
    assert [bool(record.flag) for record in records] == [False, False, True, True, False]
    assert (records[2].units["static_pressure"], "volume" in records[2].flag) == ("psia", True)
    assert "nothing would change" in command(tmp_path, hawk, "redecode").stdout


@virtual
async def test_a_replacements_history_is_flagged_for_good_and_is_no_lasting_problem(tmp_path):
    await collect(tmp_path, meter(), HOURLY, 10)
    simulated = meter(history=2, seed=1)
    simulated.set("meter_id", "NEW-1")
    await collect(tmp_path, simulated, HOURLY, 10)
    await asyncio.sleep(2 * 3600)
    assert "hourly stamps" not in await collect(tmp_path, simulated, HOURLY, 10)
    assert flags(tmp_path) == [REPLACED] * 3 + [None]
    assert raws(tmp_path, "hourly") == simulated.logged("hourly")
    command(tmp_path, simulated, "redecode", "--yes", timezone="+00:10")
    assert (flags(tmp_path), stored(tmp_path, "hourly")[0].time % 3600) == ([REPLACED] * 3 + [None], 3000)
    header, row, *_ = command(tmp_path, simulated, "export").stdout.splitlines()
    assert (header.endswith(",raw,meter_id"), row.endswith(",NEW-1")) == (True, True)
