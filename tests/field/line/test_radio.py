import asyncio
import itertools
import time

import pytest
import serial

from gateway.config.line import LineSettings
from gateway.config.load import build_site
from gateway.field.line.links import open_link
from gateway.simulator import PtyServer, SimulatedLine
from gateway.wire.framing import Framing
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual


def radio_meter(group, address=1, listen_timeout=10, **options):
    simulated = meter(address=address, **options)
    for name, value in ("radio_group", group), ("duty_cycle", 2), ("listen_timeout", listen_timeout):
        simulated.set(name, value)
    simulated.set("static_pressure", 100 * group + address)
    return simulated


def selections(frames):
    return [(frame.time, int.from_bytes(frame.pdu[3:])) for frame in frames if frame.address == 0]


def runs(frames):
    return [
        (group, [at for at, _ in run])
        for group, run in itertools.groupby(selections(frames), lambda each: each[1])
    ]


@virtual
async def test_each_group_is_woken_once_a_round_and_the_radios_then_sleep(tmp_path):
    frames, line = [], [radio_meter(1), radio_meter(2), radio_meter(1, 2)]
    devices = [{"radio_group": group, "unit": unit, "poll": 60} for unit, group in enumerate([1, 2, 1], 1)]
    async with running(tmp_path, *line, line={"duty_cycle": 2}, device=devices, tracer=frames.append) as rig:
        await rig.settled()
        await asyncio.sleep(55 - asyncio.get_running_loop().time())
        frames.clear()
        await asyncio.sleep(120)
        assert [rig.value("static_pressure", name) for name in ("m1", "m2", "m3")] == [101, 201, 102]
        assert not any(state.traffic.counters.silences for state in rig.gateway.state.devices.values())
    groups = [group for group, _ in runs(frames)]
    assert [sorted(groups[:2]), groups[2], sorted(groups[3:5]), groups[5:]] == [[1, 2], 0, [1, 2], [0]]
    assert all(2 <= times[-1] - times[0] < 2.1 for group, times in runs(frames) if group)
    assert not any(simulated.writes or simulated.listening for simulated in line)


@virtual
async def test_the_selection_is_renewed_before_it_lapses_and_ended_at_a_stop(tmp_path):
    frames, simulated = [], radio_meter(1, listen_timeout=4, framing=Framing.ASCII)
    device = {"radio_group": 1, "poll": 0}
    async with running(
        tmp_path, simulated, line={"duty_cycle": 2}, device=device, tracer=frames.append
    ) as rig:
        await asyncio.sleep(60)
        assert rig.state().traffic.counters.silences == 0
    assert frames[0].data == b":00060BFF0001EF\r\n"
    (_, times), (last, _) = runs(frames)
    assert 2 <= times[-1] - times[-2] < 3
    assert last == 0


@virtual
async def test_a_busy_group_does_not_keep_another_waiting_for_ever(tmp_path):
    devices = [{"radio_group": 1, "unit": 1, "poll": 0}, {"radio_group": 2, "unit": 2, "poll": 20}]
    async with running(
        tmp_path, radio_meter(1), radio_meter(2), line={"duty_cycle": 2}, device=devices
    ) as rig:
        await asyncio.sleep(205)
        assert rig.state("m2").polls >= 10


@virtual
async def test_a_dead_meter_does_not_stop_its_twin_in_another_group(tmp_path):
    dead, devices = radio_meter(1), [{"radio_group": group, "unit": group, "poll": 20} for group in (1, 2)]
    async with running(tmp_path, dead, radio_meter(2), line={"duty_cycle": 2}, device=devices) as rig:
        await rig.settled()
        dead.online = False
        await asyncio.sleep(100)
        for _ in range(60):
            await asyncio.sleep(10)
            assert rig.value("static_pressure", "m2") == 201


class Deaf:
    def received(self, data):
        pass

    lost = received


async def test_rts_is_up_from_the_lead_before_a_frame_to_the_tail_after_it(monkeypatch):
    """A pty has no RTS pin, so the driver's one call for it is recorded in its place."""
    steps, line = [], SimulatedLine([])
    line.receive = lambda data: steps.append(("bytes", time.monotonic()))
    monkeypatch.setattr(
        serial.Serial, "_update_rts_state", lambda port: steps.append((port.rts, time.monotonic()))
    )
    async with PtyServer(line) as server:
        link = await open_link(
            LineSettings(name="l", port=server.port, baud=1200, rts_lead=0.1, rts_tail=0.2), Deaf()
        )
        assert True not in dict(steps)
        steps.clear()
        await link.send(bytes(12))
        await link.close()
    assert [step for step, _ in steps] == [True, "bytes", False]
    at = dict(steps)
    assert at["bytes"] - at[True] >= 0.1
    assert at[False] - at[True] >= 0.1 + 12 * 10 / 1200 + 0.2


async def test_the_kernels_rs485_mode_is_asked_for_with_the_delays(monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "_set_rs485_mode", lambda port, mode: asked.append(mode))
    async with PtyServer(SimulatedLine([])) as server:
        link = await open_link(LineSettings(name="l", port=server.port, rs485=True, rts_lead=0.002), Deaf())
        await link.close()
    assert (asked[0].rts_level_for_tx, asked[0].delay_before_tx, link.shortfall) == (True, 0.002, "")


@pytest.mark.parametrize(
    ("setting", "lacks"), [({"rs485": True}, "RS-485 mode"), ({"rts_lead": 0.01}, "RTS line")]
)
async def test_a_port_that_cannot_key_says_so_and_is_still_polled(tmp_path, setting, lacks):
    async with running(tmp_path, meter(), link="pty", line=setting) as rig:
        await until(lambda: rig.value("static_pressure"))
        assert f"has no {lacks}" in rig.problems()["line bus", "keying"].text


@virtual
async def test_broadcasts_follow_a_reload_that_changes_rp16(tmp_path):
    frames, device = [], {"radio_group": 1, "poll": 10}
    options = {"line": {"duty_cycle": 2}, "device": device, "tracer": frames.append}
    async with running(tmp_path, radio_meter(1, rp16=64), **options) as rig:
        await rig.settled()
        before = {frame.pdu[1:3] for frame in frames if frame.address == 0}
        rig.line.meters[:], rig.document["device"][0]["rp16"] = [radio_meter(1)], 0
        await rig.gateway.reload(build_site(rig.document, tmp_path / "site.toml"))
        frames.clear()
        await rig.settled()
    assert before == {(3070).to_bytes(2)}
    assert {frame.pdu[1:3] for frame in frames if frame.address == 0} == {(3071).to_bytes(2)}
