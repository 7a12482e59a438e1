"""A meter's own alarms: how often they are read, and what they do to its values."""

import asyncio
import itertools
import struct

import pytest

from gateway.state.live import Quality
from tests.support.archives import before_answering
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual

TOTALFLOWS = ["totalflow-6400", "totalflow-monthly", "totalflow-pge", "totalflow-enron"]
FEW = {"points": ["static_pressure", "temperature", "flow_rate", "static_pressure_last_calc"]}


def reads_alarms(pdu):
    first, count = struct.unpack_from(">HH", pdu.ljust(5), 1)
    return pdu[0] == 3 and first <= 5016 < first + count


@pytest.mark.parametrize("profile", TOTALFLOWS)
@virtual
async def test_a_failed_sensor_is_never_good_from_the_first_value_on(tmp_path, profile):
    simulated, seen = meter(profile), set()
    simulated.set("alarms_last_calc", 0x850)
    async with running(tmp_path, simulated, device=FEW) as rig:
        rig.gateway.state.subscribe(lambda state, points: seen.add(rig.sample("static_pressure").quality))
        await asyncio.sleep(20)
        assert seen - {Quality.STALE} == {Quality.UNCERTAIN}
        alarms = rig.state().alarms
        assert alarms.active == ["low_charger", "static_pressure_error"]
        assert [alarm.name for alarm in alarms.states] == ["zero_flow"]
        values = rig.gateway.values("m1")
        assert [name for name, value in values.items() if value is not None] == ["temperature"]
        assert (rig.registers(60004), rig.problems()) == (b"\0\4", {})


@pytest.mark.parametrize("poll", [1, 600])
@virtual
async def test_they_are_read_each_minute_and_not_each_poll(tmp_path, poll):
    simulated, loop, times = meter(), asyncio.get_running_loop(), []
    before_answering(simulated, lambda pdu: times.append(loop.time()) if reads_alarms(pdu) else None)
    async with running(tmp_path, simulated, device={"points": [7003], "poll": poll, "slow_poll": 3600}):
        await asyncio.sleep(450)
    assert 8 <= len(times) <= 14
    assert max(later - earlier for earlier, later in itertools.pairwise(times)) < 60.5


@virtual
async def test_a_value_read_under_a_fault_stays_uncertain_until_it_is_read_again(tmp_path):
    simulated = meter()
    simulated.set("alarms_last_calc", 0x40)
    async with running(tmp_path, simulated, device={"slow_poll": 200}) as rig:
        await asyncio.sleep(20)
        simulated.set("alarms_last_calc", 0x800)
        await asyncio.sleep(60)
        assert (rig.sample(7003).quality, rig.sample(7069).quality) == (Quality.GOOD, Quality.UNCERTAIN)
        assert rig.registers(60004) == b"\0\0"
        await asyncio.sleep(200)
        assert rig.sample(7069).quality is Quality.GOOD


@virtual
async def test_an_alarm_stands_while_the_meter_is_silent(tmp_path):
    simulated = meter("totalflow-monthly")
    simulated.set("alarms_last_calc", 0x10040)
    async with running(tmp_path, simulated, device=FEW) as rig:
        await rig.settled()
        simulated.online = False
        await until(lambda: rig.sample(7003).quality is Quality.STALE, 60)
        assert rig.state().alarms.active == ["static_pressure_error", "temperature_low"]


@virtual
async def test_a_firmware_without_the_register_is_reported_and_still_served(tmp_path):
    simulated = meter()
    simulated.refused.add(5016)
    async with running(tmp_path, simulated, device=FEW) as rig:
        await asyncio.sleep(120)
        assert rig.value(7003)
        assert rig.state().alarms.since is None
        assert ["5016" in problem.text for problem in rig.problems().values()] == [True]
