"""The commands that change a meter, against simulated meters on a pty."""

import asyncio
import contextlib
import time
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.simulator import PtyServer, SimulatedLine
from gateway.store import open_reader
from gateway.wire.framing import Framing
from tests.support.programs import to_toml
from tests.support.rig import meter, site_document
from tests.support.writing import sent

ZONE = "America/Chicago"


@contextlib.asynccontextmanager
async def commands(folder, well, **device):
    """A function that runs `wellgate COMMAND site.toml ...`, and gives its exit status and output."""

    async def run(command, *arguments, answer="", by_port=False):
        target = [server.port, "--profile", well.profile.name] if by_port else [str(folder / "site.toml")]
        result = await asyncio.to_thread(
            CliRunner().invoke, main, [command, *target, *map(str, arguments)], answer, catch_exceptions=False
        )
        return result.exit_code, " ".join(result.output.split())

    async with PtyServer(SimulatedLine([well], Framing(well.framing))) as server:
        document = site_document([well], server.port, device=device, timezone=ZONE)
        (folder / "site.toml").write_text(to_toml(document))
        yield run


def journalled(folder):
    with open_reader(folder / "data") as reader:
        return [(entry.point, entry.old, entry.new, entry.outcome) for entry in reader.writes("m1", 100)][
            ::-1
        ]


async def test_write_shows_old_and_new_and_asks(tmp_path):
    well = meter(rp16=2)
    well.change("orifice_diameter", 1.25)
    async with commands(tmp_path, well, writable=[{"point": 7061, "max": 3}]) as run:
        for answer in ("n\n", ""):
            status, output = await run("write", "orifice_diameter", "1.5", answer=answer)
            assert (status, sent(well)) == (1, [])
            assert "7061 orifice_diameter 1.25 1.5 in" in output
        assert (await run("write", "orifice_diameter=1.5", answer="y\n"))[0] == 0
        status, output = await run("write", 7061, 3.5, "--yes")
        assert (status, "above its max of 3" in output) == (1, True)
        assert (await run("write", "temperature_low_limit", "-40", "--yes"))[0] == 0
    assert (well.get(7061), well.get("temperature_low_limit")) == (1.5, -40)
    assert journalled(tmp_path)[:2] == [
        ("orifice_diameter", 1.25, 1.5, "confirmed"),
        ("orifice_diameter", 1.5, 3.5, "denied"),
    ]


async def test_write_takes_names_for_states_and_bits(tmp_path):
    well = meter("totalflow-pge")
    async with commands(tmp_path, well) as run:
        command = "valve_command=flow_rate_control,static_pressure_override_enabled,valve_upstream"
        assert (await run("write", command, "digital_output_1=on", "-y", by_port=True))[0] == 0
    assert sent(well) == ["05 04 0b 00 00", "10 1c a8 00 01 04 45 84 28 00"]
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("write static_pressure 1", "read-only"),
        ("write orifice_diameter nan", "not a number"),
        ("write orifice_diameter 1e99", "does not fit"),
        ("write orifice_diameter", "has no value"),
        ("write contract_hour 1.5", "does not fit"),
        ("write contract_hour 1 3009 2", "given twice"),
        ("write digital_output_1 1", "write on or off"),
        ("write valve_command step_open,step_closed", "cannot be combined"),
        ("write contract_hour 1 --yse", "--yse"),
        ("set-composition methane=1", "no composition"),
        ("point-type 32", "from 1 to 31"),
        ("point-type 1 --set 2=1", "read-only"),
        ("point-type 1 --set 1=1", "a spare"),
        ("point-type 1 --set tag=ElevenChars", "up to 10"),
        ("point-type 21 --set 4=1,2,300", "as in 3,0,6"),
        ("point-type clock --set time=noon", "as in 2024"),
    ],
)
async def test_a_mistake_is_named_and_nothing_is_written(tmp_path, arguments, message):
    well = meter("totalflow-pge")
    async with commands(tmp_path, well) as run:
        status, output = await run(*arguments.split(), "--yes")
    assert (status, message in output, sent(well)) == (2, True, [])


