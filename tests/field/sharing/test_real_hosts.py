"""Real ptys and sockets, and masters that we did not write."""

import asyncio
import contextlib
import os
import re
import tty

import pytest
from pymodbus import FramerType
from pymodbus.client import AsyncModbusTcpClient

from gateway import InputError
from tests.field.line.test_modbus_tcp import InGatewayMode, tcp_site
from tests.support.bare_meter import BareMeter, polling
from tests.support.hosts import framed, journal, read
from tests.support.programs import call, mbpoll, need, to_toml, wellgate
from tests.support.rig import free_port, meter, site_document, until
from tests.support.web import serving

FEW = {"points": [7003]}
HOUR = bytes.fromhex("03 02 0006")


def six_oclock(**options):
    simulated = meter(**options)
    simulated.change("contract_hour", 6)
    return simulated


@contextlib.asynccontextmanager
async def listening(folder, simulated=None, device=FEW, **keys):
    port = free_port()
    host = {"name": "scada", "listen": str(port), "reply_within": 10, **keys}
    async with serving(folder, simulated or six_oclock(), host=[host], device=device) as (rig, page):
        yield rig, page, port


@contextlib.asynccontextmanager
async def connected(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        async with asyncio.timeout(30):
            yield reader, writer
    finally:
        writer.close()


async def is_closed(reader):
    with contextlib.suppress(ConnectionError):
        assert await reader.read() == b""
    return True


@contextlib.contextmanager
def null_modem(first, second):
    """Two ptys at these paths, each of which gets what is written to the other."""
    loop, pairs = asyncio.get_running_loop(), [os.openpty(), os.openpty()]
    for path, (ours, theirs), (other, _) in zip((first, second), pairs, pairs[::-1], strict=True):
        tty.setraw(theirs)
        path.symlink_to(os.ttyname(theirs))
        loop.add_reader(ours, lambda ours=ours, other=other: os.write(other, os.read(ours, 4096)))
    try:
        yield
    finally:
        for path, (ours, theirs) in zip((first, second), pairs, strict=True):
            loop.remove_reader(ours)
            os.close(ours)
            os.close(theirs)
            path.unlink()


async def test_mbpoll_on_a_serial_port_that_is_plugged_in_late_and_then_again(tmp_path):
    simulated, radio, far_end = six_oclock(rp16=1, framing="ascii"), tmp_path / "radio", tmp_path / "far"
    simulated.set(7003, 512.5)
    host = {"name": "scada", "port": str(radio), "baud": 19200, "writes": True, "reply_within": 10}
    master = (need("mbpoll"), "-m", "rtu", "-b", 19200, "-P", "none", "-1", "-0", "-o", 10)
    async with serving(tmp_path, simulated, link="pty", host=[host], device=FEW) as (rig, _):
        state = rig.gateway.state.hosts["scada"]
        for hour in (7, 8):
            await until(lambda: ("host scada", "port") in rig.problems())
            with null_modem(radio, far_end):
                await until(lambda: state.up)
                assert "512.5" in (await call(*master, "-r", 7005, "-t", "4:float", "-B", far_end)).stdout
                assert "Illegal data address" in (await call(*master, "-r", 3900, far_end)).stderr
                assert "Written 1" in (await call(*master, "-r", 3009, far_end, hour)).stdout
                assert simulated.get("contract_hour") == hour


async def test_mbpoll_over_modbus_tcp(tmp_path):
    async with listening(tmp_path, framing="tcp") as (_, _, port):
        assert await mbpoll(port, "-r", 3009) == {3009: "6"}
        assert "Illegal data address" in await mbpoll(port, "-r", 3900)


@pytest.mark.parametrize("framing", ["rtu", "ascii", "tcp"])
async def test_pymodbus_in_each_framing(tmp_path, framing):
    framer = FramerType.SOCKET if framing == "tcp" else FramerType(framing)
    async with (
        listening(tmp_path, framing=framing, writes=True, allow="127.0.0.1") as (_, _, port),
        AsyncModbusTcpClient("127.0.0.1", port=port, framer=framer, timeout=10, retries=0) as client,
    ):
        assert (await client.read_holding_registers(3009)).registers == [6]
        assert len((await client.read_holding_registers(11001, count=1)).registers) == 21
        assert (await client.read_input_registers(3009)).exception_code == 1
        assert (await client.report_device_id()).exception_code == 1
        assert len((await client.read_coils(1001, count=9)).bits) == 16
        assert not (await client.write_register(3009, 7)).isError()
        assert not (await client.write_registers(3009, [8])).isError()
        assert (await client.read_holding_registers(3009)).registers == [8]
    assert [(write.who, write.new) for write in journal(tmp_path)] == [("scada", 7), ("scada", 8)]


async def test_a_serial_host_reaches_meters_behind_a_modbus_tcp_converter(tmp_path):
    well, port = BareMeter(), free_port()
    host = {"name": "scada", "listen": str(port), "also": [9], "reply_within": 10}
    async with (
        InGatewayMode(well) as converter,
        polling(tmp_path, tcp_site(converter) | {"host": [host]}) as rig,
        connected(port) as (reader, writer),
    ):
        await rig.settled()
        for address, pdu in ((1, read(7003, 2)), (1, read(0, 1, 17)), (9, read(7003))):
            expected = well.answer(framed(address, pdu)) or framed(9, b"\x83\x0b")
            writer.write(framed(address, pdu))
            assert await reader.readexactly(len(expected)) == expected


async def test_modbus_tcp_requests_may_come_together_and_other_units_get_silence(tmp_path):
    def message(number, unit, pdu):
        return bytes([0, number, 0, 0, 0, 1 + len(pdu), unit]) + pdu

    async with listening(tmp_path, framing="tcp") as (rig, _, port), connected(port) as (reader, writer):
        writer.write(b"".join(message(n, 1 + n % 2, read(3009)) for n in range(10)))
        assert await reader.readexactly(55) == b"".join(message(n, 1, HOUR) for n in range(0, 10, 2))
        writer.write(framed(1, read(3009)))
        assert await is_closed(reader)
        assert 'framing = "rtu"' in rig.problems()["host scada", "noise"].cure


async def test_a_listener_keeps_to_allow_its_limit_and_its_idle_timeout(tmp_path):
    async with listening(tmp_path, allow="10.0.0.5") as (rig, _, port), connected(port) as (reader, _):
        assert await is_closed(reader)
        assert "127.0.0.1" in rig.problems()["host scada", "allow list"].text
    async with listening(tmp_path, max_connections=1) as (rig, _, port), connected(port) as (reader, writer):
        async with connected(port) as (second, _):
            assert await is_closed(second)
        assert ("host scada", "connection limit") in rig.problems()
        writer.write(os.urandom(200_000).replace(b"\1", b"\2") + framed(1, read(3009)))
        assert await reader.readexactly(7) == framed(1, HOUR)
        with pytest.raises(InputError, match=r"host\['other'\].listen: cannot listen"):
            async with listening(tmp_path / "other", name="other", listen=str(port)):
                pass
    async with listening(tmp_path, idle_timeout=0.2) as (_, _, port), connected(port) as (reader, _):
        assert await is_closed(reader)


async def test_the_page_and_the_metrics_show_the_host(tmp_path):
    simulated = meter("hawk-enron")
    simulated.log_event()
    device = {"points": ["static_pressure"], "archives": ["events"], "acknowledge_events": True}
    async with listening(tmp_path, simulated, device, name="<b>") as (_, page, port):
        await until(lambda: page.has("/", "1 event</b> of m1 kept for it"))
        assert re.search(r"Host &lt;b&gt;.*Listening.*No request yet", await page.text("/"), re.S)
        async with connected(port) as (reader, writer):
            writer.write(framed(1, bytes.fromhex("06 0BC1 0007")))
            assert await reader.readexactly(5) == framed(1, b"\x86\1")
            assert re.search(r"Connected.*1</b> of 1 request answered, 1 denied", await page.text("/"), re.S)
            metrics = await page.text("/metrics")
        for name in ("up", "requests_total", "denied_total"):
            assert f'wellgate_host_{name}{{host="<b>",line="bus"}} 1.0' in metrics
        assert 'wellgate_host_events_waiting{device="m1",host="<b>",line="bus"} 1.0' in metrics
        (shown,) = (await page.get("/api/hosts")).json
        assert (shown["counters"]["replies"], shown["events_waiting"]) == (1, {"m1": 1})


async def test_check_shows_each_host_and_what_may_go_wrong(tmp_path):
    hosts = [{"name": "a", "port": "/dev/ttyUSB1", "also": [9]}, {"name": "b", "listen": "0.0.0.0:4001"}]
    document = site_document(
        [meter("hawk-enron")], "/dev/ttyUSB0", {"baud": 1200}, {"archives": ["events"]}, host=hosts
    )
    (tmp_path / "site.toml").write_text(to_toml(document))
    result = await wellgate("check", tmp_path / "site.toml")
    assert (
        "host a: /dev/ttyUSB1, 9600 8N1 RTU, shares line bus\n  answered at addresses 1, 9\n" in result.stdout
    )
    assert "events of m1: the host owns the queue, and the gateway stores each batch" in result.stdout
    for warning in ("host a may get no reply", "host b takes connections from anyone", "for hosts a and b"):
        assert warning in result.stderr
