"""The manual's worked example, a plain Enron meter, and typed numbering in general."""

import asyncio
import os
import shutil
import struct
import sys
from pathlib import Path

import pytest

from gateway.config.load import build_site
from gateway.inputs.errors import InputError
from gateway.profiles.loader import load_profile
from gateway.wire.errors import Refused
from gateway.wire.framing import Framing
from tests.support.archives import ARCHIVES, before_answering, gaps, raws, stored
from tests.support.bare_meter import polling
from tests.support.programs import WELLGATE, mbpoll, need, started, wellgate
from tests.support.rig import free_port, meter, running, until
from tests.support.small_profiles import POINTS, small_profile
from tests.support.virtual import virtual
from tests.support.writing import floats, words, write, write_bit

EXAMPLE = Path(__file__).parents[2] / "docs" / "plain-enron"
ALARM = bytes.fromhex("8000 0191 47C35000 46EE7800 40200000 00000000")
EVENT = bytes.fromhex("0208 429A 47C38200 46EE7800 3FA00000 3FC00000 0000002A")


def changed(folder, **files):
    """A copy of the example. Each file is given as (old text, new text)."""
    copy = Path(shutil.copytree(EXAMPLE, folder / "mine", dirs_exist_ok=True))
    for name, (old, new) in files.items():
        path = next(copy.glob(f"{name}.*"))
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
    return str(copy)


def site(profile, port="x", framing="rtu", **device):
    device = {"name": "m1", "profile": str(profile), "address": 1, **device}
    line = {"name": "bus", "port": port, "framing": framing}
    return {"site": "pad", "timezone": "UTC", "line": [line], "device": [device]}


async def test_against_a_slave_that_we_did_not_write(tmp_path):
    modules, slave, ours = Path(sys.prefix) / "node_modules", free_port(), free_port()
    if not (modules / "modbus-serial").is_dir():
        pytest.skip("modbus-serial is not installed; `make test` installs it")
    script, environment = Path(__file__).with_name("enron_slave.js"), os.environ | {"NODE_PATH": str(modules)}
    keys = {
        "address": 250,
        "unit": 1,
        "archives": [],
        "writable": [17050, 7001],
        "dialect": {"write_functions": [6]},
    }
    document = site(EXAMPLE, f"socket://127.0.0.1:{slave}", "tcp", meter_id="PLAIN", **keys)
    with started(tmp_path / "log", need("node"), script, slave, env=environment):
        async with polling(tmp_path, document | {"modbus": [{"listen": str(ours)}]}) as rig:
            await rig.settled()
            read = await mbpoll(ours, "-r", 401, "-c", 5, "-t", "4:float", "-B")
            assert read == {401: "512.5", 403: "41.25", 405: "68", 407: "3400", 409: "1.25"}
            assert await write(rig, 409, floats(2.5)) == 0
            assert await write(rig, 7001, words(6)) == 0
            assert (rig.value(17050), rig.value("contract_hour"), rig.problems()) == (2.5, 6, {})


async def test_the_example_runs_as_its_page_says(tmp_path):
    command = (*WELLGATE, "simulate", "--profile", EXAMPLE, "--tcp", 0, "--framing", "tcp")
    with started(tmp_path / "log", *command) as simulator:
        await until(lambda: "[[modbus]]" in simulator.output)
        (tmp_path / "site.toml").write_text(simulator.output.split("\n", 1)[1])
        for name, shows in (("check", "well-1"), ("read", "static_pressure"), ("map", "orifice_diameter")):
            done = await wellgate(name, tmp_path / "site.toml")
            assert done.returncode == 0, done.stderr
            assert shows in done.stdout


@pytest.mark.parametrize("order", ["forward", "reversed"])
@pytest.mark.parametrize("framing", Framing)
@virtual
async def test_values_both_archives_and_events_are_collected(tmp_path, framing, order):
    profile = changed(tmp_path, profile=("layouts =", f'order = "{order}"\nlayouts ='))
    well = meter(profile, 255, framing=framing, history=200, keep_requests=True)
    for number in range(30):
        well.log_event(401, number, 0, flags=0x8000 if number % 3 else 0x0208)
    device = {"profile": profile, "archives": ARCHIVES, "acknowledge_events": True}
    async with running(tmp_path, well, device=device, line={"port": "socket://meter:502"}) as rig:
        await asyncio.sleep(60)
        assert rig.value("static_pressure") > 100
        assert rig.problems() == {}
        assert rig.state().traffic.counters.late_replies == 0
    for archive in ARCHIVES:
        assert raws(tmp_path, archive) == well.logged(archive) != []
    assert not any(record.flag for archive in ARCHIVES for record in stored(tmp_path, archive))
    assert bytes.fromhex("03 0191 0004") in well.requests


def queue_with(events):
    """A meter whose event queue holds these very bytes, and repeats a batch until it is acknowledged."""
    well, waiting = meter(str(EXAMPLE)), list(events)

    def answer(pdu):
        if pdu == bytes.fromhex("03 0020 0001"):
            return bytes([3, len(data := b"".join(waiting[:8]))]) + data
        if pdu == bytes.fromhex("05 0020 FF00"):
            del waiting[:8]
            return pdu
        well.set("events_waiting", len(waiting))
        return None

    before_answering(well, answer)
    return well, waiting


def numbered(*events):
    return [event[:12] + floats(number) + event[16:] for number, event in enumerate(events, 1)]


