"""Meters and profiles that are awkward, on a line with nothing wrong."""

import asyncio

import pytest

from tests.support.archives import gaps, raws
from tests.support.rig import meter, running, until
from tests.support.small_profiles import small_profile
from tests.support.virtual import virtual
from tests.support.writing import float_at, floats, write


def ignore(simulated, register):
    answer, address = simulated.answer, register + simulated.profile.dialect.address_offset

    def unless_covered(pdu):
        first, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:5])
        return None if first <= address < first + count and first > 1000 else answer(pdu)

    simulated.answer = unless_covered


@pytest.mark.parametrize(
    ("profile", "register"),
    [
        ("hawk-enron", 7021),
        ("hawk-enron", 7062),
        ("hawk-enron", 3020),
        ("totalflow-6400", 7001),
        ("totalflow-6400", 3040),
    ],
)
@virtual
async def test_a_register_that_is_never_answered_is_found_and_the_rest_read(tmp_path, profile, register):
    wells = [meter(profile, address, history=20) for address in (1, 2)]
    ignore(wells[0], register)
    async with running(tmp_path, *wells, device={"archives": ["hourly"]}) as rig:
        await rig.settled(400)
        await asyncio.sleep(60)
        point = wells[0].profile.by_register[register]
        assert {each.name for each in rig.state().refused} == {point.name}
        assert f"ignores registers {point.register}" in rig.problems()["device m1", "refused"].text
        assert rig.value("static_pressure")
        for name, well in zip(("m1", "m2"), wells, strict=True):
            assert raws(tmp_path, "hourly", name) == well.logged("hourly")


@pytest.mark.parametrize("ignores_functions", [False, True])
@pytest.mark.parametrize("values", [(1.0, 2.0, 3.0), (0.0, 0.0, 0.0)])
@virtual
async def test_three_steady_floats_far_apart(tmp_path, values, ignores_functions):
    well = meter("totalflow-enron")
    for register, value in zip((7013, 7070, 7128), values, strict=True):
        well.set(register, value)
    answer = well.answer
    well.answer = lambda pdu: None if ignores_functions and pdu[0] not in (3, 6, 16) else answer(pdu)
    device = {"profile": small_profile(tmp_path, "three-floats"), "writable": [7070]}
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled(15)
        for _ in range(100):
            await asyncio.sleep(3)
            assert (rig.value(7013), rig.value(7070), rig.value(7128)) == values
            assert not rig.problems()
        assert await write(rig, float_at(7070), floats(1.5)) == 0


@virtual
async def test_one_live_float_a_pointer_and_a_ring(tmp_path):
    well = meter("totalflow-enron", history=50)
    well.set("static_pressure", 50.0)  # The pointer's own value.
    device = {"profile": small_profile(tmp_path, "float-and-ring"), "archives": ["hourly"]}
    async with running(tmp_path, well, device=device) as rig:
        await asyncio.sleep(60)
        assert (rig.value("static_pressure"), rig.problems()) == (50.0, {})
    assert raws(tmp_path, "hourly") == well.logged("hourly")


@pytest.mark.parametrize("at", [56, 59.9, 60.2])
@pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-enron", "hawk-enron", "hawk-standard"])
@virtual
async def test_a_restarting_meter_that_reads_zero_everywhere_is_in_doubt(tmp_path, profile, at):
    well, loop, seen = meter(profile, history=5), asyncio.get_running_loop(), set()
    answer = well.answer

    def zeros_for_a_while(pdu):
        reply = answer(pdu)
        return reply[:2] + bytes(reply[1]) if at <= loop.time() < at + 8 and reply[0] <= 4 else reply

    well.answer = zeros_for_a_while
    archives = [] if profile == "hawk-standard" else ["hourly", "daily"]
    async with running(tmp_path, well, device={"archives": archives, "archive_poll": 60}) as rig:
        rig.gateway.state.subscribe(lambda *_: seen.add(rig.value("static_pressure")))
        await asyncio.sleep(at + 15)
        assert rig.value("static_pressure")
        await asyncio.sleep(120)
        assert (0 in seen, gaps(tmp_path), rig.problems()) == (False, [], {})


@pytest.mark.parametrize("ignored", [False, True])
@virtual
async def test_a_meter_that_lacks_a_live_register_is_not_identified_while_it_reads_zero(tmp_path, ignored):
    well, loop, ids = meter(), asyncio.get_running_loop(), set()
    answer = well.answer

    def zeros_for_a_while(pdu):
        reply = answer(pdu)
        return reply[:2] + bytes(reply[1]) if 100 <= loop.time() < 160 and reply[0] <= 4 else reply

    well.answer = zeros_for_a_while
    if ignored:
        ignore(well, 7006)
    else:
        well.refused = {7006}
    async with running(tmp_path, well, device={"points": ["flow_rate", "volume_today"]}) as rig:
        await asyncio.sleep(99)
        first = rig.gateway.meters["m1"].identification.meter_id
        for _ in range(300):
            await asyncio.sleep(0.5)
            ids.add(rig.gateway.meters["m1"].identification.meter_id)
        assert first
        assert ids == {first}
        assert rig.value("volume_today")


@virtual
async def test_values_that_truly_fall_to_zero_are_served_at_once(tmp_path):
    well = meter()
    async with running(tmp_path, well, device={"points": ["flow_rate"]}) as rig:
        await asyncio.sleep(22)
        well.set("flow_rate", 0)
        await until(lambda: rig.value("flow_rate") == 0, 4)


@pytest.mark.parametrize(
    "refused",
    [
        range(3032, 3069),
        range(3032, 3037),
        [3011, *range(3032, 3069)],
        range(3001, 3076),
        [5001, 5002, 7001, 3011, *range(3032, 3069)],
    ],
)
@virtual
async def test_a_6400_that_refuses_its_identity_registers_gives_values_in_seconds(tmp_path, refused):
    well = meter()
    well.refused = set(refused)
    async with running(tmp_path, well) as rig:
        await until(lambda: rig.value("static_pressure"), 10)


@virtual
async def test_plcs_that_write_without_pause_do_not_starve_another_meter(tmp_path):
    wells = [meter(address=address, history=30) for address in range(1, 6)]
    device = {"writable": ["orifice_diameter"], "archives": ["hourly"], "points": ["static_pressure"]}
    async with running(tmp_path, *wells, device=device) as rig:
        await rig.settled()
        codes = []

        async def keep_writing(unit):
            while True:
                codes.append(await write(rig, float_at(7061), floats(1 + len(codes) / 4096), unit=unit))

        plcs = [asyncio.create_task(keep_writing(unit)) for unit in range(1, 5)]
        for _ in range(40):
            await asyncio.sleep(1.5)
            assert rig.value("static_pressure", "m5")
        for plc in plcs:
            plc.cancel()
        assert set(codes) == {0}
    assert raws(tmp_path, "hourly", "m5") == wells[4].logged("hourly")
