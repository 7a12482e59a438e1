"""The Modbus TCP server over real sockets: literal bytes, mbpoll and pymodbus's client."""

import asyncio
import contextlib
import socket
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import AsyncModbusTcpClient

from gateway import InputError, __version__
from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.connection import Connection
from gateway.outputs.modbus.responder import Responder
from gateway.state.life import Status
from tests.support.programs import mbpoll
from tests.support.rig import free_port, meter, running, until
from tests.support.stream import replies_to
from tests.support.virtual import run_virtual

H = bytes.fromhex


def pinned(profile="totalflow-6400", address=1, **options):
    simulated = meter(profile, address, **options)
    simulated.set("static_pressure", 512.3)
    simulated.set("differential_pressure", 45.67)
    return simulated


@contextlib.asynccontextmanager
async def serving(folder, *meters, device=None, **listener):
    port = free_port()
    listeners = [{"listen": f"127.0.0.1:{port}", **listener}]
    async with running(
        folder,
        *(meters or [pinned()]),
        link="pty",
        line={"baud": 115200, "timeout": 0.3},
        device=device,
        modbus=listeners,
    ) as rig:
        rig.port = port
        yield rig


def mbap(pdu, unit=1, number=7):
    return struct.pack(">HHHB", number, 0, len(pdu) + 1, unit) + pdu


def read(address, count, function=3):
    return struct.pack(">BHH", function, address, count)


async def ask(port, pdu, unit=1):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        writer.write(mbap(pdu, unit))
        head = await reader.readexactly(7)
        assert (head[:4], head[6]) == (H("0007 0000"), unit)
        return await reader.readexactly(head[5] - 1)


async def is_closed(reader):
    with contextlib.suppress(ConnectionError):
        return await asyncio.wait_for(reader.read(), 20) == b""
    return True


async def test_mbpoll_reads_floats_as_pairs_whatever_the_meters_own_layout(tmp_path):
    meters = [pinned(rp16=66), pinned("hawk-enron", 2), pinned("hawk-standard", 3)]
    meters[0].set("digital_input_2", 1)
    meters[0].set("contract_hour", 9)
    async with serving(tmp_path, *meters) as rig:
        await rig.settled()
        assert await mbpoll(rig.port, "-B", "-t4:float", "-r7005", "-c2") == {7005: "512.3", 7007: "45.67"}
        assert await mbpoll(rig.port, "-B", "-t3:float", "-r7031", unit=2) == {7031: "512.3"}
        assert await mbpoll(rig.port, "-B", "-t4:float", "-r110", unit=3) == {110: "512.3"}
        assert await mbpoll(rig.port, "-t4", "-r3009") == {3009: "9"}
        for table in ("-t0", "-t1"):
            assert await mbpoll(rig.port, table, "-r1047", "-c2") == {1047: "0", 1048: "1"}


@pytest.mark.parametrize(
    ("order", "pressure", "check"),
    [
        ("ABCD", "44001333", "47F12000"),
        ("CDAB", "13334400", "200047F1"),
        ("BADC", "00443313", "F1470020"),
        ("DCBA", "33130044", "0020F147"),
    ],
)
@pytest.mark.parametrize("zero_based", [False, True])
async def test_word_orders_and_zero_based_addresses(tmp_path, order, pressure, check, zero_based):
    device = {"points": ["static_pressure", "contract_hour"]}
    async with serving(tmp_path, device=device, word_order=order, zero_based=zero_based) as rig:
        await rig.settled()
        assert await ask(rig.port, read(7005 - zero_based, 2)) == H(f"03 04 {pressure}")
        assert await ask(rig.port, read(7006 - zero_based, 1, 4)) == H(f"04 02 {pressure[4:]}")
        assert await ask(rig.port, read(60005 - zero_based, 2)) == H(f"03 04 {check}")
        hour = rig.line.meters[0].get("contract_hour")
        assert await ask(rig.port, read(3009 - zero_based, 1)) == bytes([3, 2, 0, hour])


