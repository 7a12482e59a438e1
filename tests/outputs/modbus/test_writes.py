"""Writes over real sockets: clients that we did not write, clients that hang up, and the broker's copy."""

import asyncio
import struct

from pymodbus.client import AsyncModbusTcpClient

from gateway.field.line.arbiter import Priority
from tests.support.broker import Mosquitto, subscribed
from tests.support.programs import call, need
from tests.support.rig import free_port, meter, running, until
from tests.support.writing import journal, outcomes, sent

DEVICE = {"writable": ["orifice_diameter", "contract_hour", "1001-1002"], "points": ["static_pressure"]}


def listener(port):
    return [{"listen": f"127.0.0.1:{port}", "writes": True, "allow": ["127.0.0.1"]}]


def framed(number, pdu):
    return struct.pack(">HHHB", number, 0, len(bytes.fromhex(pdu)) + 1, 1) + bytes.fromhex(pdu)


def line_held(rig):
    return rig.gateway.lines["bus"].turn(rig.state(), Priority.LIVE, 0)


async def test_mbpoll_and_pymodbus_write_and_the_broker_hears_of_it(tmp_path):
    well, port = meter(rp16=2), free_port()
    async with Mosquitto(tmp_path) as broker, subscribed(broker.port) as heard:
        site = {"modbus": listener(port), "mqtt": {"url": f"mqtt://127.0.0.1:{broker.port}"}}
        async with running(tmp_path, well, link="pty", device=DEVICE, **site) as rig:
            await rig.settled()
            options = ("-0", "-o", 5, "-p", port, "-t", "4:float", "-B", "-r", 7121)
            assert (await call(need("mbpoll"), *options, "127.0.0.1", 1.875)).returncode == 0
            assert well.get("orifice_diameter") == 1.875
            async with AsyncModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
                assert not (await client.write_register(3009, 6)).isError()
                assert (await client.read_holding_registers(3009)).registers == [6]
                assert not (await client.write_coils(1001, [True, False])).isError()
                assert (await client.read_coils(1001, count=2)).bits[:2] == [True, False]
                assert (await client.write_coil(1025, True)).exception_code == 2
            await heard.first("/m1/writes", lambda body: body["outcome"] == "denied")
            await heard.first(
                "/m1/writes", lambda body: (body["new"], body["outcome"]) == (1.875, "confirmed")
            )


async def test_a_read_sent_behind_a_write_shows_it(tmp_path):
    port = free_port()
    async with running(tmp_path, meter(), device=DEVICE, modbus=listener(port)) as rig:
        await rig.settled()
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        expected = b""
        for hour in range(12):
            writer.write(framed(hour, f"06 0bc1 {hour:04x}") + framed(hour, "03 0bc1 0001"))
            expected += framed(hour, f"06 0bc1 {hour:04x}") + framed(hour, f"03 02 {hour:04x}")
            await asyncio.sleep(0.005)  # So that they arrive one by one.
        assert await reader.readexactly(len(expected)) == expected
        writer.close()


async def test_a_write_is_withdrawn_when_its_client_hangs_up(tmp_path):
    well, port = meter(), free_port()
    async with running(tmp_path, well, device=DEVICE | {"write_wait": 60}, modbus=listener(port)) as rig:
        await rig.settled()
        async with line_held(rig):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(framed(1, "06 0bc1 0003"))
            await until(lambda: journal(rig))
            writer.write_eof()
            assert await reader.read() == b""
        await until(lambda: _ended(rig))
        assert [entry.detail for entry in await journal(rig)] == [
            "not sent: the client closed its connection"
        ]
        assert sent(well) == []
        writer.close()


async def test_the_wait_counts_from_when_a_request_arrived(tmp_path):
    well, port = meter(), free_port()
    async with running(tmp_path, well, device=DEVICE | {"write_wait": 0.3}, modbus=listener(port)) as rig:
        await rig.settled()
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        async with line_held(rig):
            writer.write(framed(1, "06 0bc1 0003") + framed(2, "06 0bc1 0004"))
            await until(lambda: journal(rig))
            writer.write(framed(3, "06 0bc1 0005"))
            await asyncio.sleep(0.5)
        assert await reader.readexactly(27) == b"".join(framed(number, "86 0b") for number in (1, 2, 3))
        assert sent(well) == []
        writer.close()


async def _ended(rig):
    return "pending" not in await outcomes(rig)
