"""`alarms.csv`, in the built-in profiles and in a user's."""

import pytest

from gateway.inputs.errors import InputError
from gateway.profiles.loader import load_profile

HEADER = "name,point,mask,kind,taints\n"


def own(folder, alarms=None, points=None):
    (folder / "profile.toml").write_text('extends = "totalflow-6400"')
    for name, text in (("alarms.csv", alarms), ("points.csv", points)):
        if text:
            (folder / name).write_text(text)
    return load_profile(str(folder))


@pytest.mark.parametrize("name", ["totalflow-6400", "totalflow-monthly", "totalflow-pge"])
def test_the_live_bits_are_named_as_those_of_a_record(name):
    profile = load_profile(name)
    live = {alarm.mask: alarm.name for alarm in profile.alarms if alarm.source.register == 5016}
    assert live == {label.mask: label.name for label in profile.labels["alarms"]}


def test_a_row_replaces_or_removes_an_inherited_one(tmp_path):
    rows = "shut_in,alarms_last_calc,0x800,fault,\nx,alarms_last_calc,16,none,\ndoor,digital_input_2,,,\n"
    faults = {alarm.name for alarm in own(tmp_path, HEADER + rows).alarms if alarm.fault}
    assert faults >= {"shut_in", "door", "static_pressure_error"}
    assert "low_charger" not in faults


def test_inherited_alarms_follow_a_renamed_point_and_go_with_a_removed_one(tmp_path):
    profile = own(tmp_path, points="register,name,type\n7003,line_pressure,float\n")
    error = next(alarm for alarm in profile.alarms if alarm.name == "static_pressure_error")
    assert profile.points["line_pressure"] in error.taints
    assert own(tmp_path, points="register,name,type\n5016,,none\n").alarms == ()


@pytest.mark.parametrize(
    ("row", "told"),
    [
        ("a,alarms_last_cal,1,,", "did you mean 'alarms_last_calc'"),
        ("a,alarms_last_calc,0,,", "bit 4 is 0x10"),
        ("a,contract_hour,0x10000,,", "to 0xffff"),
        ("a,meter_id,1,,", "cannot hold an alarm"),
        ("a,contract_hour,1,falt,", "did you mean 'fault'"),
        ("a,contract_hour,1,state,temperature", "a state taints nothing"),
        ("a,contract_hour,1,,temprature", "did you mean 'temperature'"),
        ("a b,contract_hour,1,,", "letters, digits"),
        ("a,contract_hour,1,,\nb,contract_hour,1,,", "an earlier row"),
    ],
)
def test_a_bad_row_is_named_with_its_cure(tmp_path, row, told):
    with pytest.raises(InputError, match=rf"alarms\.csv.*{told}"):
        own(tmp_path, f"{HEADER}{row}\n")