@pytest.mark.parametrize(
    ("profile", "request_head"),
    [
        ("totalflow-6400", "10 13 89 00 01"),
        ("totalflow-enron", "10 1b 5c 00 02"),
        ("hawk-enron", "10 1b 5b 00 02"),
    ],
)
async def test_set_clock_follows_each_dialects_rule(tmp_path, profile, request_head):
    well = meter(profile, zone=ZoneInfo(ZONE))
    well.shift_clock(600)
    async with commands(tmp_path, well) as run:
        assert (await run("set-clock", "-y", by_port=True))[0] == 2  # It will not guess the zone.
        began = time.time()
        assert (await run("set-clock", answer="y\n"))[0] == 0
        assert began - 2 <= well.time <= time.time() + 2
    assert [request[:14] for request in sent(well)] == [request_head]


async def test_a_hawk_goes_back_fifteen_minutes_at_most(tmp_path):
    hawk = meter("hawk-enron", zone=ZoneInfo(ZONE))
    hawk.shift_clock(3600)
    async with commands(tmp_path, hawk) as run:
        status, output = await run("set-clock", "-y")
        assert (status, "900 s at most" in output, sent(hawk)) == (1, True, [])
        assert (await run("set-clock", "--partly", "-y"))[0] == 0
        assert 2700 <= hawk.time - time.time() <= 2712


async def test_set_composition_converts_to_what_the_meter_keeps(tmp_path):
    hawk = meter("hawk-enron")
    async with commands(tmp_path, hawk) as run:
        assert (await run("set-composition", "methane=90", "ethane=5", "-y"))[0] == 2
        assert (await run("write", "methane=1", "-y"))[0] == 1
        status, output = await run("set-composition", "methane=87.5", "ethane=12.5", "--well", 2, "-y")
    assert (status, "well_2_gas_update_flag: pending" in output, len(hawk.writes)) == (0, True, 1)
    assert [hawk.get(f"well_2_{name}") for name in ("methane", "ethane", "nitrogen")] == [0.875, 0.125, 0]


@pytest.mark.parametrize("options", [{"rp16": 66}, {"framing": "ascii", "turbine": True}])
async def test_every_point_type_table_is_shown_with_its_values(tmp_path, options):
    well = meter("totalflow-pge", **options)
    well.set("static_pressure", 512.3)
    async with commands(tmp_path, well) as run:
        tables = {number: await run("point-type", number) for number in range(1, 32)}
    assert not [n for n, (status, text) in tables.items() if status or "(not" in text or "(bad" in text]
    assert "0 AC 10 30001 rw tag DI 1" in tables[1][1]
    assert "4 TLP 3 15001 rw primary_input 3,0,6" in tables[21][1]
    assert "1 FL 4 7003 r static_pressure psia 512.3" in tables[25][1]
    assert f"8 TM 6 3202 rw time {time.strftime('%Y-', time.gmtime())}" in tables[26][1]


async def test_a_parameter_is_set_through_its_own_register(tmp_path):
    well = meter("totalflow-pge")
    async with commands(tmp_path, well) as run:
        for table, setting in (
            ("pid_flow_rate", "17=4229"),
            (7, "tag=Pump"),
            (21, "primary_input=3,1,6"),
            ("clock", "8=2030-04-05T06:07:08"),
        ):
            assert (await run("point-type", table, "--set", setting, "-y"))[0] == 0
        assert "-28539: flow_rate_control" in (await run("point-type", 23))[1]
    assert sent(well) == [
        "10 1c a8 00 01 04 45 84 28 00",
        "10 75 8b 00 05 0a 50 75 6d 70 00 00 00 00 00 00",
        "10 3a 99 00 01 03 03 01 06",
        "10 0c 82 00 01 06 08 07 06 05 04 1e",
    ]
    assert journalled(tmp_path)[1] == ("discrete_output_1.tag", "DO 1", "Pump", "confirmed")
