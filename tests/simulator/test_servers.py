import asyncio
import shutil
import socket

import pytest
import serial

from gateway.inputs.errors import InputError
from gateway.simulator import PtyServer, SimulatedLine, SimulatedMeter, TcpServer

REQUEST = bytes.fromhex("01 03 1B 58 00 01 03 3D")
REPLY = bytes.fromhex("01 03 04 46 0C A0 00 57 78")


@pytest.fixture
def line():
    return SimulatedLine([SimulatedMeter("hawk-enron")])


async def ask(port):
    port.write(REQUEST)
    return await asyncio.to_thread(port.read, len(REPLY))


@pytest.mark.parametrize("kind", [PtyServer, TcpServer])
async def test_a_master_can_close_and_reopen(line, kind):
    async with kind(line) as server:
        for _ in range(2):
            with serial.serial_for_url(server.port, timeout=10) as port:
                assert await ask(port) == REPLY


async def test_a_pty_is_unplugged_and_comes_back_under_its_link(line, tmp_path):
    link = tmp_path / "meters"
    async with PtyServer(line, link) as server:
        with serial.Serial(server.port, timeout=10) as port:
            await server.unplug()
            assert not link.is_symlink()
            with pytest.raises(serial.SerialException):
                await ask(port)
        await server.plug()
        with serial.Serial(str(link), timeout=10) as port:
            assert await ask(port) == REPLY
    assert not link.is_symlink()


async def test_a_link_never_replaces_a_file(line, tmp_path):
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(InputError, match="cannot make the link"):
        await PtyServer(line, tmp_path / "notes").plug()
    assert (tmp_path / "notes").read_text() == "kept"


async def test_a_half_open_connection_is_silent_and_a_new_one_works(line):
    async with TcpServer(line) as server:
        with serial.serial_for_url(server.port, timeout=10) as old:
            assert await ask(old) == REPLY
            server.go_half_open()
            old.write(REQUEST)
            with serial.serial_for_url(server.port, timeout=10) as new:
                assert await ask(new) == REPLY
            assert (line.requests, old.in_waiting, server.connections) == (2, 0, 2)


async def test_a_terminal_server_is_unplugged_and_comes_back(line):
    async with TcpServer(line) as server:
        with pytest.raises(InputError, match="cannot listen"):
            await TcpServer(line, tcp_port=server.tcp_port).plug()
        await server.unplug()
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((server.host, server.tcp_port))
        await server.plug()
        with serial.serial_for_url(server.port, timeout=10) as port:
            assert await ask(port) == REPLY


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
@pytest.mark.parametrize(
    ("profile", "rp16", "arguments"),
    [
        ("totalflow-6400", 1, "-t 4:float -B -0 -r 7005"),
        ("totalflow-6400", 66, "-t 4:float -r 7005"),
        ("hawk-standard", 0, "-t 3:float -r 110"),
    ],
)
async def test_mbpoll_reads_a_pressure(profile, rp16, arguments):
    meter = SimulatedMeter(profile, rp16=rp16)
    meter.set("static_pressure", 103.14)
    async with PtyServer(SimulatedLine([meter], baud=9600)) as server:
        command = f"mbpoll -m rtu -b 9600 -P none -1 -o 10 {arguments} {server.port}"
        mbpoll = await asyncio.create_subprocess_exec(*command.split(), stdout=asyncio.subprocess.PIPE)
        output, _ = await mbpoll.communicate()
    assert output.split()[-1] == b"103.14"
