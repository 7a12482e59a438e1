"""Coverage-guided fuzzing of our own parsers: frames, records, and what PLCs, hosts and the cloud send.

`python -m benchmarks.fuzz [SECONDS]`, after `pip install atheris`. It stops at the first input that breaks
a rule.
"""

import asyncio
import contextlib
import json
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway"], enable_loader_override=False):
    from gateway.config.listeners import ModbusSettings
    from gateway.field.line.streams import TcpStream
    from gateway.outputs.modbus.responder import Responder
    from gateway.outputs.mqtt.set_topic import parse_order
    from gateway.profiles.batches import split_batch
    from gateway.profiles.loader import builtin_names, load_profile
    from gateway.profiles.records import Codec
    from gateway.wire import requests
    from gateway.wire.framing import Frame, Framing, find_reply
    from gateway.wire.mbap import NotModbus
    from gateway.wire.request_stream import AsciiRequests, RtuRequests, TcpRequests
    from tests.support.archives import collecting
    from tests.support.rig import meter
    from tests.support.stream import replies_to
    from tests.support.virtual import run_virtual

CODECS = [
    (Codec(profile, archive, log, meter_type=layout.meter), layout.size)
    for profile in map(load_profile, builtin_names())
    for archive, log in profile.dialect.logs.items()
    for layout in Codec(profile, archive, log).layouts
]
_EXAMPLE = load_profile(str(Path(__file__).parents[1] / "docs" / "plain-enron"))
QUEUES = [codec for codec, _ in CODECS if codec.log.kind == "queue"]
QUEUES.append(Codec(_EXAMPLE, "events", _EXAMPLE.dialect.events))


def frames(choice, data):
    framing = list(Framing)[choice % 2]
    sound = framing.frame(1, bytes([3, len(data[:250])]) + data[:250])
    for stream in (data, data[250:] + sound):
        found = find_reply(framing, stream, lambda *_: None)
        assert isinstance(found, Frame) or stream is data
        if isinstance(found, Frame):
            whole, seen = framing.frame(found.address, found.pdu), stream[found.start : found.end]
            assert seen.upper() in (whole.upper(), whole.upper().removesuffix(b"\n"))


def records(choice, data):
    codec, size = CODECS[choice % len(CODECS)]
    json.dumps(
        dict(codec.decode(data[:size].ljust(size, b"\0"), datetime(2024, 3, 5)).fields), allow_nan=False
    )


def pieces(data, size):
    return (data[at : at + size] for at in range(0, len(data), size))


def event_batches(choice, data):
    """No byte of a batch is dropped, and each piece decodes or is flagged."""
    codec = QUEUES[choice % len(QUEUES)]
    events = split_batch(codec, data[:255])
    assert b"".join(events) == data[:255]
    assert all(codec.fits(event) or codec.decode(event).flag for event in events)


def host_requests(choice, data):
    """A request that is found is in the stream as it was framed."""
    reader = (RtuRequests(lambda address: address == 1), AsciiRequests(), TcpRequests())[choice % 3]
    with contextlib.suppress(NotModbus):
        heard = [each for piece in pieces(data, 1 + choice) for each in reader.feed(piece, 0)]
        for each in (each for each in (*heard, *reader.pause()) if each.is_request):
            assert reader.frame(each, each.pdu).upper().rstrip(b"\r\n") in data.upper()


def mbap_replies(choice, data):
    stream = TcpStream()
    stream.send(1, requests.read(3, 7001, 1, [4]), 0)
    data = bytes([0, 1, 0, 0, 0, len(data[:254])]) + data if choice % 4 else data
    with contextlib.suppress(NotModbus):
        for reply in (
            r for piece in pieces(data, 1 + choice) for r in stream.receive(piece, 0, waiting=True)
        ):
            assert requests.is_whole_reply(reply.pdu)
            assert reply.data in data
            assert reply.for_earlier == (reply.data[:2] != b"\0\1")


def set_orders(choice, data):
    """Whatever comes is an order or a fault, and never an error."""
    shapes = (
        b"%s",
        b'{"id": %s}',
        b'{"id": "a", "expires": "%s"}',
        b'{"id": "a", "expires": "2030-01-01T00:00:00Z", "values": {%s}}',
    )
    order = parse_order(shapes[choice % 4] % data)
    assert order.fault or (order.id and order.expires is not None and order.values)


def modbus_tcp(responder, choice, data):
    # Most inputs get a sound header, or few would reach the code behind it.
    stream = bytes([0, 0, 0, 0, 0, len(data[:254])]) + data if choice % 4 else data
    for reply in replies_to(responder, stream, 1 + choice):
        assert reply[7] < 0x80 or reply[8] in (1, 2, 3, 10, 11)


async def fuzz(folder, seconds):
    async with collecting(folder, meter(history=30), device={"points": ["1001-7198"]}) as rig:
        await asyncio.sleep(120)
        responder = Responder(ModbusSettings(), rig.gateway.state)
        parsers = (frames, records, event_batches, host_requests, mbap_replies, set_orders)
        parsers += (lambda choice, data: modbus_tcp(responder, choice, data),)

        def one_input(data):
            if len(data) >= 2:
                parsers[data[0] % len(parsers)](data[1], data[2:])

        atheris.Setup(
            [
                "fuzz",
                f"-max_total_time={seconds}",
                "-max_len=700",
                "-seed=1",
                "-verbosity=0",
                "-print_final_stats=1",
            ],
            one_input,
        )
        atheris.Fuzz()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run_virtual(fuzz(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 600))
