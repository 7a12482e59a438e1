"""The master against a meter that is only a table of bytes, so nothing of ours can agree with a mistake."""

import asyncio
import os
import pty
import tty

import pytest

from gateway.config.load import build_site
from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.meter import Meter
from gateway.field.meter.meter_ids import MeterIds
from gateway.profiles import values
from gateway.runtime.problems import Problems
from gateway.state.live import DeviceState
from gateway.state.traffic import LineState

PRESSURES = {"static_pressure": 512.3, "differential_pressure": 45.67}
HIGH_FIRST, LOW_FIRST = "01 03 08 44 00 13 33 42 36 AE 14 1E AA", "01 03 08 13 33 44 00 AE 14 42 36 08 D3"


@pytest.mark.parametrize(
    ("profile", "rp16", "asked", "reply", "expected"),
    [
        ("totalflow-6400", 0, "01 03 1B 5B 00 02 B3 3C", HIGH_FIRST, PRESSURES),
        ("totalflow-6400", 1, "01 03 1B 5D 00 04 D3 3F", HIGH_FIRST, PRESSURES),
        ("totalflow-6400", 2, "01 03 1B 5D 00 04 D3 3F", LOW_FIRST, PRESSURES),
        ("totalflow-6400", 65, "01 03 1B 5C 00 04 82 FF", HIGH_FIRST, PRESSURES),
        ("totalflow-6400", 66, "01 03 1B 5C 00 04 82 FF", LOW_FIRST, PRESSURES),
        ("hawk-enron", 0, "01 03 1B 58 00 01 03 3D", "01 03 04 46 0C A0 00 57 78", {"maker_id": 9000.0}),
        ("hawk-standard", 0, "01 04 00 63 00 02 81 D5", "01 04 04 47 AE 42 CE 3F E5", {"clock": 0x42CE47AE}),
    ],
)
async def test_a_read_on_a_pty(tmp_path, profile, rp16, asked, reply, expected):
    meter_end, our_end = pty.openpty()
    tty.setraw(our_end)
    heard, loop = [], asyncio.get_running_loop()

    def answer():
        heard.append(os.read(meter_end, 100))
        os.write(meter_end, bytes.fromhex(reply))

    loop.add_reader(meter_end, answer)
    document = {
        "site": "s",
        "timezone": "UTC",
        "line": [{"name": "l", "port": os.ttyname(our_end), "format": "8E1", "timeout": 10}],
        "device": [{"name": "d", "profile": profile, "address": 1, "rp16": rp16}],
    }
    (device,) = build_site(document, tmp_path / "site.toml").devices
    line = Line(LineState(device.line), Problems())
    await line.open()
    try:
        block = Block(device.addressing, [device.profile.find(name) for name in expected])
        data = await Meter(DeviceState(device), line, Problems(), MeterIds()).channel.fetch(
            block, Priority.LIVE
        )
    finally:
        await line.stop()
        loop.remove_reader(meter_end)
        os.close(meter_end)
        os.close(our_end)
    assert heard == [bytes.fromhex(asked)]
    numbers = {point.name: values.number(point, raw) for point, raw in block.cut(data).items()}
    assert numbers == pytest.approx(expected, rel=1e-7, abs=0)
