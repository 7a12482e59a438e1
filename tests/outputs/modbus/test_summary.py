"""What a PLC programmer meets first: the summary block, block reads, function 23 and exceptions."""

import asyncio
import math
import random
import struct

import pytest
from pymodbus.client import AsyncModbusTcpClient

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.responder import Responder
from gateway.wire.errors import Refused
from tests.support.programs import mbpoll, to_toml, wellgate
from tests.support.rig import free_port, meter, running, site_document, until
from tests.support.virtual import virtual
from tests.support.writing import ask, floats, sent

NAN = pytest.approx(math.nan, nan_ok=True)
NAMES = "flow_rate static_pressure differential_pressure temperature volume_today volume_yesterday"
NAMES = [*NAMES.split(), "energy_today", "energy_yesterday", "battery_voltage"]
US = [2400, 500, 50, 68, 1000, 2000, 1050, 2100, 12.5]
METRIC = [67.9604, 3447.379, 12.442, 20, 28.31685, 56.63369, 1107.809, 2215.617, 12.5]
IN_METRIC = dict.fromkeys(["pressure_units", "temperature_units", "volume_units", "energy_units"], 0)


def well(profile, numbers, **settings):
    simulated = meter(profile, turbine=settings.pop("turbine", False))
    for name, value in [*zip(NAMES, numbers, strict=True), *settings.items()]:
        if name in simulated.profile.points:
            simulated.set(name, value)
    return simulated


def block(rig, base=61001, **listener):
    return list(struct.unpack(">9f", rig.registers(base, 18, **listener)))


@pytest.mark.parametrize(
    ("profile", "numbers", "settings"),
    [
        ("totalflow-6400", [100, *US[1:]], {}),
        ("totalflow-monthly", [100, *US[1:]], {}),
        ("totalflow-pge", [100, *US[1:]], {}),
        ("totalflow-enron", US, {}),
        ("hawk-enron", METRIC, IN_METRIC | {"differential_units": 1, "pressure_mode": 0}),
        (
            "hawk-enron",
            [METRIC[0], METRIC[1] - 93, *METRIC[2:]],
            IN_METRIC | {"differential_units": 1, "pressure_mode": 1, "barometric_pressure": 93},
        ),
        (
            "hawk-enron",
            [2_400_000, 486.5, 1.80456, 68, 1e6, 2e6, *US[6:]],
            dict.fromkeys(IN_METRIC, 2)
            | {"differential_units": 0, "pressure_mode": 1, "barometric_pressure": 13.5},
        ),
    ],
)
@virtual
async def test_every_model_gives_the_same_numbers(tmp_path, profile, numbers, settings):
    async with running(tmp_path, well(profile, numbers, **settings), device={"points": NAMES}) as rig:
        await asyncio.sleep(10)
        assert block(rig) == pytest.approx(US, rel=1e-5)
        assert block(rig, 61101) == pytest.approx(METRIC, rel=1e-5)
        swapped = rig.registers(61003, 2, word_order="CDAB")
        assert swapped[2:] + swapped[:2] == rig.registers(61003, 2)


@pytest.mark.parametrize(
    ("profile", "settings", "device", "lacking"),
    [
        ("hawk-standard", {"pressure_mode": 1}, {}, [1, 6, 7, 8]),
        ("hawk-enron", {"pressure_mode": 1, "barometric_pressure": 0}, {}, [1]),
        ("totalflow-6400", {"turbine": True}, {}, [2]),
        ("totalflow-6400", {}, {"points": NAMES[:4]}, [4, 5, 6, 7, 8]),
    ],
)
@virtual
async def test_what_cannot_be_given_is_nan_and_the_rest_goes_stale(
    tmp_path, profile, settings, device, lacking
):
    simulated = well(profile, US, **settings)
    async with running(tmp_path, simulated, device=device) as rig:
        await asyncio.sleep(10)
        assert [at for at, value in enumerate(block(rig)) if math.isnan(value)] == lacking
        simulated.online = False
        await asyncio.sleep(20)
        with pytest.raises(Refused, match="exception 11"):
            block(rig)
        assert block(rig, on_stale="hold")[3] > 0


@virtual
async def test_a_group_that_was_based_on_the_summary_block_keeps_its_addresses(tmp_path):
    device = {"float_group": {"base": 61003, "points": ["temperature"]}}
    async with running(tmp_path, well("totalflow-enron", US), device=device) as rig:
        await rig.settled()
        assert block(rig)[:3] == [2400, 68, 50]


