"""Polling, refusals and identity, on virtual time."""

import asyncio
import itertools
import struct

import pytest

from gateway.config.load import build_site
from gateway.profiles.addressing import RP16_MODES
from gateway.profiles.loader import builtin_names
from gateway.state.life import Status
from gateway.state.live import Quality
from gateway.wire.errors import Refused
from gateway.wire.framing import Framing
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual

WRONG = "wrong profile, address offset or rp16"


def reads_at(simulated, address):
    return [pdu for pdu in simulated.requests if pdu[0] == 3 and int.from_bytes(pdu[1:3]) == address]


@pytest.mark.parametrize(
    ("profile", "rp16", "framing"),
    [(name, 0, Framing.RTU) for name in builtin_names()]
    + [("totalflow-pge", mode, Framing.RTU) for mode in RP16_MODES[1:]]
    + [("totalflow-enron", 0, Framing.ASCII), ("totalflow-monthly", 66, Framing.ASCII)],
)
@virtual
async def test_every_point_is_read_rightly_and_nothing_is_written(tmp_path, profile, rp16, framing):
    simulated = meter(profile, rp16=rp16, framing=framing)
    simulated.set("static_pressure", 512.3)
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        state = rig.state()
        assert [point.name for point in state.points if state.sample(point).quality is not Quality.GOOD] == []
        assert rig.value("static_pressure") == 512.3
        assert rig.value("contract_hour") == simulated.get("contract_hour")
        assert state.traffic.counters.exceptions == state.traffic.counters.late_replies == 0
        assert not rig.problems()
    assert simulated.writes == []


@virtual
async def test_live_and_slow_points_keep_their_own_rates_whatever_the_system_clock_does(tmp_path):
    simulated, loop = meter(keep_requests=True), asyncio.get_running_loop()
    async with running(tmp_path, simulated, device={"poll": 2, "slow_poll": 50}) as rig:
        for step in (-86400, 86400, 0):
            await asyncio.sleep(67)
            loop.clock_error = step
            assert rig.value("static_pressure")
            assert rig.value("orifice_diameter")
    assert len(reads_at(simulated, 7022)) == 101
    assert len(reads_at(simulated, 7010)) == 5


@virtual
async def test_requests_keep_the_frame_gap_and_never_overlap(tmp_path):
    frames = []
    async with running(tmp_path, meter(), meter(address=2), device={"poll": 0}, tracer=frames.append):
        await asyncio.sleep(10)
    assert [frame.sent for frame in frames[:200]] == [True, False] * 100
    gaps = [after.time - before.time for before, after in itertools.pairwise(frames) if after.sent]
    assert min(gaps) == pytest.approx(3.5 * 10 / 9600, abs=1e-5)


@virtual
async def test_the_hawks_units_come_from_its_registers_even_when_not_listed(tmp_path):
    simulated = meter("hawk-enron")
    simulated.set("pressure_units", 0)
    simulated.set("pressure_mode", 1)
    async with running(tmp_path, simulated, device={"points": ["static_pressure"]}) as rig:
        await rig.settled()
        assert rig.state().unit(next(iter(rig.state().points))) == "kPag"


@virtual
async def test_function_7_gives_the_status_bits_by_name(tmp_path):
    simulated = meter("totalflow-enron", framing=Framing.ASCII)
    simulated.set("system_status", 0x80)
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        assert rig.value("system_status") == ["cold_start"]
        assert rig.registers(60011) == b"\0\x80"


@virtual
async def test_refused_registers_are_found_once_and_the_rest_go_on(tmp_path):
    simulated = meter()
    simulated.refused = lacking = {7002, 7146, 1050, 3040, *range(7174, 7199)}
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        assert {point.register for point in rig.state().refused} == lacking - {3040} | {3037}
        assert "7002" in rig.problems()["device m1", "refused"].text
        assert rig.value("static_pressure")
        with pytest.raises(Refused) as raised:
            rig.registers(7003, 2)
        assert raised.value.code == 2
        await asyncio.sleep(1200)
        before = rig.state().traffic.counters.exceptions
        await asyncio.sleep(600)
        assert rig.state().traffic.counters.exceptions - before == 8  # Four are tried again each slow poll.


