"""The profile's limits hold for the commands and for a PLC."""

import pytest

from gateway.inputs.errors import InputError
from gateway.profiles.limits import check_value
from gateway.profiles.loader import load_profile
from gateway.profiles.new_values import parse_value
from gateway.profiles.values import number
from tests.cli.test_changing import commands
from tests.support.rig import meter, running
from tests.support.virtual import virtual
from tests.support.writing import float_at, floats, outcomes, sent, words, write

TOTALFLOW = [
    ("calculation_method", "aga3_1985 2", "0 9"),
    ("supercompressibility_method", "0 3 11 12", "4 13"),
    ("contract_hour", "0 23", "24 99"),
    ("calculation_period", "60 1200", "0 300"),
    ("modbus_address", "1 247", "0 248"),
    ("remote_port_baud", "9600 3", "9601 57600"),
    ("remote_port_data_bits", "7 8", "6 9"),
    ("methane", "0 100", "250 -1"),
    ("orifice_diameter", "0.125", "-2 0"),
]
CASES = [
    *((f"totalflow-{kind}", *case) for kind in ("6400", "monthly", "pge", "enron") for case in TOTALFLOW),
    ("totalflow-6400", "selected_analog_input", "0 6", "7"),
    ("totalflow-enron", "3071", "23", "24"),
    ("totalflow-enron", "3072", "59", "60"),
    ("totalflow-pge", "7340", "0 255", "256 -1"),
    ("totalflow-pge", "3232", "0 1 2 4 8", "3"),
    ("hawk-enron", "proration_factor", "0.75 1.25", "9 0.74"),
    ("hawk-enron", "well_20_proration_factor", "1", "9"),
    ("hawk-enron", "7231", "0 0.999", "1 -0.1"),
    ("hawk-enron", "turbine_3_meter_factor", "0.51 1.49", "40 0.5 1.5"),
    ("hawk-enron", "gas_alarms_enabled", "off on 7", ""),
]


@pytest.mark.parametrize(("profile", "name", "allowed", "refused"), CASES)
def test_the_manuals_limits(profile, name, allowed, refused):
    point = load_profile(profile).find(name)
    for text in allowed.split():
        check_value(point, number(point, parse_value(point, text)))
    for text in refused.split():
        with pytest.raises(ValueError, match="it takes"):
            check_value(point, number(point, parse_value(point, text)))


async def test_the_command_sends_a_labels_code_and_nothing_outside_the_limits(tmp_path):
    well = meter()
    async with commands(tmp_path, well) as run:
        status, output = await run("write", "contract_hour=99", "--yes", by_port=True)
        assert status
        assert "at least 0 and at most 23" in output
        assert (await run("write", "remote_port_baud=9600", "--yes"))[0] == 0
    assert sent(well) == ["10 0b c4 00 01 02 00 03"]


@virtual
async def test_a_site_file_cannot_widen_them_for_a_plc(tmp_path):
    well = meter()
    writable = [{"point": "contract_hour", "max": 100}, "calculation_method", "orifice_diameter"]
    async with running(tmp_path, well, device={"writable": writable}) as rig:
        await rig.settled()
        for address, data in ((3009, words(99)), (3003, words(9)), (float_at(7061), floats(-2))):
            assert await write(rig, address, data) == 3
        assert (sent(well), await outcomes(rig)) == ([], ["denied"] * 3)


@pytest.mark.parametrize(
    ("row", "told"),
    [
        ("3009,a,u16,9,1", "check their order"),
        ("3009,a,u16,low,", "min: "),
        ("3032,a,text,1,", "text has no"),
    ],
)
def test_bad_limits_are_named(tmp_path, row, told):
    (tmp_path / "profile.toml").write_text('extends = "totalflow-6400"')
    (tmp_path / "points.csv").write_text(f"register,name,type,min,max\n{row}\n")
    with pytest.raises(InputError, match=rf"points\.csv.*{told}"):
        load_profile(str(tmp_path))


def test_a_corrected_name_and_the_released_one_are_the_same_point():
    enron = load_profile("totalflow-enron")
    assert enron.find("use_fpb") is enron.find("use_fpb_1985") is enron.find(1031)