@virtual
async def test_fill_marks_what_is_not_polled_or_is_refused(tmp_path):
    simulated = well("totalflow-6400", US)
    simulated.refused = {7005}
    device = {"points": [7003, 7005, 3009, 5001, 1001], "integer_group": {"points": [7003, 7005]}}
    async with running(tmp_path, simulated, device=device) as rig:
        await rig.settled()
        assert struct.unpack(">3f", rig.registers(7005, 6, on_missing="fill")) == (500, NAN, NAN)
        assert rig.registers(3009, 2, on_missing="fill")[2:] == b"\x80\0"
        assert rig.registers(5003, 2, on_missing="fill", word_order="CDAB") == b"\0\0\x80\0"
        assert rig.registers(4001, 2, on_missing="fill") == b"\x01\xf4\x80\0"
        assert await ask(rig, bytes.fromhex("01 03E9 0002"), on_missing="fill") == 2
        with pytest.raises(Refused, match="exception 2"):
            rig.registers(7005, 6)
        simulated.online = False
        await asyncio.sleep(20)
        with pytest.raises(Refused, match="exception 11"):
            rig.registers(7005, 6, on_missing="fill")


@pytest.mark.parametrize("unit", [0, 255])
@virtual
async def test_units_0_and_255_read_a_sites_only_meter_and_never_write_to_it(tmp_path, unit):
    simulated = well("totalflow-6400", US)
    async with running(tmp_path, simulated, device={"writable": [3009]}) as rig:
        await rig.settled()
        assert rig.registers(61003, 2, unit=unit) == floats(500)
        assert (await ask(rig, bytes.fromhex("06 0BC1 0005"), unit=unit), sent(simulated)) == (10, [])
    async with running(tmp_path, simulated, meter(address=2)) as rig:
        with pytest.raises(Refused, match="exception 10"):
            rig.registers(60001, unit=unit)


async def test_function_23_and_a_client_that_keeps_getting_exceptions(tmp_path, caplog):
    port, simulated = free_port(), well("totalflow-6400", US)
    listener = {"listen": str(port), "writes": True, "allow": ["127.0.0.1"]}
    options = {"bus": {"baud": None, "turnaround": 0}, "device": {"writable": [3009]}, "modbus": [listener]}
    async with running(tmp_path, simulated, **options) as rig:
        await rig.settled()
        async with AsyncModbusTcpClient("127.0.0.1", port=port) as plc:
            both = {"write_address": 3009, "read_count": 1}
            assert (await plc.readwrite_registers(read_address=3009, values=[7], **both)).registers == [7]
            assert (await plc.readwrite_registers(read_address=55000, values=[8], **both)).exception_code == 2
            assert sent(simulated) == ["10 0b c1 00 01 02 00 07"]
            (state,) = rig.gateway.state.plcs
            assert (state.requests, state.last_request) == (
                2,
                "unit 1, write, and read registers at address 55000, count 1",
            )
        assert await mbpoll(port, "-r", 61003, "-t", "4:float", "-B") == {61003: "500"}
        assert not rig.problems()
        for _ in range(5):
            await mbpoll(port, "-r", 55000, "-c", 10)
        (told,) = rig.problems().values()
        assert told.text.startswith("127.0.0.1 keeps getting exception 2")
        assert told.text.endswith("unit 1, read registers at address 55000, count 10")
        assert told.text in caplog.text
        await until(lambda: not rig.gateway.state.plcs)


async def test_map_begins_with_the_summary_and_has_a_short_list(tmp_path):
    (tmp_path / "site.toml").write_text(to_toml(site_document([meter()], "x", modbus=[{}])))
    whole, short = [
        (await wellgate("map", tmp_path / "site.toml", *flag)).stdout for flag in ([], ["--live"])
    ]
    for text in (whole, short):
        rows = [line.split() for line in text.splitlines() if line.split()[:1] == ["1"]]
        assert rows[0][1:3] == ["61001", "461002"]
        assert ["7005", "407006", "7003"] in [row[1:4] for row in rows]
    assert ("orifice_diameter" in whole, "orifice_diameter" in short, "check_value" in short) == (
        True,
        False,
        True,
    )


@virtual
async def test_a_kept_reply_is_always_what_a_fresh_one_would_be(tmp_path):
    simulated, chance = meter(history=3), random.Random(1)
    async with running(tmp_path, simulated, device={"archives": ["hourly"], "poll": 2}) as rig:
        keeping, codes = Responder(ModbusSettings(), rig.gateway.state), set()
        for step in range(120):
            simulated.online = not 40 < step < 90
            await asyncio.sleep(0.3)
            for _ in range(25):
                first = chance.choice((3001, 7001, 7150, 20001, 60001, 61001)) + chance.randrange(12)
                message = struct.pack(">BBHH", 1, 3, first, chance.choice((0, 1, 2, 5, 40, 125, 126, 257)))
                now, fresh = asyncio.get_running_loop().time(), Responder(ModbusSettings(), rig.gateway.state)
                reply = keeping.answer(message, now, "x")
                assert reply == fresh.answer(message, now, "x")
                codes.add(reply[4] * (reply[3] > 0x80))
        assert codes == {0, 2, 3, 11}
