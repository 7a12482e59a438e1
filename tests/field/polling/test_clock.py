"""A meter's clock is always watched, and with `keep_clock` corrected."""

import asyncio
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.field.polling.keep_clock import step
from gateway.simulator import Quirks
from tests.support.archives import before_answering
from tests.support.rig import meter, running
from tests.support.virtual import START, run_virtual, true_time, virtual

ONE_POINT = {"points": ["static_pressure"], "poll": 300, "slow_poll": 3600}
KEPT = {**ONE_POINT, "keep_clock": True}
SETTABLE = ["totalflow-6400", "totalflow-enron", "hawk-enron"]


@pytest.mark.parametrize("profile", [*SETTABLE, "hawk-standard"])
@pytest.mark.parametrize(("drift", "told"), [(200, None), (-400, "set-clock"), (7230, "keeps UTC+02:00")])
@virtual
async def test_drift_is_a_problem_whatever_is_polled(tmp_path, profile, drift, told):
    simulated = meter(profile)
    simulated.shift_clock(drift)
    async with running(tmp_path, simulated, device=ONE_POINT) as rig:
        await asyncio.sleep(20)
        assert [told in problem.cure for problem in rig.problems().values()] == ([True] if told else [])
        assert [point.name for point in rig.state().published()] == ["static_pressure"]
        simulated.shift_clock(-drift)
        await asyncio.sleep(340)
        assert (rig.problems(), simulated.writes) == ({}, [])


@pytest.mark.parametrize("profile", SETTABLE)
@pytest.mark.parametrize("drift", [-700, 45, 1200])
def test_keep_clock_corrects_inside_a_log_period_and_journals_it(tmp_path, profile, drift):
    async def near_the_hour():
        simulated, jumps = (
            meter(profile, zone=ZoneInfo("America/Chicago"), quirks=Quirks(daylight_saving=drift > 0)),
            [],
        )
        simulated.shift_clock(drift)
        answer = simulated.answer

        def watched(pdu):
            before, reply = simulated.time, answer(pdu)
            jumps.extend([(before, simulated.time)] * (pdu[0] == 16))
            return reply

        simulated.answer = watched
        async with running(tmp_path, simulated, device=KEPT, timezone="America/Chicago") as rig:
            await asyncio.sleep(7200 if drift > 900 else 1800)
            writes = await rig.gateway.state.store.read(lambda reader: reader.writes("m1", 9))
            assert not rig.problems()
        assert abs(simulated.time - true_time()) <= 2
        assert len(jumps) == (2 if (profile, drift) == ("hawk-enron", 1200) else 1)
        assert all(before // 3600 == after // 3600 for before, after in jumps)
        assert {(write.who, write.outcome) for write in writes} == {("keep_clock", "confirmed")}

    run_virtual(near_the_hour(), datetime(2024, 7, 10, 17, 59, 20, tzinfo=UTC).timestamp())


@pytest.mark.parametrize(("drift", "box_error"), [(5, 0), (3550, 0), (-1800, 0), (100 - START, -START)])
@virtual
async def test_keep_clock_leaves_alone_what_is_tiny_large_or_judged_by_a_wrong_box(
    tmp_path, drift, box_error
):
    simulated = meter("totalflow-enron")
    simulated.shift_clock(int(drift))
    asyncio.get_running_loop().clock_error = box_error
    async with running(tmp_path, simulated, device=KEPT) as rig:
        await asyncio.sleep(900)
        assert (simulated.writes, len(rig.problems())) == ([], int(drift != 5))


@virtual
async def test_a_meter_that_ignores_the_setting_is_reported_and_not_pestered(tmp_path):
    simulated, tries = meter(), []
    simulated.shift_clock(60)
    before_answering(simulated, lambda pdu: pdu[0] == 16 and (tries.append(pdu) or pdu[:5]))
    async with running(tmp_path, simulated, device=KEPT) as rig:
        await asyncio.sleep(4 * 3600)
        assert ("did not keep it" in rig.problems()["device m1", "keep_clock"].text, len(tries)) == (True, 3)


@given(st.integers(0, 3599), st.integers(-1500, 1500), st.sampled_from([60, 300, 900, 3600, 86400]))
def test_a_step_never_crosses_an_edge_or_overshoots(second, drift, period):
    seconds, length = (
        step(datetime(2024, 1, 1, 0, *divmod(second, 60)), drift, period, 900),
        min(period, 3600),
    )
    assert (second + seconds) // length == second // length
    assert seconds > -900
    assert abs(drift + seconds) == abs(drift) - abs(seconds)
