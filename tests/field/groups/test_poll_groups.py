"""The PG&E firmware: poll groups, their bit words, the valve's words and the timed outputs."""

import asyncio
import struct
from datetime import UTC

import pytest

from gateway.field.groups.load import group_reads
from gateway.profiles import values
from gateway.profiles.addressing import RP16_MODES
from gateway.profiles.loader import load_profile
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual
from tests.support.writing import float_at, floats, sent, words, write, write_bit

METER_ID = "03 0b d8 00 05"


def pge(**options):
    well = meter("totalflow-pge", keep_requests=True, **options)
    well.set("static_pressure", 512.3)
    well.set("differential_pressure", 45.67)
    return well


def shown(rig, name):
    return rig.gateway.values("m1")[name]


@pytest.mark.parametrize(("rp16", "framing"), [*((mode, "rtu") for mode in RP16_MODES), (0, "ascii")])
@virtual
async def test_values_are_filed_under_their_standard_registers(tmp_path, rp16, framing):
    well = pge(rp16=rp16, framing=framing)
    well.change("user_float_38", 38.5)
    for name in ("digital_input_1", "valve_digital_input_3", "valve_digital_input_4"):
        well.set(name, 1)
    async with running(tmp_path, well, device={"poll_groups": [1, 4], "points": ["static_pressure"]}) as rig:
        await rig.settled()
        assert rig.registers(float_at(7003), 4) == floats(512.3, 45.67)
        assert rig.value("user_float_38") == 38.5
        assert rig.registers(8004, 8) == bytes.fromhex("8c000000 00000000") + floats(45.67, 512.3)
        assert rig.registers(8000 + 2 * 247, 2) == floats(38.5)
        assert rig.value("digital_inputs") == [
            "digital_input_1",
            "valve_digital_input_3",
            "valve_digital_input_4",
        ]
        assert not rig.problems()


@virtual
async def test_what_a_group_brings_is_not_read_again(tmp_path):
    well = pge()
    async with running(tmp_path, well, device={"poll_groups": [1], "points": ["7001-7005"]}) as rig:
        await rig.settled()
        await asyncio.sleep(60)
        well.requests.clear()
        polls = rig.state().polls
        await asyncio.sleep(20)
        assert {pdu.hex(" ") for pdu in well.requests} == {"03 1f 40 00 3e", "03 00 6e 00 3f", METER_ID}
        assert rig.state().polls == polls + 4


@virtual
async def test_the_meters_own_table_decides_also_when_it_changes(tmp_path):
    well = pge()
    sources = well.poll_groups.sources
    sources[4:8] = [7003, 3098, 5002, 7004]
    well.set(3098, 0x9085)
    async with running(tmp_path, well, device={"poll_groups": [1]}) as rig:
        await rig.settled()
        for step in range(1000):
            if step % 61 == 0:
                sources[4], sources[7] = sources[7], sources[4]
            assert (rig.value(7003), rig.value(7004), rig.value(5002)) == (512.3, 45.67, 3600)
            await asyncio.sleep(0.1)
        assert rig.registers(3098) == words(0x9085)
        assert [point.name for point in rig.state().points].count("poll_group_1_alarms") == 1


@virtual
async def test_alarms_are_named_by_the_table_and_only_from_their_own_request(tmp_path):
    for framing, expected in (
        ("rtu", ["differential_pressure", "static_pressure"]),
        ("ascii", ["differential_pressure"]),
    ):
        well = pge(framing=framing)
        well.poll_groups.sources[5], well.poll_groups.sources[34] = 0, 7003
        async with running(tmp_path / framing, well, device={"poll_groups": [1]}) as rig:
            await rig.settled()
            assert shown(rig, "poll_group_1_alarms") == []
            well.change("static_pressure_high_limit", 500)
            well.change("differential_pressure_high_limit", 40)
            await asyncio.sleep(6)
            assert shown(rig, "poll_group_1_alarms") == expected
            assert rig.registers(8000, 4) == struct.pack(">2I", 4, framing == "rtu")


@virtual
async def test_without_its_poll_groups_the_meter_is_read_point_by_point(tmp_path):
    well = pge()
    async with running(tmp_path, well, device={"poll_groups": [1]}) as rig:
        await rig.settled()
        well.poll_groups.base = 0
        well.set("static_pressure", 99.5)
        await until(lambda: rig.value("static_pressure") == 99.5, 7)
        assert "disabled" in rig.problems()["device m1", "poll group 1"].text
        assert shown(rig, "poll_group_1_alarms") is None


