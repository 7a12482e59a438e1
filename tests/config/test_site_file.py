from datetime import timedelta

import pytest

from gateway import InputError, load_site
from gateway.profiles.points import Rate

SITE = """
site = "pad-17"
timezone = "America/Chicago"

[[line]]
name = "bus1"
port = "/dev/ttyUSB0"
#line

[[device]]
name = "well-1"
line = "bus1"
profile = "totalflow-6400"
address = 1
#device

[[modbus]]
listen = "127.0.0.1:5020"
#modbus
"""
SECOND = '[[device]]\nname = "well-2"\nline = "bus1"\nprofile = "totalflow-6400"\n'


def load(tmp_path, *changes):
    text = SITE
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "site.toml").write_text(text)
    return load_site(tmp_path / "site.toml")


def test_the_defaults_only_read(tmp_path):
    site = load(tmp_path)
    (device,) = site.devices
    assert (device.unit, device.poll, device.slow_poll, device.stale_after) == (1, 5, 300, 15)
    assert device.archives == ("hourly", "daily", "events")
    assert not device.writable
    assert not device.acknowledge_events
    assert not site.modbus[0].writes
    assert site.data_dir == tmp_path / "data"
    assert load(tmp_path, "#device", "poll = 1").devices[0].stale_after == 10


def test_listed_points_are_all_live(tmp_path):
    (device,) = load(tmp_path, "#device", 'points = ["contract_hour", "7001-7002", 7022]').devices
    assert {point.register: rate for point, rate in device.points.items()} == dict.fromkeys(
        [3009, 7001, 7002, 7022], Rate.LIVE
    )


def test_more_points_can_be_made_live_and_the_rest_stay(tmp_path):
    (device,) = load(tmp_path, "#device", 'live = ["digital_input_1"]').devices
    rates = {point.name: rate for point, rate in device.points.items()}
    assert [rates[name] for name in ("digital_input_1", "digital_input_2", "flow_rate")] == [
        "live",
        "slow",
        "live",
    ]


def test_values_are_taken_in_any_case(tmp_path):
    site = load(
        tmp_path,
        *("#line", 'format = "7e1"\nframing = "ASCII"', "#modbus", 'word_order = "cdab"\non_stale = "Hold"'),
        *(
            "America/Chicago",
            "america/chicago",
            "totalflow-6400",
            "Totalflow-6400",
            "#device",
            'timezone = "-06:00"',
        ),
    )
    assert (site.lines[0].format, site.lines[0].framing) == ("7E1", "ascii")
    assert (site.modbus[0].word_order, site.modbus[0].on_stale) == ("CDAB", "hold")
    assert site.devices[0].zone.utcoffset(None) == timedelta(hours=-6)
    assert load(tmp_path, "#modbus", "word_order = 2").modbus[0].word_order == "CDAB"


def test_a_device_overrides_its_profiles_dialect_key_by_key(tmp_path):
    (device,) = load(
        tmp_path, "#device", "dialect = { float_base = 8001, hourly = { several = false } }"
    ).devices
    assert (device.dialect.float_base, device.dialect.hourly.several, device.dialect.hourly.base) == (
        8001,
        False,
        11001,
    )
    assert device.profile.dialect.float_base == 7001


def test_meters_of_different_radio_groups_share_an_address(tmp_path):
    site = load(tmp_path, "#device", f"radio_group = 1\n{SECOND}address = 1\nunit = 2\nradio_group = 2")
    assert [device.address for device in site.devices] == [1, 1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (("#device", "pol = 5"), ["device['well-1'].pol", "unknown key", "did you mean 'poll'"]),
        (("[[modbus]]", "[[modbas]]"), ["modbas", "did you mean 'modbus'"]),
        (("totalflow-6400", "totalflow-640"), [".profile", "did you mean 'totalflow-6400'"]),
        (("#device", 'points = ["static_presure"]'), [".points", "did you mean 'static_pressure'"]),
        (("#device", "points = [7999]"), [".points", "the nearest is 7198"]),
        (("#device", 'points = "none.csv"'), [".points", "none.csv", "cannot read"]),
        (("America/Chicago", "America/Chicgo"), ["timezone", "did you mean 'America/Chicago'"]),
        (("America/Chicago", "../../etc/passwd"), ["timezone", "unknown time zone"]),
        (('timezone = "America/Chicago"', ""), ["timezone", "required"]),
        (("#device", f"{SECOND}address = 2\nunit = 1"), ["device['well-2'].unit", "'well-1'", "unit = 2"]),
        (("#device", f"{SECOND}address = 1\nunit = 2"), ["device['well-2'].address", "radio groups"]),
        (
            ("#line", 'framing = "ascii"', "totalflow-6400", "hawk-enron"),
            ["framing", '"ascii"', 'only "rtu"'],
        ),
        (("well-1", "well/1"), [".name", "MQTT topic", "did you mean 'well-1'"]),
        (("pad-17", "pad#"), ["site", "MQTT topic"]),
        (('line = "bus1"', 'line = "bus"'), [".line", "did you mean 'bus1'"]),
        (("#line", 'format = "7E1"'), ["format", "RTU needs 8 data bits"]),
        (("#device", "rp16 = 3"), [".rp16", "0, 1, 2, 64, 65, 66"]),
        (("#device", "rp16 = 1", "totalflow-6400", "hawk-enron"), [".rp16", "no such setting"]),
        (
            ("#device", 'archives = ["daily"]', "totalflow-6400", "hawk-standard"),
            [".archives", "no daily log"],
        ),
        (("#device", 'writable = ["static_pressure"]'), [".writable", "read-only"]),
        (("#device", "address_offset = 1"), ["address_offset", "[device.dialect]"]),
        (("#device", "poll = nan"), [".poll", "finite"]),
        (("address = 1", "address = 248"), [".address", "247"]),
        (("address = 1", "address = true"), [".address", "number"]),
        (("#modbus", "writes = true"), ["modbus[1]", "allow"]),
        (("#modbus", 'allow = ["10.0.0"]'), ["modbus[1].allow", "10.0.0.0/24"]),
        (("#modbus", '[[modbus]]\nlisten = "0.0.0.0:5020"'), ["modbus[2].listen", "another port"]),
        (("[[line]]", "[line]"), ["line", "[[line]]"]),
        (("#line", "timeout = 1,5"), ["line 8", "1.5"]),
        (("#device", f"radio_group = 1\n{SECOND}address = 2\nrp16 = 64"), ["radio_group", "would write"]),
    ],
)
def test_a_mistake_is_told_with_the_file_the_key_and_the_cure(tmp_path, changes, words):
    with pytest.raises(InputError) as raised:
        load(tmp_path, *changes)
    for word in [f"{tmp_path / 'site.toml'}: ", *words]:
        assert word in str(raised.value)
