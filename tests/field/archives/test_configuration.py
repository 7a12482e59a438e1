"""The configuration log, and the profile's marks for it."""

import asyncio

import pytest

from gateway.inputs.errors import InputError
from gateway.profiles.loader import builtin_names, load_profile
from gateway.store import open_reader, open_writer
from tests.support.archives import collect, collecting, command
from tests.support.rig import meter, running
from tests.support.virtual import START, virtual

QUIET = {"poll": 3600, "slow_poll": 3600, "archive_poll": 86400}


def logged(folder):
    with open_reader(folder / "data") as reader:
        return reader.configurations("m1", 1000)[::-1]


@pytest.mark.parametrize("profile", builtin_names())
@virtual
async def test_first_contact_is_one_whole_entry_and_nothing_follows(tmp_path, profile):
    simulated = meter(profile)
    for _ in range(2):
        async with running(tmp_path, simulated, device={"poll": 60}):
            await asyncio.sleep(400)
    (entry,) = logged(tmp_path)
    assert list(entry.values) == [point.name for point in simulated.profile.configuration]
    assert list(entry.to_json()) == ["id", "time", "values", "units", "changed"]
    assert (entry.values["contract_hour"], entry.changed) == (simulated.get("contract_hour"), [])


@virtual
async def test_changes_are_named_also_those_made_while_the_gateway_was_off(tmp_path):
    simulated = meter()
    async with collecting(tmp_path, simulated, ["daily"]):  # Its site file lists none of these points.
        await asyncio.sleep(60)
        simulated.change("orifice_diameter", 1.5)
        await asyncio.sleep(300)
    simulated.change("contract_hour", 7)
    simulated.change("methane", 88)
    await collect(tmp_path, simulated, ["daily"])
    _, plate, later = logged(tmp_path)
    assert (plate.changed, plate.values["orifice_diameter"]) == (["orifice_diameter"], 1.5)
    assert plate.units["orifice_diameter"] == "in"
    assert later.changed == ["contract_hour", "methane"]
    lines = command(tmp_path, simulated, "export", "--archive", "configuration").stdout.splitlines()
    assert (len(lines), "orifice_diameter" in lines[0].split(",")) == (4, True)


@virtual
async def test_an_analyser_does_not_flood_it_or_hide_a_new_plate(tmp_path):
    simulated = meter()
    async with collecting(tmp_path, simulated, ["daily"], device=QUIET):
        for turn in range(32):
            simulated.set("methane", 80 + turn / 100)
            simulated.set("methane_live", 80 + turn / 100)
            if turn == 6:
                simulated.change("orifice_diameter", 1.5)
            await asyncio.sleep(3600)
        assert len(logged(tmp_path)) == 1 + 3 + 1 + 1, "first contact, three at once, the plate, one a day"
        await asyncio.sleep(4 * 3600)
    entries = logged(tmp_path)
    assert "orifice_diameter" in entries[4].changed
    assert entries[4].time - START < 8 * 3600
    assert entries[-1].values["methane"] == 80.31


@virtual
async def test_a_meter_that_is_away_or_lacks_a_point_has_changed_nothing(tmp_path):
    simulated = meter()
    async with collecting(tmp_path, simulated, ["daily"]) as rig:
        await asyncio.sleep(60)
        simulated.online = False
        await asyncio.sleep(400)
        simulated.online, simulated.refused = True, {7061}
        await asyncio.sleep(400)
        assert rig.problems() == {}, "the site file does not list the point"
    with open_writer(tmp_path / "data") as writer:
        writer.drop_older(START + 86400, delivered_only=False)
    assert len(logged(tmp_path)) == 1


def test_a_profile_of_ones_own_has_its_marks_checked(tmp_path):
    path, head = tmp_path / "profile.toml", 'extends = "totalflow-6400"\n[configuration]\n'
    path.write_text(head + 'points = ["base_*", "contract_hour"]\nanalysis = []')
    names = [point.name for point in load_profile(str(tmp_path)).configuration]
    assert {"base_temperature", "base_pressure", "contract_hour"} <= set(names)
    assert "methane" not in names
    for wrong in ("orifice_diamter", "security_seed"):
        path.write_text(head + f'points = ["{wrong}"]')
        with pytest.raises(InputError, match=rf"configuration\.points: no readable point .{wrong}"):
            load_profile(str(tmp_path))
