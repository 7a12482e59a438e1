"""Dead meters, an overloaded line, and a job that fails: none may stall the rest."""

import asyncio
import itertools

import pytest

from gateway.state.life import Status
from gateway.state.live import Quality
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual

FEW = {"points": ["7001-7009"]}


def meters(alive, dead):
    made = [meter(address=address) for address in range(1, alive + dead + 1)]
    for each in made[alive:]:
        each.online = False
    return made


@pytest.mark.parametrize("dead", [1, 3, 20])
@virtual
async def test_dead_meters_take_at_most_a_tenth_of_a_busy_line(tmp_path, dead):
    async def polls_in_five_minutes(line):
        async with running(tmp_path, *line, device={**FEW, "poll": 0}) as rig:
            await asyncio.sleep(60)
            before = rig.state().polls
            await asyncio.sleep(300)
            return rig.state().polls - before

    assert await polls_in_five_minutes(meters(2, dead)) >= 0.9 * await polls_in_five_minutes(meters(2, 0))


@virtual
async def test_a_dead_meter_is_probed_with_one_small_request_at_growing_intervals(tmp_path, caplog):
    frames, line = [], meters(1, 1)
    async with running(tmp_path, *line, tracer=frames.append) as rig:
        await asyncio.sleep(600)
        probes = [frame for frame in frames if frame.sent and frame.address == 2]
        intervals = [after.time - before.time for before, after in itertools.pairwise(probes)]
        assert intervals[0] < 5 < intervals[3] < 50 < intervals[-1] <= max(intervals) <= 60
        assert max(int.from_bytes(frame.pdu[3:]) for frame in probes) <= 5
        assert rig.state("m2").status is Status.NOT_HEARD
        assert [record.message for record in caplog.records] == [
            "device m2: no reply within 1 s; "
            "check the wiring, the meter's power, and its address, baud rate and framing"
        ]
        line[1].online = True
        await until(lambda: rig.value("static_pressure", "m2"), 62)
        assert not rig.problems()


@virtual
async def test_many_dead_meters_on_a_quiet_line_are_each_probed_every_minute(tmp_path):
    frames = []
    async with running(tmp_path, *meters(1, 12), device=FEW, tracer=frames.append):
        await asyncio.sleep(900)
    times = [frame.time for frame in frames if frame.sent and frame.address == 13]
    assert max(after - before for before, after in itertools.pairwise(times[-8:])) <= 62


@virtual
async def test_a_silent_meter_goes_stale_and_its_old_settings_stay_stale_until_read_again(tmp_path):
    simulated, heard = meter(), []
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        simulated.online = False
        await asyncio.sleep(14.9 - rig.state().silent_for)
        assert rig.sample("orifice_diameter").quality is Quality.GOOD
        rig.gateway.state.subscribe(
            lambda state, _: heard.append((state.status, rig.value("orifice_diameter")))
        )
        await asyncio.sleep(0.2)
        assert heard == [(Status.OFFLINE, None)]
        simulated.set("orifice_diameter", 2.25)
        simulated.online = True
        await until(lambda: heard[-1][1])
    assert {diameter for _, diameter in heard} == {None, 2.25}


@virtual
async def test_a_meter_with_no_identity_to_read_comes_back_too(tmp_path):
    simulated = meter("hawk-standard")
    async with running(tmp_path, simulated, device={"points": ["flow_time_today"]}) as rig:
        await rig.settled()
        seen = {rig.gateway.meters["m1"].identification}
        rig.gateway.state.subscribe(lambda *_: seen.add(rig.gateway.meters["m1"].identification))
        simulated.online = False
        await until(lambda: rig.state().status is Status.OFFLINE)
        simulated.online = True
        await until(lambda: rig.value("flow_time_today") is not None)
        assert len(seen) == 2


@virtual
async def test_a_meter_is_online_only_once_its_live_values_are_there(tmp_path):
    async with running(tmp_path, meter()) as rig:
        await until(lambda: rig.registers(60001) == b"\0\1")
        assert rig.value("static_pressure")
        assert rig.value("energy_total")


@virtual
async def test_one_read_that_never_comes_goes_stale_alone(tmp_path):
    simulated = meter()
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        answer = simulated.answer
        simulated.answer = lambda pdu: None if pdu[1:3] == (7022).to_bytes(2) else answer(pdu)
        await until(lambda: rig.sample("volume_yesterday").quality is Quality.STALE, 20)
        await asyncio.sleep(60)
        assert rig.value("volume_yesterday") is None
        assert rig.value("static_pressure")
        assert rig.value("energy_total")


@virtual
async def test_an_overloaded_line_is_shared_fairly_and_says_so(tmp_path, caplog):
    async with running(tmp_path, *meters(8, 0), device={"poll": 0.5, "slow_poll": 100}) as rig:
        await asyncio.sleep(30)
        states = rig.gateway.state.devices.values()
        before = {state: state.polls for state in states}
        await asyncio.sleep(250)
        polls = [state.polls - before[state] for state in states]
        assert 90 < min(polls) >= max(polls) - 1
        assert all(rig.value("orifice_diameter", state.device.name) for state in states)
        assert ["overloaded" in record.message for record in caplog.records] == [True]


@virtual
async def test_an_unexpected_error_is_shown_and_ends_nothing(tmp_path, caplog):
    async with running(tmp_path, *meters(2, 0), device=FEW) as rig:
        await rig.settled()
        reader = rig.gateway.meters["m1"].reader
        plan, reader.plan = reader.plan, lambda points: 1 / 0
        await asyncio.sleep(100)
        assert "ZeroDivisionError" in rig.problems()["device m1", "error in live poll"].text
        logged = [(record.getMessage(), record.exc_info[0]) for record in caplog.records if record.exc_info]
        assert logged == [(f"device m1: {job} poll", ZeroDivisionError) for job in ("live", "alarm")]
        assert not rig.value("static_pressure")
        assert rig.value("static_pressure", "m2")
        reader.plan = plan
        await until(lambda: rig.value("static_pressure"), 70)


@virtual
async def test_ten_meters_at_the_default_rates_never_show_a_stale_point(tmp_path):
    stale = []
    async with running(tmp_path, *meters(10, 0)) as rig:
        await rig.settled()
        rig.gateway.state.subscribe(
            lambda state, points: stale.extend(p for p in points if state.sample(p).quality is Quality.STALE)
        )
        await asyncio.sleep(950)
        assert stale == []
        assert not rig.problems()
