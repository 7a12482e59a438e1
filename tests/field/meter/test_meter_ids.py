"""Which meter is it? Swaps, replacements, and ids that prove nothing."""

import asyncio

import pytest

from gateway.config.load import build_site
from gateway.inputs.errors import InputError
from tests.support.archives import gaps, stored
from tests.support.bare_meter import BareMeter, Converter, bare_site, polling
from tests.support.programs import to_toml, wellgate
from tests.support.rig import meter, running, site_document, until
from tests.support.virtual import virtual
from tests.support.writing import float_at, floats, sent, write

ORIFICE = float_at(7061)
DEVICE = {"points": ["static_pressure"], "writable": ["orifice_diameter"], "archives": ["hourly"]}


def named(meter_id, address=1, pressure=100.0, **options):
    simulated = meter(address=address, history=3, **options)
    simulated.set("meter_id", meter_id)
    simulated.set("static_pressure", pressure)
    return simulated


def trade(one, other):
    one.address, other.address = other.address, one.address


async def test_meters_that_trade_addresses_while_the_gateway_is_off_get_nothing_until_put_right(tmp_path):
    north, south = BareMeter(1, "NORTH"), BareMeter(2, "SOUTH")
    async with Converter(north, south) as converter:
        document = bare_site(converter.port, devices=[{}, {}])
        async with polling(tmp_path, document) as rig:
            await rig.settled()
        trade(north, south)
        (tmp_path / "site.toml").write_text(to_toml(document))
        typed = await wellgate("write", tmp_path / "site.toml", "-d", "m1", "orifice_diameter=2", "--yes")
        assert (typed.returncode, "that of device m2" in typed.stderr) == (1, True)
        async with polling(tmp_path, document) as rig:
            await until(
                lambda: {("device m1", "identity"), ("device m2", "identity")} <= rig.problems().keys()
            )
            assert "'SOUTH', which is that of device m2" in rig.problems()["device m1", "identity"].text
            assert await write(rig, ORIFICE, floats(1.5)) == 11
            assert (rig.value(7003), rig.registers(60004), south.writes) == (None, b"\0\2", [])
            trade(north, south)
            await rig.settled()
            assert await write(rig, ORIFICE, floats(1.5)) == 0
            assert (north.writes, south.writes, rig.problems()) == ([(7061, 1.5)], [], {})


@virtual
async def test_a_write_does_not_reach_a_meter_that_took_the_address_since_the_last_poll(tmp_path):
    north, south = named("NORTH"), named("SOUTH", 2)
    async with running(tmp_path, north, south, device=DEVICE | {"poll": 600}) as rig:
        await asyncio.sleep(30)
        trade(north, south)
        assert await write(rig, ORIFICE, floats(1.5)) == 11
        assert sent(south) == sent(north) == []


@pytest.mark.parametrize("found", ["SOUTH", "north", ""])
@virtual
async def test_with_the_key_any_other_id_gives_nothing(tmp_path, found):
    well = named("NORTH")
    async with running(tmp_path, well, device=DEVICE | {"meter_id": "NORTH"}) as rig:
        await asyncio.sleep(32)
        before = len(stored(tmp_path, "hourly"))
        well.set("meter_id", found)
        well.set("static_pressure", 200.0)
        well.log_hour()
        seen = set()
        rig.gateway.state.subscribe(lambda *_: seen.add(rig.value("static_pressure")))
        await asyncio.sleep(700)
        assert 200.0 not in seen
        assert "not 'NORTH'" in rig.problems()["device m1", "identity"].text
        assert (len(stored(tmp_path, "hourly")), gaps(tmp_path)) == (before, [])
        well.set("meter_id", "NORTH")
        await until(lambda: rig.value("static_pressure") == 200.0, 90)


@virtual
async def test_a_replacement_is_served_and_reported_and_its_history_flagged(tmp_path):
    async with running(tmp_path, named("NORTH"), device=DEVICE):
        await asyncio.sleep(30)
    new = named("SPARE", pressure=200.0, seed=5)
    async with running(tmp_path, new, device=DEVICE) as rig:
        await asyncio.sleep(2 * 3600 + 600)
        assert rig.value("static_pressure") == 200.0
        assert "'SPARE', not 'NORTH'" in rig.problems()["device m1", "replaced"].text
    closed = [(record.meter_id, bool(record.flag)) for record in stored(tmp_path, "hourly") if record.closed]
    assert closed[:6] == [("NORTH", False)] * 3 + [("SPARE", True)] * 3
    assert closed[-1] == ("SPARE", False)
    async with running(tmp_path, new, device=DEVICE | {"meter_id": "SPARE"}) as rig:
        await asyncio.sleep(30)
        assert ("device m1", "replaced") not in rig.problems()


@pytest.mark.parametrize("meter_id", ["", "TOTALFLOW"])
@virtual
async def test_a_blank_or_shared_id_proves_nothing_and_stops_nothing(tmp_path, meter_id):
    wells = [named(meter_id, address) for address in (1, 2, 3)]
    for _ in range(2):
        async with running(tmp_path, *wells, device=DEVICE) as rig:
            await rig.settled()
            await asyncio.sleep(20)
            assert not rig.problems()


@pytest.mark.parametrize(
    ("profile", "meter_id", "said"),
    [
        ("hawk-standard", "A", "has no meter id"),
        ("totalflow-6400", "  ", "a blank id proves nothing"),
        ("totalflow-6400", "NORTH FORTY", "longer than the 10 characters"),
    ],
)
def test_an_id_that_no_meter_could_have_is_refused(tmp_path, profile, meter_id, said):
    with pytest.raises(InputError, match=f"meter_id: .*{said}"):
        build_site(site_document([meter(profile)], "x", device={"meter_id": meter_id}), tmp_path / "s.toml")


FIRMWARES = ["totalflow-6400", "totalflow-monthly", "totalflow-pge"]


@pytest.mark.parametrize("listed", FIRMWARES)
@pytest.mark.parametrize("actual", FIRMWARES)
@pytest.mark.parametrize("poll", [5, 0])
@virtual
async def test_another_firmware_is_reported(tmp_path, listed, actual, poll):
    device = {"profile": listed, "points": [7003], "poll": poll}
    async with running(tmp_path, meter(actual), device=device) as rig:
        await asyncio.sleep(20)
        told = rig.problems().get(("device m1", "firmware"))
        assert (told and f'profile = "{actual}"' in told.cure) == (None if listed == actual else True)
        assert rig.value(7003)
