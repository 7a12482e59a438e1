"""`run`, `check`, `read` and `peek` as a user calls them, each in a process of its own."""

import asyncio
import json
import re
import socket

import pytest
from click.testing import CliRunner

import gateway
from gateway.cli import main
from gateway.simulator import PtyServer, SimulatedLine
from tests.support.programs import WELLGATE, mbpoll, started, to_toml, wellgate
from tests.support.rig import free_port, meter, site_document, until


@pytest.fixture
async def site(tmp_path):
    """The path of a site file, whose meter is on a pty."""
    simulated = meter()
    simulated.set("static_pressure", 512.3)
    simulated.refused = {7198}
    async with PtyServer(SimulatedLine([simulated]), tmp_path / "tty") as server:
        document = site_document(
            [simulated], server.port, modbus=[{"listen": free_port(), "word_order": "CDAB"}]
        )
        (tmp_path / "site.toml").write_text(to_toml(document))
        yield tmp_path / "site.toml"


async def test_run_serves_one_line_while_anothers_port_is_missing_and_stops_cleanly(site, tmp_path):
    text = site.read_text().replace("line = [", 'line = [{ name = "gone", port = "/dev/ttyMissing" }, ')
    site.write_text(text.replace('"address"', '"line" = "bus", "address"'))
    port = gateway.load_site(site).modbus[0].listen.port
    with started(tmp_path / "log", *WELLGATE, "run", site) as running:

        async def served():
            return await mbpoll(port, "-t4:float", "-r7005") == {7005: "512.3"}

        await until(served)
        by_site, by_port, raw = await asyncio.gather(
            wellgate("peek", site, "static_pressure"),
            wellgate("peek", port),
            wellgate("peek", port, "--at", 60005),
        )
        assert "online" in by_site.stdout
        assert "word order CDAB" in by_port.stdout
        for result in (by_site, by_port):
            assert re.search(r"7005 +float +static_pressure +512.3\n", result.stdout)
        assert "123456.0" in raw.stdout
        assert await running.stop() == 0
    assert running.output.count("cannot open /dev/ttyMissing") == 1
    assert "Traceback" not in running.output


async def test_check_prints_the_plan_and_the_load(site):
    result = await wellgate("check", site, "--plan")
    assert result.returncode == 0
    assert re.search(r"live 5 s +7001-7009 .* 36 +75\n", result.stdout)
    assert re.search(r"load on line bus: \d\.\d%", result.stdout)


def test_check_gives_its_verdict_first_and_one_line_for_each_line_and_meter(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(to_toml(site_document([meter(), meter("hawk-enron", 2)], "COM3", modbus=[{}])))
    result = CliRunner().invoke(main, ["check", str(site)])
    verdict, line, *meters = result.stdout.splitlines()
    assert (result.exit_code, verdict) == (0, f"{site} is valid: 2 device(s) on 1 line(s), with 1 warning(s)")
    assert re.fullmatch(r"line bus: COM3 \(not on this computer now\), \d+ 8N1 RTU, load [\d.]+%", line)
    assert [text.split(",")[0] for text in meters] == [
        "  device m1: totalflow-6400",
        "  device m2: hawk-enron",
    ]
    assert result.stderr.startswith("warning: line bus: port 'COM3' is a name from Windows")


@pytest.mark.parametrize("width", [50, 80])
def test_help_cuts_no_description_short(width):
    shown = "".join(CliRunner().invoke(main, ["--help"], terminal_width=width).output.split())
    for name in main.list_commands(None):
        assert name + "".join(main.get_command(None, name).help.split("\n\n")[0].split()) in shown


@pytest.mark.parametrize("command", ["check", "run"])
async def test_a_bad_site_file_exits_2(site, command):
    site.write_text(site.read_text().replace("word_order", "word_ordr"))
    result = await wellgate(command, site)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == f"{site}: modbus[1].word_ordr: unknown key; did you mean 'word_order'?\n"


async def test_a_taken_listening_port_exits_2(site):
    with socket.create_server(gateway.load_site(site).modbus[0].listen):
        result = await wellgate("run", site)
    assert result.returncode == 2
    assert "Address already in use" in result.stderr
    assert "Traceback" not in result.stderr


async def test_read_by_site_file_and_by_port(site, tmp_path):
    result = await wellgate("read", site)
    assert re.search(r"7003 +static_pressure +512.3 +psia\n", result.stdout)
    result = await wellgate("read", tmp_path / "tty", "--profile", "totalflow-6400", "7003", "7198", "--json")
    assert json.loads(result.stdout) == {
        "values": {"static_pressure": 512.3, "flow_rate_per_day": None},
        "units": {"static_pressure": "psia", "flow_rate_per_day": "MCF/day"},
        "quality": {"flow_rate_per_day": "bad"},
    }
    assert result.returncode == 1


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--rp16", 1], 1, "wrong profile, address offset or rp16"),
        (["--address", 9, "--timeout", 0.05], 1, "address 9: no reply"),
        (["--baud", 1], 2, "--baud: should be greater"),
        (["static_presure"], 2, "did you mean 'static_pressure'"),
    ],
)
async def test_read_says_what_is_wrong(site, tmp_path, options, status, words):
    result = await wellgate("read", tmp_path / "tty", "--profile", "totalflow-6400", *options)
    assert (result.returncode, result.stdout) == (status, "")
    assert words in result.stderr


async def test_the_python_api(site):
    async with gateway.Gateway(gateway.load_site(site)) as running:
        await until(lambda: running.values("m1").get("static_pressure") == 512.3)
        assert running.values("m1")["flow_rate_per_day"] is None