async def test_exceptions(tmp_path):
    async with serving(tmp_path, device={"points": ["7001-7004"]}) as rig:
        await rig.settled()
        for pdu, unit, code in [
            (H("15 00"), 1, 1),
            (H("07"), 1, 1),
            (H("2B 0D 00 00"), 1, 1),
            (read(7000, 2), 1, 2),
            (read(7007, 3), 1, 2),
            (read(60006, 2), 1, 2),
            (read(65535, 2), 1, 2),
            (read(7001, 1, 1), 1, 2),
            (H("06 0BC1 0009"), 1, 2),
            (read(7001, 0), 1, 3),
            (read(7001, 126), 1, 3),
            (read(1001, 2001, 2), 1, 3),
            (read(7001, 2) + b"\0", 1, 3),
            (read(7001, 2), 9, 10),
        ]:
            assert await ask(rig.port, pdu, unit) == bytes([pdu[0] | 0x80, code]), pdu.hex()
        assert rig.line.meters[0].writes == []


async def test_holes_read_as_zero_so_that_block_reads_work(tmp_path):
    async with serving(tmp_path, pinned("totalflow-enron"), pinned("hawk-standard", 2)) as rig:
        await rig.settled()
        assert await ask(rig.port, read(7001 + 2 * 138, 2)) == H("03 04 00000000")  # 7139 does not exist
        assert await ask(rig.port, read(1012, 2, 1)) == H("01 01 00")  # write-only
        assert len(await ask(rig.port, read(7201, 124))) == 250
        assert len(await ask(rig.port, read(100, 84), 2)) == 170


@pytest.mark.parametrize(("on_stale", "reply"), [("exception", "83 0B"), ("hold", "03 04 44001333")])
async def test_a_silent_meters_values_go_stale_and_the_status_block_tells(tmp_path, on_stale, reply):
    simulated, device = pinned(), {"points": [7003], "poll": 0.1, "stale_after": 2}
    simulated.online = False
    async with serving(tmp_path, simulated, device=device, on_stale=on_stale) as rig:
        assert await ask(rig.port, read(7005, 2)) == H("83 0B")
        assert await ask(rig.port, read(60001, 4)) == H("03 08 0000 FFFF 0000 0000")
        simulated.online = True
        await rig.settled()
        assert await ask(rig.port, read(7005, 2)) == H("03 04 44001333")
        assert await ask(rig.port, read(60001, 1)) == H("03 02 0001")
        simulated.online = False
        await until(lambda: rig.state().status is Status.OFFLINE)
        assert await ask(rig.port, read(7005, 2)) == H(reply)
        status, age, polls = struct.unpack(">3H", (await ask(rig.port, read(60001, 3)))[2:])
        assert (status, age >= 2, polls) == (2, True, rig.state().polls)


async def test_a_repeated_request_follows_the_meter(tmp_path):
    async with serving(tmp_path, device={"points": [7003], "poll": 0.05}) as rig:
        await rig.settled()
        assert await ask(rig.port, read(7005, 2)) == H("03 04 44001333")
        rig.line.meters[0].set(7003, 1.5)
        await until(lambda: rig.value(7003) == 1.5)
        assert await ask(rig.port, read(7005, 2)) == H("03 04 3FC00000")


async def test_device_identification(tmp_path):
    async with serving(tmp_path) as rig, AsyncModbusTcpClient("127.0.0.1", port=rig.port) as client:
        basic = await client.read_device_information(read_code=1, device_id=1)
        assert basic.information == {0: b"Wellgate", 1: b"totalflow-6400", 2: __version__.encode()}
        assert (await client.read_device_information(read_code=2, device_id=1)).information[6] == b"m1"
        assert await ask(rig.port, H("2B 0E 04 00"), 255) == H("2B 0E 04 82 00 00 01 00 08") + b"Wellgate"
        assert await ask(rig.port, H("2B 0E 04 50")) == H("AB 02")


async def test_split_and_pipelined_requests_are_answered_in_order(tmp_path):
    async with serving(tmp_path, device={"points": [7003]}) as rig:
        await rig.settled()
        reader, writer = await asyncio.open_connection("127.0.0.1", rig.port)
        stream = b"".join(mbap(read(7005 if number % 3 else 1, 2), number=number) for number in range(1000))
        for piece in (stream[:1], stream[1:7], stream[7:13], stream[13:]):
            writer.write(piece)
            await asyncio.sleep(0.01)
        expected = b"".join(
            mbap(H("03 04 44001333" if number % 3 else "83 02"), number=number) for number in range(1000)
        )
        assert await reader.readexactly(len(expected)) == expected
        writer.close()