@pytest.mark.parametrize("known", ["event", "alarm"])
@pytest.mark.parametrize("events", [[ALARM] * 6, [EVENT] * 5, [ALARM], [EVENT, ALARM, ALARM, EVENT] * 3])
@virtual
async def test_a_batch_that_does_not_fit_is_kept_flagged_and_mended_later(tmp_path, events, known):
    well, waiting = queue_with(events := numbered(*events))
    profile = changed(tmp_path, profile=('["event", "alarm"]', f'["{known}"]'))
    device = {"profile": profile, "archives": ["events"], "acknowledge_events": True}
    async with running(tmp_path, well, device=device) as rig:
        await asyncio.sleep(30)
        odd = [len(event) != {"event": 24, "alarm": 20}[known] for event in events]
        assert [(each.raw, bool(each.flag)) for each in stored(tmp_path, "events")] == list(
            zip(events, odd, strict=True)
        )
        assert any("events.layouts" in problem.text for problem in rig.problems().values()) is any(odd)
        assert (waiting, gaps(tmp_path)) == ([], [])
    async with running(tmp_path, well, device=device | {"profile": str(EXAMPLE)}):
        await asyncio.sleep(30)
    mended = [
        (each.flag, each.fields["old"], each.fields.get("operator")) for each in stored(tmp_path, "events")
    ]
    assert mended == [(None, n, 42 if len(event) == 24 else None) for n, event in enumerate(events, 1)]


@virtual
async def test_a_batch_with_no_stamps_to_cut_it_at_is_stored_whole_before_it_is_acknowledged(tmp_path):
    well, waiting = queue_with([bytes([0xEE]) * 23] * 3)
    device = {"profile": str(EXAMPLE), "archives": ["events"], "acknowledge_events": True}
    async with running(tmp_path, well, device=device):
        await asyncio.sleep(30)
    assert [(each.raw, bool(each.flag)) for each in stored(tmp_path, "events")] == [
        (bytes([0xEE]) * 69, True)
    ]
    assert (waiting, [count for *_, count in gaps(tmp_path)]) == ([], [2])


@virtual
async def test_widths_that_lie_among_each_other(tmp_path):
    rows = "0,first,u16,rw,,,,,\n1,second,float,rw,,,,1,\n2,third,i32,rw,,,,3,\n3,fourth,i16,r,,,,5,\n"
    rows += "4-5,switch_{n},bool,rw,,,,0,\n65535,last,float,r,,,,8,\n22,clock"
    profile = changed(tmp_path, points=("22,clock", rows))
    well = meter(profile, keep_requests=True)
    for name, value in {"first": 7, "second": 1.5, "third": -3, "fourth": -4, "last": 9.5}.items():
        well.set(name, value)
    groups = {
        "integer_group": {"points": [{"point": "last", "scale": 10}]},
        "float_group": {"points": [2, 1]},
    }
    device = {"profile": profile, "writable": ["0-2", "switch_2"], **groups}
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        assert rig.registers(0, 10) == struct.pack(">Hfih4xf", 7, 1.5, -3, -4, 9.5)
        assert (rig.registers(4001), rig.registers(9001, 4)) == (words(95), floats(-3, 1.5))
        assert await write(rig, 0, struct.pack(">Hfi", 8, 2.5, -9)) == 0
        assert await write_bit(rig, 1) == 0
        assert [well.get(name) for name in ("first", "second", "third", "switch_2")] == [8, 2.5, -9, 1]
        assert rig.state().traffic.counters.exceptions == 0
        with pytest.raises(Refused):
            rig.registers(5000)


@pytest.mark.parametrize(
    ("files", "device", "said"),
    [
        (
            {"points": (",403,", ",,")},
            {},
            r"differential_pressure \(402\) and static_pressure \(401\) are both at",
        ),
        ({"points": (",409,", ",,")}, {}, r"orifice_diameter \(17050\) .* among the events slots"),
        ({"points": (",409,", ",60004,")}, {}, "among the status block"),
        ({"points": (",409,", ",65535,")}, {}, "addresses run from 0 to 65535"),
        (
            {"points": (",409,", ",210,")},
            {"integer_group": {"points": [401]}},
            "the integer group's definition",
        ),
        (
            {},
            {"float_group": {"base": 405, "points": [401]}},
            "collides with the points from static_pressure",
        ),
        ({"profile": ('numbering = "typed"', "")}, {}, 'not at 22; .*numbering = "typed"'),
        ({"profile": ("max_address = 255", "")}, {"address": 248}, "dialect.max_address = 255"),
        ({"profile": ("max_address = 255", "has_rp16 = true")}, {}, "has_rp16"),
        ({"records": ("alarm,type_mask", "alarm,spare")}, {}, "told apart by type_mask"),
        ({"profile": ("names_points = true", "layout_masks = { alrm = 1 }")}, {}, "did you mean 'alarm'"),
    ],
)
def test_mistakes_are_named(tmp_path, files, device, said):
    with pytest.raises(InputError, match=said):
        build_site(site(changed(tmp_path, **files), **device), tmp_path / "site.toml")


@pytest.mark.parametrize("name", POINTS)
@virtual
async def test_the_simulator_runs_any_profile_folder(tmp_path, name):
    profile = small_profile(tmp_path, name)
    well, archives = meter(profile, history=30), list(load_profile(profile).dialect.logs)
    async with running(tmp_path, well, device={"profile": profile, "archives": archives}) as rig:
        await asyncio.sleep(30)
        assert rig.value("static_pressure") > 100
    assert all(raws(tmp_path, archive) == well.logged(archive) != [] for archive in archives)
