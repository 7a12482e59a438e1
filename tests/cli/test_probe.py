"""The real command, on a pty and on a terminal server."""

import asyncio
import signal
import subprocess
import termios
import time
import tomllib

import pytest
from click.testing import CliRunner
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.cli import main
from gateway.simulator import PtyServer, SimulatedLine, TcpServer
from gateway.wire.framing import Framing
from tests.support.programs import WELLGATE, mbpoll, started, wellgate
from tests.support.rig import free_port, meter, running, until

QUICK = ("--timeout", 0.05)


class OneSpeed(PtyServer):
    """Its meters hear only a master that has set the pty to 4800 baud."""

    def __init__(self, line):
        super().__init__(line)
        self.speeds = []
        hear = line.receive

        def receive(data):
            self.speeds.append(termios.tcgetattr(self._ends[1])[4])
            if self.speeds[-1] == termios.B4800:
                hear(data)

        line.receive = receive


async def test_from_an_unknown_speed_to_a_value_in_a_plc(tmp_path):
    simulated = meter("totalflow-monthly", 2, rp16=66, history=50)
    simulated.set("static_pressure", 412.5)
    async with OneSpeed(SimulatedLine([simulated], Framing.ASCII)) as server:
        found = await wellgate("probe", server.port, "--addresses", "2,1", *QUICK)
        line = tomllib.loads(found.stdout)["line"][0]
        assert (found.returncode, line["baud"], line["framing"]) == (0, 4800, "ascii")
        assert (server.speeds[0], server.speeds[-1]) == (termios.B9600, termios.B4800)
        assert "address 2: totalflow-monthly" in found.stderr

        site, port = tmp_path / "site.toml", free_port()
        site.write_text(found.stdout.replace(":5020", f":{port}"))
        assert (await wellgate("check", site)).returncode == 0

        async def served():
            return await mbpoll(port, "-t", "4:float", "-B", "-r", 7005, unit=2) == {7005: "412.5"}

        with started(tmp_path / "log", *WELLGATE, "run", site):
            await until(served)
    assert simulated.writes == []


async def test_a_terminal_server_keeps_one_connection_through_silent_addresses():
    async with TcpServer(SimulatedLine([meter("hawk-enron", 1), meter("totalflow-enron", 6)])) as server:
        found = await wellgate("probe", server.port, "--addresses", "1-6", "--trace", *QUICK)
    devices = tomllib.loads(found.stdout)["device"]
    assert [(d["address"], d["profile"]) for d in devices] == [(1, "hawk-enron"), (6, "totalflow-enron")]
    assert server.connections == 1
    assert "baud and format are set on the terminal server" in found.stderr
    assert "> 01 03 0B C0 00 01 86 12" in found.stderr


async def test_a_slave_that_we_did_not_write():
    """A Hawk's standard table by its guide, in pymodbus: register 100 at 99, low word first, from 1990."""
    clock = int(time.time()) - 631152000 - 7 * 3600
    words = [clock & 0xFFFF, clock >> 16, *[1] * 62, 8, *[0] * 19]
    device, port = SimDevice(3, [SimData(99, values=words, datatype=DataType.REGISTERS)]), free_port()
    server = ModbusTcpServer(device, framer=FramerType.RTU, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    try:
        found = await wellgate("probe", f"socket://127.0.0.1:{port}", "--addresses", "2-4", *QUICK)
    finally:
        await server.shutdown()
    site = tomllib.loads(found.stdout)
    assert site["device"] == [{"name": "meter-3", "line": "bus1", "profile": "hawk-standard", "address": 3}]
    assert site["timezone"] == "-07:00"


async def test_ctrl_c_prints_what_was_found():
    line = SimulatedLine([meter("hawk-enron", 1)])
    async with PtyServer(line) as server:
        command = *WELLGATE, "probe", server.port, "--addresses", "1-247"
        # A shell starts a background job with SIGINT ignored, and a child would inherit that.
        process = await asyncio.create_subprocess_exec(
            *command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        await process.stderr.readuntil(b"address 1: hawk-enron")
        process.send_signal(signal.SIGINT)
        output, errors = await process.communicate()
    assert tomllib.loads(output.decode())["device"][0]["profile"] == "hawk-enron"
    assert b"UNSURE: the probe was cut short" in output
    assert (process.returncode, b"Traceback" in errors) == (0, False)


async def test_nothing_found_says_what_to_try():
    async with PtyServer(SimulatedLine([])) as server:
        found = await wellgate("probe", server.port, "--addresses", "1", "--baud", 9600, *QUICK)
    assert (found.returncode, found.stdout) == (1, "")
    assert "--addresses 1-247" in found.stderr
    assert "leave out --baud" in found.stderr


@pytest.mark.parametrize("link", ["pty", "tcp"])
async def test_a_port_that_a_gateway_holds(tmp_path, link):
    async with running(tmp_path, meter(), link=link) as rig:
        await until(lambda: rig.state().polls)
        port = rig.server.port
        results = await asyncio.gather(
            wellgate("probe", port), wellgate("read", port, "--profile", "totalflow-6400")
        )
    for result in results:
        assert (result.returncode, result.stdout) == (1, "")
        assert f"{port} is held by another program, such as a running gateway; stop it first" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--addresses", "0-5"], 2, "give addresses from 1 to 255"),
        (["--addresses", "9-1"], 2, "give addresses from 1 to 255"),
        (["--format", "9X1"], 2, "--format: '9X1' is not data bits"),
        (["--timeout", "nan"], 2, "give seconds"),
        (["--format", "7e1"], 1, "No such file or directory; check the port's name"),
    ],
)
def test_mistakes(tmp_path, arguments, status, message):
    result = CliRunner().invoke(main, ["probe", str(tmp_path / "none"), *arguments])
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


@pytest.mark.parametrize("command", [["probe"], ["read", "--profile", "hawk-enron"]])
def test_a_port_that_cannot_be_opened_lists_those_that_exist(tmp_path, monkeypatch, command):
    (tmp_path / "usb-FTDI").symlink_to("/dev/ttyUSB7")
    monkeypatch.setattr("gateway.inputs.ports._BY_ID", tmp_path)
    result = CliRunner().invoke(main, [*command, "COM3"])
    assert result.exit_code == 1
    assert "COM3 is a name from Windows" in result.stderr
    assert f"/dev/ttyUSB7 ({tmp_path}/usb-FTDI)" in result.stderr
