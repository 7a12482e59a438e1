"""Integer and float groups: in the gateway, defined by a PLC, and on the meter."""

import asyncio
import math
import struct

import pytest

from gateway.config.load import build_site
from gateway.inputs.errors import InputError
from gateway.profiles.addressing import RP16_MODES
from gateway.profiles.groups import scaled
from gateway.wire.errors import Refused
from tests.support.rig import meter, running, site_document, until
from tests.support.virtual import virtual
from tests.support.writing import floats, journal, outcomes, sent, words, write

# The manual's example: source, scale, a reading, and what 4001-4008 then hold.
EXAMPLE = [
    (7003, 100, 212.34, 21234),
    (7004, 100, 45.67, 4567),
    (7005, 10, -12.36, -124),
    (7006, 1, 41.5, 42),
    (7009, 0.1, 996.0, 100),
    (7022, 0.1, 1234.0, 123),
    (7001, 10, 12.84, 128),
    (7002, 10, 14.06, 141),
]
SOURCES, SCALES, _, RESULTS = zip(*EXAMPLE, strict=True)
POINTS = [{"point": source, "scale": scale} for source, scale, *_ in EXAMPLE]
FLOAT_EXAMPLE = [0, 0, *SOURCES]


def example_meter(**options):
    well = meter(**options)
    for source, _, reading, _ in EXAMPLE:
        well.set(source, reading)
    return well


def integers(rig, address=4001, count=8, **listener):
    """The exception code, if there is one."""
    try:
        return struct.unpack(f">{count}h", rig.registers(address, count, **listener))
    except Refused as refusal:
        return refusal.code


@pytest.mark.parametrize(
    ("number", "scale", "signed", "expected"),
    [
        (0.125, 100, True, (13, False)),
        (-0.125, 100, True, (-13, False)),
        (32767.4, 1, True, (32767, False)),
        (32767.5, 1, True, (32767, True)),
        (-32768.5, 1, True, (-32768, True)),
        (512.3, 100, False, (51230, False)),
        (-0.4, 1, False, (0, False)),
        (-1, 1, False, (0, True)),
        (3e38, 1e30, False, (65535, True)),
    ],
)
def test_scaling(number, scale, signed, expected):
    assert scaled(number, scale, signed=signed) == expected


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("rp16", RP16_MODES)
@virtual
async def test_the_manuals_examples(tmp_path, rp16, on_device):
    well = example_meter(rp16=rp16)
    device = {
        "points": ["contract_hour"],
        "integer_group": {"points": POINTS, "on_device": on_device},
        "float_group": {"base": 8001, "points": FLOAT_EXAMPLE, "on_device": on_device},
    }
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        assert integers(rig) == RESULTS
        assert rig.registers(200, 50) == words(200, 300, 4001, *SOURCES, *[0] * 39)
        assert rig.registers(300, 16) == floats(*SCALES)
        assert rig.registers(8001, 20) == floats(0, 0, *(row[2] for row in EXAMPLE))
        assert rig.registers(8005, 2, word_order="DCBA") == floats(212.34)[::-1]
        assert integers(rig, 4009, 1) == 2
        await asyncio.sleep(30)
        assert bool(well.writes) == on_device
        assert not rig.problems()


@pytest.mark.parametrize(
    ("rp16", "scales"),
    [(0, "10 01 2c 00 01 04 41 20 00 00"), (2, "10 01 2c 00 02 04 00 00 41 20")],
)
@virtual
async def test_only_what_differs_is_programmed_and_again_after_a_cold_start(tmp_path, rp16, scales):
    well = example_meter(rp16=rp16)
    well.groups.define_integers(4001, [(7003, 100), (7005, 1), (7001, 1)])
    group = {"on_device": True, "points": [{"point": 7003, "scale": 10}, 7004]}
    async with running(tmp_path, well, device={"integer_group": group}) as rig:
        await rig.settled()
        await asyncio.sleep(30)
        assert sent(well) == ["10 00 cc 00 02 04 1b 5c 00 00", scales]
        assert [(e.point, e.old, e.new) for e in await journal(rig)] == [
            ("register 204", 7005, 7004),
            ("register 205", 7001, 0),
            ("register 300", 100, 10),
        ]
        well.cold_start()
        await until(lambda: well.groups.integers.base == 4001, 10)
        await asyncio.sleep(2)
        assert integers(rig, count=2) == (2123, 46)


@virtual
async def test_a_group_redefined_on_the_meter_is_never_served_as_the_old_one(tmp_path):
    well = example_meter()
    device = {
        "integer_group": {"on_device": True, "points": POINTS},
        "float_group": {"on_device": True, "points": [7003]},
    }
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        for step in range(6000):
            if step % 37 == 0:
                well.groups.define_integers(4001, [(source, 1) for source in SOURCES])
                well.groups.define_floats(9001, [7004])
            assert integers(rig, on_stale="hold") in (RESULTS, 11)
            assert integers(rig, 9001, 2) in (struct.unpack(">2h", floats(212.34)), 11)
            await asyncio.sleep(0.1)
        # It does not fight the other host at every poll.
        assert len(well.writes) < 50
        assert ("device m1", "integer group") in rig.problems()


