"""The built-in tables, against facts taken from the manuals."""

import pytest

from gateway import register_map
from gateway.inputs.errors import InputError
from gateway.profiles.addressing import Addressing
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.points import Bank, Rate

COMMON = (
    "static_pressure",
    "differential_pressure",
    "temperature",
    "flow_rate",
    "volume_today",
    "volume_yesterday",
)


@pytest.mark.parametrize(
    ("profile", "registers"),
    [
        ("totalflow-6400", [7003, 7004, 7005, 7006, 7009, 7022]),
        ("totalflow-monthly", [7003, 7004, 7005, 7006, 7009, 7022]),
        ("totalflow-pge", [7003, 7004, 7005, 7006, 7009, 7022]),
        ("totalflow-enron", [7013, 7014, 7015, 7016, 7019, 7032]),
        ("hawk-enron", [7016, 7018, 7021, 7031, 7034, 7086]),
        ("hawk-standard", [110, 148, 118, 150, 152, 156]),
    ],
)
def test_one_quantity_has_one_name_in_every_profile(profile, registers):
    points = [load_profile(profile).points[name] for name in COMMON]
    assert [point.register for point in points] == registers
    assert all(point.rate is Rate.LIVE and point.unit for point in points)


@pytest.mark.parametrize("name", builtin_names())
def test_every_point_is_described_and_has_addresses_of_its_own(name):
    points = load_profile(name).points.values()
    assert all(point.description for point in points)
    taken = [(point.bank is Bank.BOOLEANS, at) for point in points for at in register_map.addresses(point)]
    assert len(taken) == len(set(taken))


def test_the_flaws_of_the_manuals_are_allowed_for():
    enron, hawk = load_profile("totalflow-enron"), load_profile("hawk-enron")
    assert 7080 in enron.by_register
    assert 7139 in enron.absent
    assert hawk.find(7200 + 19 * 40).name == f"well_20_{hawk.find(7200).name}"
    assert hawk.find(7240).rate is Rate.OFF
    assert load_profile("totalflow-monthly").find(7271).unit == "MCF"


def test_the_monthly_firmware_can_follow_its_printed_pair_addresses():
    dialect = load_profile("totalflow-monthly").dialect
    printed = dialect.model_copy(update={"unpaired_floats": tuple(range(7266, 7271))})
    assert Addressing(dialect, 1).address(Bank.FLOATS, 7271) == 7541
    assert Addressing(printed, 1).address(Bank.FLOATS, 7271) == 7531
    assert Addressing(printed, 0).address(Bank.FLOATS, 7271) == 7271
    assert not Addressing(printed, 1).reaches(Bank.FLOATS, 7266)


def folder_with(tmp_path, toml, points):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/profile.toml").write_text(toml)
    (tmp_path / "mine/points.csv").write_text(f"register,name,type,poll\n{points}\n")
    return tmp_path


def test_a_users_profile_can_extend_a_built_in_one(tmp_path):
    profile = load_profile(
        "mine", folder_with(tmp_path, 'extends = "totalflow-6400"', "7155,casing,float,live")
    )
    assert profile.find(7155).name == "casing"
    assert "analog_input_1" not in profile.points
    assert profile.find("static_pressure").register == 7003


@pytest.mark.parametrize(
    ("toml", "points", "message"),
    [
        ("", "7001,a,flaot,live", r"points.csv, line 2: unknown type 'flaot'; did you mean 'float'"),
        ("", "3001,a,float,live", r"line 2: a float belongs in 7001-7999"),
        ("", "7001,a,float,\n7002,a,float,", r"line 3: registers 7001 and 7002 are both named 'a'"),
        ("", "7001,a/b,float,", r"line 2: the name 'a/b' should be"),
        ('extends = "."', "7001,a,float,", "extends itself"),
        ("[dialect]\nadress_offset = 1", "7001,a,float,", "did you mean 'address_offset'"),
    ],
)
def test_a_mistake_in_a_profile_names_its_place_and_cure(tmp_path, toml, points, message):
    with pytest.raises(InputError, match=message):
        load_profile("mine", folder_with(tmp_path, toml, points))
