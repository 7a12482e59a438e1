import asyncio
import csv
import io
import struct

import pytest
from click.testing import CliRunner
from pymodbus.client import AsyncModbusTcpClient

from gateway.cli import main
from gateway.config.load import load_site
from gateway.profiles.loader import builtin_names
from tests.support.programs import to_toml
from tests.support.rig import free_port, meter, running, site_document, until

GROUPS = {
    "integer_group": {"points": [{"point": "static_pressure", "scale": 10}, 0]},
    "float_group": {"points": [0, "static_pressure"]},
}
WRITES = {"writes": True, "allow": ["127.0.0.1"]}


def run_map(folder, document, *options):
    (folder / "site.toml").write_text(to_toml(document))
    result = CliRunner().invoke(main, ["map", str(folder / "site.toml"), *options])
    assert result.exit_code == 0, result.output
    return result


def rows_of(folder, document, *options):
    return list(csv.DictReader(io.StringIO(run_map(folder, document, "--format", "CSV", *options).stdout)))


def document_for(profile="totalflow-6400", modbus=({},), **device):
    return site_document([meter(profile)], "/dev/ttyS0", device=device, modbus=list(modbus))


def cells(row, *columns):
    return tuple(row[column] for column in columns)


def test_each_listener_has_its_own_order_shift_and_access(tmp_path):
    listeners = [{"listen": 5020}, {"listen": 5021, "word_order": "cdab", "zero_based": True, **WRITES}]
    writable = [{"point": "orifice_diameter", "min": 0.25, "max": 3}, "reset_log_period"]
    rows = rows_of(tmp_path, document_for(modbus=listeners, unit=7, writable=writable))
    plain, shifted = (
        {r["name"]: r for r in rows if r["listener"].endswith(port)} for port in ("5020", "5021")
    )
    columns = "unit", "address", "plc_address", "type", "word_order", "unit_of_measure", "access"
    assert cells(plain["static_pressure"], *columns) == (
        "7",
        "7005",
        "407006",
        "float",
        "ABCD",
        "psia",
        "read",
    )
    assert cells(shifted["static_pressure"], *columns) == (
        "7",
        "7004",
        "407005",
        "float",
        "CDAB",
        "psia",
        "read",
    )
    assert (plain["orifice_diameter"]["access"], shifted["orifice_diameter"]["access"]) == (
        "read",
        "read/write",
    )
    assert shifted["orifice_diameter"]["description"].endswith("at least 0.25, at most 3")
    assert cells(shifted["reset_log_period"], *columns) == ("7", "1025", "001026", "bool", "", "", "write")
    assert "reset_log_period" not in plain
    assert shifted["contract_hour"]["access"] == "read", "the meter would take it, but the site does not"
    assert cells(plain["meter_id"], "address", "length") == ("3032", "5")


def test_the_table_lists_only_what_is_polled_and_collected(tmp_path):
    document = document_for("hawk-enron", (), points=["static_pressure"], archives=["hourly"])
    result = run_map(tmp_path, document, "--slots", "2")
    lines = [line.split() for line in result.stdout.splitlines() if line.split()[:1] == ["1"]]
    lines = [words for words in lines if int(words[1]) < 61001]
    addresses = {words[7]: words[1] for words in lines}
    assert lines[0][:10] == [
        "1",
        "7031",
        "407032",
        "7016",
        "float",
        "2",
        "ABCD",
        "static_pressure",
        "<pressure_units><pressure_mode>",
        "read",
    ]
    assert (addresses["hourly_1_volume"], addresses["check_value"]) == ("20037", "60005")
    assert not {"temperature", "daily_0_time", "hourly_0_extension", "integer_group_base"} & set(addresses)
    assert "no [[modbus]] table" in result.stderr


def test_a_name_is_no_formula_in_a_spreadsheet(tmp_path):
    assert rows_of(tmp_path, document_for(name="=cmd|'x'!A1"))[0]["device"] == "'=cmd|'x'!A1"


def test_the_csv_is_a_point_list_for_each_of_its_devices(tmp_path):
    devices = [
        {"points": [7003, 1002], "archives": ["daily"], "writable": ["reset_log_period"], **GROUPS},
        {},
    ]
    document = site_document(
        [meter(), meter("totalflow-enron", 2)], "/dev/ttyS0", device=devices, modbus=[WRITES]
    )
    (tmp_path / "map.csv").write_text(run_map(tmp_path, document, "--format", "csv").stdout)
    before = load_site(tmp_path / "site.toml")
    document["device"] = [device | {"points": "map.csv"} for device in document["device"]]
    (tmp_path / "site.toml").write_text(to_toml(document))
    after = load_site(tmp_path / "site.toml")
    assert [list(device.points) for device in after.devices] == [list(d.points) for d in before.devices]


@pytest.mark.parametrize("profile", builtin_names())
async def test_every_address_is_served_and_holds_what_it_says(tmp_path, profile):
    simulated = meter(profile, history=26)
    simulated.set("static_pressure", 412.5)
    dialect, port = simulated.profile.dialect, free_port()
    device = GROUPS | {"archives": list(dialect.logs), "poll_groups": [1, 4] if dialect.poll_groups else []}
    modbus = [{"listen": port, "word_order": "CDAB", "zero_based": True, "on_stale": "hold"}]
    async with (
        running(tmp_path, simulated, link="pty", device=device, modbus=modbus) as rig,
        AsyncModbusTcpClient("127.0.0.1", port=port) as plc,
    ):

        async def read(row):
            """Exception 11 is for what has not been read from the meter yet."""
            ask = plc.read_coils if row["type"] == "bool" else plc.read_holding_registers
            while (reply := await ask(int(row["address"]), count=int(row["length"]))).exception_code == 11:
                assert asyncio.get_running_loop().time() < deadline, row
                await asyncio.sleep(0.02)
            assert not reply.isError(), row
            words = struct.pack(f">{len(reply.registers)}H", *reversed(reply.registers))
            return struct.unpack(">f", words)[0] if row["type"] == "float" else int.from_bytes(words)

        deadline = asyncio.get_running_loop().time() + 60
        rows = {row["name"]: row for row in rows_of(tmp_path, rig.document)}
        held = {name: await read(row) for name, row in rows.items()}
        names = "static_pressure", "integer_group_1", "integer_group_scale_1", "float_group_2", "check_value"
        assert [held[name] for name in names] == [412.5, 4125, 10, 412.5, 123456]
        for archive in dialect.logs:
            assert await until(lambda archive=archive: read(rows[f"{archive}_0_year"])) > 2020