@virtual
async def test_a_group_that_the_meter_holds_is_adopted_and_followed(tmp_path):
    well = example_meter(rp16=1)
    device = {
        "points": ["contract_hour"],
        "integer_group": {"on_device": True},
        "float_group": {"on_device": True},
    }
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        assert (integers(rig), integers(rig, 202, 1), integers(rig, 200, 2)) == (11, 11, (200, 300))
        assert "holds none" in rig.problems()["device m1", "integer group"].text
        well.groups.define_integers(4501, list(zip(SOURCES, SCALES, strict=True)))
        well.groups.define_floats(8001, FLOAT_EXAMPLE)
        await until(lambda: integers(rig) == RESULTS, 12)
        assert rig.registers(202, 9) == words(4001, *SOURCES)
        assert rig.registers(9005, 2) == floats(212.34)
        await rig.gateway.reload(build_site(rig.document | {"site": "renamed"}, tmp_path / "site.toml"))
        well.groups.define_integers(4501, [(7004, 10)])
        await until(lambda: integers(rig, count=2) == (457, 0), 12)
        assert sent(well) == []


@pytest.mark.parametrize("on_device", [False, True])
@virtual
async def test_overflow_is_held_and_flagged_and_a_bad_source_gives_no_number(tmp_path, on_device):
    well = example_meter()
    async with running(
        tmp_path, well, device={"integer_group": {"points": POINTS, "on_device": on_device}}
    ) as rig:
        await rig.settled()
        assert integers(rig, 60004, 1) == (0,)
        for reading, entry, flags in (
            (512.3, (32767,), 1),
            (-400, (-32768,), 1),
            (math.nan, 11, 0),
            (1, (100,), 0),
        ):
            well.set(7003, reading)
            await asyncio.sleep(6)
            assert (integers(rig, count=1), integers(rig, 60004, 1)) == (entry, (flags,))
            assert integers(rig, 4002, 1) == (4567,)
        well.online = False
        await asyncio.sleep(20)
        assert integers(rig) == 11


@pytest.mark.parametrize("profile", ["hawk-enron", "hawk-standard", "totalflow-enron", "totalflow-pge"])
@virtual
async def test_the_gateway_holds_groups_for_any_profile(tmp_path, profile):
    well = meter(profile)
    well.set("static_pressure", 512.3)
    device = {
        "integer_group": {"signed": False, "points": [{"point": "static_pressure", "scale": 100}, 0]},
        "float_group": {"points": ["contract_hour"]},
    }
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        assert rig.registers(4001, 2) == words(51230, 0)
        assert rig.registers(200, 5) == words(
            200, 300, 4001, well.profile.find("static_pressure").register, 0
        )
        assert rig.registers(9001, 2) == floats(well.get("contract_hour"))


@virtual
async def test_with_no_group_the_definition_reads_as_disabled(tmp_path):
    async with running(tmp_path, meter("hawk-standard")) as rig:
        assert rig.registers(200, 50) == words(200, 300, *[0] * 48)
        assert integers(rig) == 2


@virtual
async def test_a_plc_defines_the_group_and_it_survives_a_restart(tmp_path):
    well = example_meter()
    device = {"points": ["contract_hour"], "writable": ["integer_group"], "float_group": {"points": [7001]}}
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        for code, address, data in (
            (2, 201, words(300, 4001)),
            (2, 249, words(7003, 7003)),
            (2, 301, floats(1)),
            (3, 202, words(7001)),
            (3, 202, words(8960)),
            (3, 202, words(65500)),
            (3, 202, words(4101, 7003, 7999)),
            (3, 203, words(1025)),
            (3, 300, floats(math.nan)),
        ):
            assert await write(rig, address, data) == code
        assert await write(rig, 202, words(4101, *SOURCES), writes=False) == 2
        assert set(await outcomes(rig)) == {"denied"}
        assert rig.registers(202, 2) == words(4001, 0)
        assert await write(rig, 202, words(4101, *SOURCES)) == 0
        assert await write(rig, 300, floats(*SCALES)) == 0
        await until(lambda: integers(rig, 4101) == RESULTS, 6)
        assert integers(rig) == 2
        last = (await journal(rig))[-1]
        assert (last.point, last.old, last.new, last.outcome) == ("integer_group_scale_8", 1, 10, "confirmed")
    async with running(tmp_path, well, device=device) as rig:
        await rig.settled()
        await until(lambda: integers(rig, 4101) == RESULTS, 6)
    async with running(tmp_path, well, device=device | {"integer_group": {"points": [7004]}}) as rig:
        await rig.settled()
        assert integers(rig, count=2) == (46, 0)
    assert sent(well) == []


@pytest.mark.parametrize(
    ("profile", "keys", "message"),
    [
        (
            "totalflow-6400",
            {"float_group": {"base": 7001, "points": [7003]}},
            "collides with the meter's floats",
        ),
        ("totalflow-6400", {"float_group": {"base": 4001}, "integer_group": {}}, "collides with the integer"),
        ("totalflow-6400", {"float_group": {"base": 9990, "points": [7003] * 6}}, "daily slots"),
        (
            "totalflow-6400",
            {"float_group": {"base": 110, "points": [7003], "on_device": True}},
            "configuration",
        ),
        (
            "totalflow-6400",
            {"integer_group": {"base": 160, "points": [7003]}, "writable": "integer_group"},
            "200-",
        ),
        ("totalflow-6400", {"integer_group": {"on_device": True}, "writable": "integer_group"}, "PLC cannot"),
        ("hawk-standard", {"integer_group": {"base": 150, "points": ["temperature"]}}, "the meter's words"),
        ("hawk-enron", {"integer_group": {"on_device": True}}, "cannot hold a group"),
        ("totalflow-pge", {"float_group": {"base": 8001}, "poll_groups": [1]}, "poll group 1"),
    ],
)
def test_a_group_that_cannot_be_had_is_a_site_file_error(tmp_path, profile, keys, message):
    with pytest.raises(InputError, match=message):
        build_site(site_document([meter(profile)], "port", device=keys), tmp_path / "site.toml")