@virtual
async def test_a_write_is_not_undone_by_a_group_that_was_read_before_it(tmp_path):
    device = {"poll_groups": [1], "poll": 0, "writable": ["orifice_diameter"]}
    async with running(tmp_path, pge(), device=device) as rig:
        await until(lambda: rig.state().polls)
        for step in range(1, 30):
            assert await write(rig, float_at(7061), floats(step / 16)) == 0
            for _ in range(step):
                assert rig.value("orifice_diameter") == step / 16
                await asyncio.sleep(0.05)


@virtual
async def test_timed_outputs_and_a_valve_command(tmp_path):
    well = pge()
    device = {"poll_groups": [1], "writable": ["3188-3193", "digital_outputs", "valve_command", 1049]}
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        assert await write(rig, 3190, words(30)) == 0
        assert await write(rig, 5059, words(0x8000, 0)) == 0
        assert rig.value("digital_outputs") == ["digital_output_1", "valve_digital_output_1"]
        await until(lambda: rig.value("digital_outputs") == ["valve_digital_output_1"], 22)
        await until(lambda: rig.value("digital_outputs") == [], 22)
        assert await write_bit(rig, 1049, on=False) == 0  # The meter's own number: 0 is on.
        assert rig.value("digital_output_2") is True
        assert await write(rig, float_at(7336), floats(4229.5)) == 3
        assert await write(rig, float_at(7336), floats(4229)) == 0
        assert rig.registers(float_at(7336), 2) == floats(-28539)
        await until(lambda: "flow_rate_control" in rig.value("valve_status_word_1"), 10)
        assert sent(well)[0] == "10 0c 76 00 01 02 00 1e"


@pytest.mark.parametrize(
    ("point", "number", "names"),
    [
        (
            7336,
            4229,
            "flow_rate_control static_pressure_override_enabled "
            "override_on_high_static_pressure valve_upstream",
        ),
        (7336, 4101, "flow_rate_control valve_upstream"),
        (
            7336,
            -28539,
            "flow_rate_control static_pressure_override_enabled "
            "override_on_high_static_pressure valve_upstream acknowledged",
        ),
        (
            7342,
            4172,
            "differential_pressure_control shut_in_override_enabled "
            "static_pressure_override_or_high_differential_pressure valve_upstream",
        ),
        (7342, 13, "flow_rate_control shut_in_override_enabled"),
        (
            7342,
            14765,
            "flow_rate_control shut_in_override_enabled full_closed "
            "differential_pressure_override failed shut_in valve_upstream "
            "restart_on_high_static_pressure",
        ),
        (5030, 0x90000000, "digital_output_1 valve_digital_output_2"),
        (3194, 33, "valve_digital_output_1 aux_port"),
    ],
)
def test_the_manuals_worked_examples(point, number, names):
    found = load_profile("totalflow-pge").find(point)
    assert values.decode(found, values.encode(found, number), UTC, 0) == names.split()


@virtual
async def test_a_group_that_the_meter_ignores_does_not_hold_the_line(tmp_path):
    well = pge()
    answer, ignored = well.answer, []
    well.answer = lambda pdu: ignored.append(pdu) if pdu[1:3] == words(8000) else answer(pdu)
    async with running(tmp_path, well, device={"poll_groups": [1]}) as rig:
        await asyncio.sleep(60)
        ignored.clear()
        await asyncio.sleep(300)
        assert 0 < len(ignored) <= 5 * 3
        assert rig.value("static_pressure") == 512.3
        assert "no reply" in rig.problems()["device m1", "poll group 1"].text


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
@virtual
async def test_check_counts_the_reads_that_a_poll_makes(tmp_path, framing):
    well = pge(framing=framing)
    async with running(tmp_path, well, device={"poll_groups": [1, 2], "points": [7003], "poll": 10}) as rig:
        await asyncio.sleep(59)
        well.requests.clear()
        await asyncio.sleep(10)
        asked = [int.from_bytes(pdu[3:]) * (4 if pdu[1:3] >= words(8000) else 2) for pdu in well.requests]
        planned = [size for _, size in group_reads(rig.state().device)]
        assert (len(asked), sum(asked)) == (len(planned), sum(planned))