@pytest.mark.parametrize(
    ("profile", "has"),
    [
        ("totalflow-enron", {7001, 7011, 7013}),
        ("totalflow-enron", {*range(7001, 7012), 7013, 3009}),
        ("totalflow-6400", {7001, 7003, 7004, 7005}),
        ("hawk-enron", {7001, 7016}),
        ("hawk-standard", {110, 111, 148, 149}),
    ],
)
@virtual
async def test_a_meter_that_lacks_nearly_everything_still_gives_what_it_has(tmp_path, profile, has):
    simulated = meter(profile)
    simulated.refused = set(simulated.profile.by_register) - has
    async with running(tmp_path, simulated) as rig:
        statuses = set()
        rig.gateway.state.subscribe(lambda state, _: statuses.add(state.status))
        for _ in range(40):
            await asyncio.sleep(10)
            assert rig.value("static_pressure")
        assert {point.register for point in rig.state().readings} - {0} <= has
        assert Status.OFFLINE not in statuses


@virtual
async def test_a_refused_register_in_a_gap_is_read_around(tmp_path):
    simulated = meter()
    simulated.refused = {7004}
    async with running(tmp_path, simulated, device={"points": [7003, 7005]}) as rig:
        await asyncio.sleep(60)
        assert rig.value(7003)
        assert rig.value(7005)
        assert rig.state().traffic.counters.exceptions == 1


@virtual
async def test_a_refusal_that_passes_is_forgotten(tmp_path):
    simulated = meter()
    simulated.refused = {7003}
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        simulated.refused = set()
        await until(lambda: rig.value("static_pressure"), 30)


@virtual
async def test_a_lower_limit_on_length_is_found_exactly(tmp_path):
    simulated = meter(keep_requests=True)
    simulated.max_bytes = 100
    async with running(tmp_path, simulated, device={"points": ["7001-7100"], "poll": 1}) as rig:
        await asyncio.sleep(30)
        assert not rig.state().refused
        simulated.requests.clear()
        await asyncio.sleep(10)
    assert {struct.unpack(">HH", pdu[1:]) for pdu in simulated.requests} - {(3032, 5)} == {
        (7001 + 25 * n, 25) for n in range(4)
    }


@pytest.mark.parametrize(("real", "believed"), list(itertools.permutations(RP16_MODES, 2)))
@virtual
async def test_a_wrong_rp16_serves_nothing_and_names_the_right_one(tmp_path, real, believed):
    async with running(tmp_path, meter(rp16=real), device={"rp16": believed}) as rig:
        problem = await until(lambda: rig.problems().get(("device m1", "identity")))
        assert WRONG in problem.text
        assert f"rp16 = {real};" in problem.cure
        assert not rig.state().readings


@pytest.mark.parametrize(("real", "believed"), [(66, 1), (65, 2)])
@virtual
async def test_a_shift_is_found_when_the_register_after_the_address_is_zero(tmp_path, real, believed):
    simulated = meter(rp16=real)
    simulated.set("remote_port_baud", 0)  # 1200 baud.
    simulated.set("flow_window", 0)
    async with running(tmp_path, simulated, device={"rp16": believed}) as rig:
        problem = await until(lambda: rig.problems().get(("device m1", "identity")))
        assert f"rp16 = {real};" in problem.cure
        assert not rig.state().readings


@pytest.mark.parametrize("outage", [10, 20, 45, 75, 130, 900])
@virtual
async def test_values_return_within_a_third_of_the_outage_and_a_minute(tmp_path, outage):
    simulated = meter()
    async with running(tmp_path, simulated, device={"poll": 1}) as rig:
        await rig.settled()
        rig.line.meters = []
        await asyncio.sleep(outage)
        simulated.set("static_pressure", 200.0)
        rig.line.meters = [simulated]
        await until(lambda: rig.value("static_pressure") == 200.0, min(outage / 3, 60) + 2)


