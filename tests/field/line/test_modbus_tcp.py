"""Modbus TCP towards the meter, and other things that a converter does to frames."""

import asyncio
import struct

import pytest

from gateway.config.load import build_site
from gateway.inputs.errors import InputError
from gateway.wire.framing import Frame, Framing, find_reply
from tests.support.bare_meter import BareMeter, Converter, bare_site, polling, rtu
from tests.support.programs import wellgate
from tests.support.rig import until
from tests.support.writing import float_at, floats, write


def mbap(transaction, body):
    return transaction + struct.pack(">HH", 0, len(body)) + body


class InGatewayMode(Converter):
    """Modbus TCP on the network, and RTU to the meters. `frame` is then the reply's unit and PDU."""

    async def read_request(self, reader):
        head = await reader.readexactly(6)
        if head[2:5] != b"\0\0\0":
            raise OSError("not Modbus TCP")
        self.transaction = head[:2]
        return rtu(await reader.readexactly(head[5]))

    async def reply(self, request, frame, writer):
        writer.write(mbap(self.transaction, frame[:-2] or bytes([request[0], request[1] | 0x80, 11])))


def tcp_site(converter, **keys):
    document = bare_site(converter.port, **keys)
    document["line"][0]["framing"] = "tcp"
    return document


async def test_four_byte_registers_are_read_and_written(tmp_path):
    well = BareMeter()
    async with (
        InGatewayMode(well) as converter,
        polling(tmp_path, tcp_site(converter, devices=[{}, {}])) as rig,
    ):
        await until(lambda: rig.value(7120) == 7120 and rig.value(7061))
        assert await write(rig, float_at(7061), floats(1.5)) == 0
        assert well.writes == [(7061, 1.5)]
        sent = {frame.data[2:].hex(" ") for frame in rig.state().traffic.frames if frame.sent}
        assert "00 00 00 0b 01 10 1b 95 00 01 04 3f c0 00 00" in sent
        dead = await until(lambda: rig.problems().get(("device m2", "not answering")))
        assert ("exception 11" in dead.text, "a converter answers" in dead.cure) == (True, True)


@pytest.mark.parametrize("fault", ["old id", "other unit", "paired with a new id", "cut off", "in dribs"])
async def test_no_reply_is_taken_for_another_requests(tmp_path, fault):
    class Misbehaves(InGatewayMode):
        left, held = 0, None

        async def reply(self, request, frame, writer):
            whole, other = mbap(self.transaction, frame[:-2]), frame[:3] + floats(-1)
            if self.held:
                held, self.held = self.held, None
                writer.write(mbap(self.transaction, held))
            elif not (self.left and request[2:4] == (7003).to_bytes(2)):
                writer.write(whole)
                return
            elif fault == "old id":
                writer.write(mbap((int.from_bytes(self.transaction) - 1).to_bytes(2), other) + whole)
            elif fault == "other unit":
                writer.write(mbap(self.transaction, b"\x09" + other[1:]) + whole)
            elif fault == "cut off":
                writer.write(whole[:-3])
            elif fault == "in dribs":
                for byte in whole:
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0.002)
            else:
                self.held = frame[:-2]
                writer.write(mbap(self.transaction, b"\1\x83\x0b"))
            self.left = max(0, self.left - 1)

    async with Misbehaves(BareMeter()) as converter:
        document = tcp_site(converter)
        document["line"][0] |= {"retries": 0, "timeout": 0.3}
        async with polling(tmp_path, document) as rig:
            await rig.settled()
            seen = set()
            rig.gateway.state.subscribe(lambda *_: seen.update({(n, rig.value(n)) for n in (7003, 7120)}))
            converter.left = 3
            await until(lambda: not converter.left)
            polls = rig.state().polls
            await until(lambda: rig.state().polls > polls + 2)
    assert {pair for pair in seen if pair[1]} == {(7003, 7003), (7120, 7120)}


async def test_probe_and_read_speak_it(tmp_path):
    async with InGatewayMode(BareMeter()) as converter:
        probed = await wellgate("probe", converter.port, "--addresses", "1-2")
        assert probed.returncode == 0, probed.stderr
        assert ('framing = "tcp"' in probed.stdout, 'meter_id = "NORTH"' in probed.stdout) == (True, True)
        read = await wellgate("read", converter.port, "--profile", "totalflow-6400", "--framing", "tcp")
        assert "7003.0" in read.stdout, read.stderr


@pytest.mark.parametrize(
    ("keys", "said"), [({"port": "/dev/ttyUSB0"}, "needs a port such as"), ({"echo": True}, "has no echo")]
)
def test_settings_that_cannot_go_with_it_are_refused(tmp_path, keys, said):
    document = bare_site("socket://10.0.0.9:502")
    document["line"][0] |= {"framing": "tcp", **keys}
    with pytest.raises(InputError, match=said):
        build_site(document, tmp_path / "site.toml")


@pytest.mark.parametrize("greets", [True, False])
async def test_a_terminal_server_in_telnet_mode_is_named(tmp_path, greets):
    well = BareMeter()
    well.floats[7003] = struct.unpack(">f", b"\x43\xff\0\0")[0]

    class Telnet(Converter):
        greeting = b"\xff\xfb\x01\xff\xfb\x03" * greets

        async def reply(self, request, frame, writer):
            writer.write(self.greeting + frame.replace(b"\xff", b"\xff\xff"))
            self.greeting = b""

    async with Telnet(well) as converter, polling(tmp_path, bare_site(converter.port)) as rig:
        told = await until(lambda: [p for p in rig.problems().values() if "telnet mode" in p.text])
        assert "raw TCP" in told[0].cure
        assert rig.value(7003) is None


@pytest.mark.parametrize("ending", [b"\r", b"\r\n"])
def test_an_ascii_frame_may_end_in_cr_alone(ending):
    frame = b":010304440013336E" + ending
    assert find_reply(Framing.ASCII, frame, lambda *_: None) == Frame(
        1, bytes.fromhex("030444001333"), 0, len(frame)
    )