@pytest.mark.parametrize("header", ["0001 0001 0006", "0001 0000 0001", "0001 0000 00FF", "4745 5420 2F20"])
async def test_a_bad_header_closes_that_connection_only(tmp_path, header):
    async with serving(tmp_path) as rig:
        (bad, bad_writer), (good, writer) = [
            await asyncio.open_connection("127.0.0.1", rig.port) for _ in "ab"
        ]
        bad_writer.write(H(header) + bytes(6))
        assert await is_closed(bad)
        writer.write(mbap(read(60005, 2)))
        assert await good.readexactly(13) == mbap(H("03 04 47F12000"))
        writer.close()
        bad_writer.close()


async def test_the_allow_list(tmp_path):
    async with serving(tmp_path, allow=["127.0.0.1"]) as rig:
        reader, writer = await asyncio.open_connection("127.0.0.1", rig.port, local_addr=("127.0.0.2", 0))
        assert await is_closed(reader)
        writer.close()
        assert "127.0.0.2" in rig.problems()[f"modbus 127.0.0.1:{rig.port}", "allow list"].text
        assert await ask(rig.port, read(60005, 2)) == H("03 04 47F12000")


async def test_the_connection_limit_and_the_idle_timeout(tmp_path):
    async with serving(tmp_path, max_connections=2, idle_timeout=2) as rig:
        connections = [await asyncio.open_connection("127.0.0.1", rig.port) for _ in range(3)]
        assert await is_closed(connections[2][0])
        assert (f"modbus 127.0.0.1:{rig.port}", "connection limit") in rig.problems()
        assert await is_closed(connections[0][0])
        assert await ask(rig.port, read(60005, 2)) == H("03 04 47F12000")
        for _, writer in connections:
            writer.close()


async def test_a_client_that_never_reads_is_held_back_and_loses_nothing(tmp_path, monkeypatch):
    accepted, made = [], Connection.connection_made
    monkeypatch.setattr(Connection, "connection_made", lambda self, t: (accepted.append(t), made(self, t)))
    async with serving(tmp_path, on_stale="hold") as rig:
        await rig.settled()
        loop, count = asyncio.get_running_loop(), 60_000
        with socket.create_connection(("127.0.0.1", rig.port)) as client:
            client.setblocking(False)
            flood = asyncio.create_task(loop.sock_sendall(client, mbap(read(7001, 125)) * count))
            await until(lambda: accepted and accepted[0].get_write_buffer_size())
            await asyncio.sleep(0.5)
            assert accepted[0].get_write_buffer_size() < 150_000
            assert accepted[0].get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            assert await ask(rig.port, read(60005, 2)) == H("03 04 47F12000")
            unread = count * 259
            while unread:
                unread -= len(await loop.sock_recv(client, 1 << 20))
            await flood


async def test_a_taken_port_is_a_clear_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        listen = f"127.0.0.1:{other.getsockname()[1]}"
        with pytest.raises(
            InputError, match=rf"site.toml: modbus.listen: cannot listen on {listen}: .* choose another"
        ):
            async with running(tmp_path, meter(), modbus=[{"listen": listen}]):
                pytest.fail("it started")


PDUS = st.tuples(st.sampled_from([1, 2, 3, 4, 5, 6, 15, 16, 43, 0, 131]), st.binary(max_size=8)).map(
    lambda p: bytes(p[:1]) + p[1]
)


def test_any_stream_of_requests_in_any_pieces_gets_one_reply_each(tmp_path):
    async def main():
        async with running(tmp_path, meter(), modbus=[]) as rig:
            await rig.settled()

            @given(st.lists(st.tuples(PDUS, st.sampled_from([0, 1, 2])), max_size=10), st.integers(1, 40))
            def answered(requests, piece):
                stream = b"".join(mbap(pdu, unit, number) for number, (pdu, unit) in enumerate(requests))
                replies = replies_to(Responder(ModbusSettings(), rig.gateway.state), stream, piece)
                for number, ((pdu, unit), reply) in enumerate(zip(requests, replies, strict=True)):
                    assert reply == mbap(reply[7:], unit, number)
                    assert reply[7] | 0x80 == pdu[0] | 0x80
                    assert reply[7] < 0x80 or reply[8] in (1, 2, 3, 10)

            answered()

    run_virtual(main())