@virtual
async def test_a_port_that_keeps_dropping_but_carries_replies_is_reopened_at_once(tmp_path):
    async with running(tmp_path, meter(), device={"poll": 1}) as rig:
        await rig.settled()
        (line,) = rig.gateway.lines.values()
        for _ in range(6):
            line.master.lost("closed by the other end")
            await until(lambda: line.master.link, 0.5)
            await asyncio.sleep(3)


@virtual
async def test_a_refused_status_byte_is_reported_as_function_7(tmp_path):
    simulated = meter("totalflow-enron")
    answer = simulated.answer
    simulated.answer = lambda pdu: b"\x87\x01" if pdu == b"\x07" else answer(pdu)
    async with running(tmp_path, simulated) as rig:
        problem = await until(lambda: rig.problems().get(("device m1", "refused")))
        assert problem.text == "the meter refuses function 7 (its status byte)"
        assert rig.value("static_pressure")


FAMILIES = ("totalflow-6400", "totalflow-enron", "hawk-enron", "hawk-standard")


@pytest.mark.parametrize(("real", "believed"), list(itertools.permutations(FAMILIES, 2)))
@virtual
async def test_a_wrong_profile_serves_nothing_and_is_logged_once(tmp_path, caplog, real, believed):
    async with running(tmp_path, meter(real), device={"profile": believed}) as rig:
        await asyncio.sleep(600)
        assert WRONG in rig.state().reason
        assert rig.state().status is Status.OFFLINE
        assert not rig.state().readings
        if real.endswith("enron"):
            assert f'profile = "{real}"' in rig.state().reason
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("profile", "wrong", "right"),
    [("hawk-enron", 0, -1), ("hawk-standard", 0, -1), ("totalflow-enron", -1, 0)],
)
@virtual
async def test_a_wrong_offset_names_the_right_one(tmp_path, profile, wrong, right):
    async with running(tmp_path, meter(profile), device={"dialect": {"address_offset": wrong}}) as rig:
        await until(lambda: WRONG in rig.state().reason)
        assert f"address_offset = {right} " in rig.state().reason


@virtual
async def test_a_flat_battery_and_an_unset_clock_are_no_mismatch(tmp_path):
    simulated = meter()
    simulated.set("clock", 1000)
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        simulated.set("battery_voltage", 2.5)
        await until(lambda: rig.value("battery_voltage") == 2.5)
        assert rig.problems().keys() == {("device m1", "clock")}


@virtual
async def test_a_meter_set_to_another_word_order_while_running_shows_no_swapped_value(tmp_path):
    before, after, shown = meter(rp16=1), meter(rp16=2), set()
    for simulated in (before, after):
        simulated.set("static_pressure", 512.3)
        simulated.set("battery_voltage", 12.6)
    async with running(tmp_path, before) as rig:
        rig.gateway.state.subscribe(lambda *_: shown.add(rig.value("static_pressure")))
        await rig.settled()
        rig.line.meters = [after]
        await until(lambda: WRONG in rig.state().reason)
        rig.line.meters = [before]
        await until(lambda: rig.value("static_pressure"), 90)
    assert shown == {None, 512.3}


@virtual
async def test_a_reloaded_device_with_steady_values_is_polled_at_once(tmp_path):
    simulated = meter()
    for point in ("static_pressure", "differential_pressure", "temperature"):
        simulated.set(point, 50.0)
    async with running(tmp_path, simulated, device={"points": ["7003-7005"], "poll": 1}) as rig:
        await until(lambda: rig.state().polls > 2)
        rig.document["device"][0]["poll"] = 2
        await rig.gateway.reload(build_site(rig.document, tmp_path / "site.toml"))
        await until(lambda: rig.state().polls, 3)
