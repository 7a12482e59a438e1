"""The Totalflow's security seed appears nowhere, in any form."""

import re

import pytest

from gateway.outputs.web.secrecy import recent_frames
from gateway.state.traffic import Traced
from gateway.store.records import Outcome, Write
from gateway.wire import requests
from gateway.wire.framing import Framing
from tests.support.rig import meter, until
from tests.support.web import serving

SEED = 0x00ABCDEF
FORMS = re.compile(rf"{SEED}|CD ?EF|4B ?2B", re.IGNORECASE)  # 4B2BCDEF is the same number as a float.
PATHS = (
    "/",
    "/devices/m1",
    "/api/devices",
    "/api/devices/m1",
    "/devices/m1/events.csv",
    "/devices/m1/writes.csv",
)


async def frames_of(page, name="m1"):
    return await page.text(f"/devices/{name}?part=traffic")


@pytest.mark.parametrize(("rp16", "framing"), [(0, Framing.RTU), (66, Framing.RTU), (1, Framing.ASCII)])
async def test_its_reply_is_hidden_and_the_others_are_not(tmp_path, rp16, framing):
    simulated = meter(rp16=rp16, framing=framing)
    simulated.set("security_seed", SEED)
    simulated.set("static_pressure", 103.14)
    device = {"points": ["security_seed", "static_pressure"], "poll": 600}
    async with serving(tmp_path, simulated, device=device) as (rig, page):
        await rig.settled()
        assert any(FORMS.search(frame.shown) for frame in rig.state().traffic.frames)
        shown = await frames_of(page)
        assert not FORMS.search(shown)
        assert "bytes hidden" in shown
        assert re.search("42 ?CE", shown)
        assert "security_seed" not in await page.text("/api/devices/m1") + await page.text("/devices/m1")


async def test_a_write_and_stray_bytes_are_hidden_on_every_meter_of_the_line(tmp_path):
    meters = meter(), meter("hawk-standard", 2)
    async with serving(tmp_path, *meters, device={"points": ["static_pressure"], "poll": 600}) as (rig, page):
        await rig.settled()
        write = requests.write_register(5008, SEED.to_bytes(4)).pdu
        frame = Framing.RTU.frame(1, write)
        rig.state().traffic.frames.extend(
            Traced(0, "bus", Framing.RTU, sent, frame, 1, write) for sent in (True, False)
        )
        rig.state("m2").traffic.frames.append(
            Traced(0, "bus", Framing.RTU, False, frame[4:], remark="no sound frame")
        )
        assert not FORMS.search(await frames_of(page) + await frames_of(page, "m2"))
        assert "no sound frame" in await frames_of(page, "m2")


async def test_it_is_hidden_when_it_comes_from_another_address(tmp_path):
    simulated = meter(rp16=2)
    simulated.set("security_seed", SEED)
    simulated.set("static_pressure", SEED)
    device = {"points": ["security_seed", "static_pressure"], "poll": 600}
    async with serving(tmp_path, simulated, device=device) as (rig, page):
        await rig.settled()
        assert any("CD EF 4B 2B" in frame.shown for frame in rig.state().traffic.frames)
        assert not FORMS.search(await frames_of(page))


async def test_noise_is_shown_until_a_meter_with_a_secret_has_answered(tmp_path):
    simulated = meter()
    simulated.online = False
    async with serving(tmp_path, simulated, line={"timeout": 60}) as (rig, page):
        await until(lambda: rig.state().traffic.frames)
        rig.state().traffic.frames.append(
            Traced(0, "bus", Framing.RTU, False, b"\xfe\x80\xf8", remark="noise")
        )
        assert "FE 80 F8" in await frames_of(page)


async def test_its_events_and_writes_are_listed_without_their_values(tmp_path):
    simulated = meter("totalflow-enron")
    simulated.log_event(5008, 0, SEED)
    async with serving(tmp_path, simulated, device={"archives": ["events"]}) as (rig, page):
        await rig.gateway.state.store.journal(
            Write("m1", 0, "plc", "security_seed", 1, SEED, Outcome.DENIED, f"{SEED}?")
        )
        await until(lambda: page.has("/devices/m1/events.csv", "5008"))
        assert await page.has("/devices/m1/writes.csv", "security_seed,hidden,hidden,denied")
        for path in PATHS:
            assert not re.search(rf"{SEED}|4B ?2B ?CD ?EF", await page.text(path), re.IGNORECASE), path


@pytest.mark.parametrize("rp16", [0, 66])
async def test_the_frames_of_a_log_that_can_hold_a_security_code_are_hidden(tmp_path, rp16):
    simulated = meter(rp16=rp16)
    simulated.log_event()
    device = {"points": ["static_pressure"], "poll": 600, "archives": ["events"]}
    async with serving(tmp_path, simulated, device=device) as (rig, _):
        await until(lambda: rig.gateway.state.store.backlog.entries)
        state = rig.state()
        frames = zip(state.traffic.frames, recent_frames(state, [state])[::-1], strict=True)
        shown = [frame.shown for traced, frame in frames if simulated.logged("events")[-1] in traced.pdu]
    assert shown
    assert not any(shown)
