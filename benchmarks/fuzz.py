"""Coverage-guided fuzzing of our own parsers: serial frames, records and the Modbus TCP stream.

`python -m benchmarks.fuzz [SECONDS]`, after `pip install atheris`. It stops at the first input that breaks
a rule.
"""

import asyncio
import json
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway"], enable_loader_override=False):
    from gateway.config.listeners import ModbusSettings
    from gateway.outputs.modbus.responder import Responder
    from gateway.profiles.loader import builtin_names, load_profile
    from gateway.profiles.records import Codec
    from gateway.wire.framing import Frame, Framing, find_reply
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


def frames(choice, data):
    framing = list(Framing)[choice % 2]
    sound = framing.frame(1, bytes([3, len(data[:250])]) + data[:250])
    for stream in (data, data[250:] + sound):
        found = find_reply(framing, stream, lambda *_: None)
        assert isinstance(found, Frame) or stream is data
        if isinstance(found, Frame):
            assert framing.frame(found.address, found.pdu).upper() == stream[found.start : found.end].upper()


def records(choice, data):
    codec, size = CODECS[choice % len(CODECS)]
    json.dumps(
        dict(codec.decode(data[:size].ljust(size, b"\0"), datetime(2024, 3, 5)).fields), allow_nan=False
    )


def modbus_tcp(responder, choice, data):
    # Most inputs get a sound header, or few would reach the code behind it.
    stream = bytes([0, 0, 0, 0, 0, len(data[:254])]) + data if choice % 4 else data
    for reply in replies_to(responder, stream, 1 + choice):
        assert reply[7] < 0x80 or reply[8] in (1, 2, 3, 10, 11)


async def fuzz(folder, seconds):
    async with collecting(folder, meter(history=30), device={"points": ["1001-7198"]}) as rig:
        await asyncio.sleep(120)
        responder = Responder(ModbusSettings(), rig.gateway.state)
        parsers = (frames, records, lambda choice, data: modbus_tcp(responder, choice, data))

        def one_input(data):
            if len(data) >= 2:
                parsers[data[0] % 3](data[1], data[2:])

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
