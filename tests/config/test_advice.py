"""What a mistaken or doubtful site file is told."""

import re

import pytest

from gateway import InputError
from gateway.config.models import SiteFile
from gateway.config.warnings import site_warnings
from gateway.inputs.errors import _tables, suggest, validate
from tests.config.test_site_file import SECOND, load

ZONE, PORT = "America/Chicago", "/dev/ttyUSB0"
TOP, MQTT = "[[line]]", '[mqtt]\nurl = "mqtt://broker"\n'


def refusal(tmp_path, *changes):
    with pytest.raises(InputError) as raised:
        load(tmp_path, *changes)
    return str(raised.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("CST", "America/Chicago"),
        ("cdt", "America/Chicago"),
        ("Central Standard Time", "America/Chicago"),
        ("(UTC-06:00) Central Time (US & Canada)", "America/Chicago"),
        ("America/Houston", "America/Chicago"),
        ("Mountain Daylight Time", "America/Denver"),
        ("US Mountain Standard Time", "America/Phoenix"),
        ("Canada Central Standard Time", "America/Regina"),
        ("AUS Central Standard Time", "Australia/Darwin"),
        ("W. Europe Standard Time", "Europe/Berlin"),
        ("Calgary", "America/Edmonton"),
        ("New York", "America/New_York"),
        ("Denver", "America/Denver"),
        ("America/Gotham", None),
        ("XST", None),
        ("local", None),
    ],
)
def test_a_zone_by_the_fields_own_name(tmp_path, typed, meant):
    assert re.findall("did you mean '(.*?)'", refusal(tmp_path, ZONE, typed)) == [meant] * bool(meant)


@pytest.mark.parametrize(
    ("where", "typed", "words"),
    [
        ("#line", 'parity = "E"', "did you mean 'format'? It holds data bits, parity"),
        ("#line", "stopBits = 1", "did you mean 'format'"),
        ("#line", "baud_rate = 9600", "did you mean 'baud'"),
        ("#line", 'host = "10.0.0.9"', "socket://"),
        ("#line", "slave_id = 1", "it is called 'address', and belongs under [[device]]"),
        ("#device", "slave_id = 1", "did you mean 'address'"),
        ("#device", "scan_rate = 1", "did you mean 'poll'"),
        ("#device", "baud = 9600", "it belongs under [[line]]"),
        ("#device", 'colour = "red"', "the keys here are: name, line"),
        ("#modbus", "port = 502", "did you mean 'listen'"),
        ("#modbus", 'data_dir = "x"', "at the top of the file"),
        ("#modbus", 'word_order = "little-endian"', "did you mean 'DCBA'"),
        ("#modbus", f'{MQTT}topic = "a"', "did you mean 'prefix'"),
        ("#device", 'points = ["dp"]', "did you mean 'differential_pressure'"),
        ("#device", "unit = 01", "line 15 ('unit = 01'): a number has no leading zero; write unit = 1"),
        ("#device", "poll = 5s", "poll = 5"),
        ("#device", "poll = 2 min", "poll = 120"),
        ("#device", 'poll = "500ms"', "poll = 0.5"),
        ("#device", "poll = .5", "as in 0.5"),
        ("#device", "poll: 5", "in place of the colon"),
        ("#device", "poll =", "the value is missing"),
        ("#device", "poll = 5 ; seconds", "begin a comment with #"),
        ("#device", "slow poll = 5", "no spaces"),
        ("#device", "address = 2", "stands twice"),
        ("#device", "keep_clock = yes", "true or false"),
        ("#device", 'meter_id = "A', "never closed"),
        ("#device", "meter_id = 1234", "text in quotes"),
        ("#device", "points = [7001-7009]", "ranges in quotes"),
        ("#device", 'points = "all"', "remove the key to poll them all"),
        ("#device", "unit = 300", "use 0 to 255, not 300"),
        ("#device", "poll_groups = [5]", "use 1 to 4, not 5"),
        ("#line", "timeout = 1000", "more than 0 and at most 120"),
        ("#line", "format = 8N1", 'format = "8N1"'),
        ("#line", "baud = 9,600", "without commas"),
        ("#line", "baud = 9600.5", "a whole number"),
        ("#device", f"{SECOND}address = 2\n" * 256, "257 entries are more than the limit of 256"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_gets_its_own_cure(tmp_path, where, typed, words):
    assert words in refusal(tmp_path, where, typed)


@pytest.mark.parametrize("line", ["password = hunter2", 'password = "hunter2', "url = mqtt://a:hunter2@b"])
def test_a_broken_line_does_not_show_its_password(tmp_path, line):
    assert "hunter2" not in refusal(tmp_path, "#modbus", f"[mqtt]\n{line}")


def test_nothing_far_off_is_suggested():
    names = [f"{gas}_pressure" for gas in ("static", "differential", "base")] + list("abcdefghijk")
    for word in ("casing_pressure", "parity", "es", ""):
        assert "did you mean" not in suggest(word, names)


def test_no_key_answers_in_a_librarys_words():
    wrong = (True, -1, 10**12, 0.5, float("inf"), "", "x", "x" * 300, [], [[]], ["x"], {}, {"x": 1})
    for _, table in _tables(SiteFile):
        for key in table.model_fields:
            for value in wrong:
                with pytest.raises(InputError) as raised:
                    validate(table, {key: value, "?": 0}, "")
                raw = r"a valid|unable to|Input|[Tt]uple|instance|validation|or equal|<class|another kind"
                assert not re.search(raw, str(raised.value)), (key, value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ((PORT, "COM3"), "from Windows"),
        ((PORT, "127.0.0.1:4001"), '"socket://127.0.0.1:4001"'),
        ((PORT, "10.0.0.9"), '"socket://10.0.0.9:4001"'),
        ((PORT, "ttyUSB0"), '"/dev/ttyUSB0"'),
        ((PORT, "/dev/ttyusb0"), '"/dev/ttyUSB0"'),
        ((PORT, "/dev"), "a folder"),
        ((PORT, "socket://10.0.0.9:502"), 'framing = "tcp"'),
        ((PORT, "socket://10.0.0.300:4001"), "not an IP address"),
        (("#line", "baud = 96000"), "did you mean 9600?"),
        (("#line", "baud = 19600"), "did you mean 19200?"),
        (("#line", "timeout = 100"), "for 100 ms write 0.1"),
        (("#line", "rts_lead = 10"), "for 10 ms write 0.01"),
        (("#line", "duty_cycle = 2"), "radio_group"),
        (("#line", '[[line]]\nname = "b"\nport = "/dev/ttyS1"'), "line b: no device"),
        ((TOP, f'data_dir = "~/data"\n{TOP}'), "not expanded"),
        ((TOP, f'data_dir = "$HOME/data"\n{TOP}'), "not expanded"),
        ((TOP, f"data_dir = 'C:\\data'\n{TOP}"), "Windows path"),
        ((TOP, f'data_dir = "D:/data"\n{TOP}'), "Windows path"),
        ((TOP, f'data_dir = "site.toml"\n{TOP}'), "a file stands in the way"),
        ((TOP, f'data_dir = "/dev/shm/wellgate"\n{TOP}'), "emptied at each boot"),
        ((TOP, f"max_store_mb = 1\n{TOP}"), "few records"),
        ((TOP, f"keep_days = 7\n{TOP}"), "before month end"),
        ((TOP, f"keep_days = 90\n{TOP}", "#modbus", MQTT), "does nothing"),
        ((ZONE, "MST"), "America/Denver"),
        ((ZONE, "Etc/GMT-6"), "means +06:00"),
        (("#device", "poll = 5000"), "for 5000 ms write 5"),
        (("#device", "unit = 0"), "broadcast"),
        (("#device", "acknowledge_events = true"), "need no acknowledgement"),
        (("#device", "keep_clock = true", "totalflow-6400", "hawk-standard"), "cannot be set"),
        (("#device", "deadbands = { flow_rate = 1 }"), "without [mqtt]"),
        (("#device", "points = [7003]\ndeadbands = { flow_rate = 1 }", "#modbus", MQTT), "not polled"),
        (("#device", "points = []\narchives = []"), "serves nothing"),
        (("#device", "integer_group.points = [{ point = 7003, scale = 0 }]"), "always reads 0"),
        (("#device", f'meter_id = "A"\n{SECOND}address = 2\nmeter_id = "A"'), "swap"),
        (("#modbus", 'allow = ["10.0.0.5"]'), 'listen = "0.0.0.0:5020"'),
        (("#modbus", 'allow = ["0.0.0.0"]'), "nobody"),
        (("#modbus", 'allow = ["10.0.0.0"]', "127.0.0.1", "0.0.0.0"), "10.0.0.0/24"),
        (("#modbus", 'allow = ["127.0.0.1"]\nwrites = true'), "no device has writable"),
        (("#modbus", 'allow = ["0.0.0.0/0"]\nwrites = true', "#device", "writable = 3009"), "anyone write"),
        (("#modbus", 'allow = "10.0.0.5/24"', "127.0.0.1", "0.0.0.0"), 'for one client write "10.0.0.5"'),
        (("#modbus", '[mqtt]\nurl = "ssl://broker:8884"'), "ssl:// connects without TLS"),
        (("#modbus", '[mqtt]\nurl = "mqtt://broker:8883"'), "mqtts://"),
        (("#modbus", f'{MQTT}username = "a"\npassword = "$MQTT_PASSWORD"'), '"${NAME}"'),
        (("#modbus", f"{MQTT}interval = 60000"), "for 60000 ms write 60"),
        (("#modbus", '[[host]]\nname = "scada"\nport = "COM4"'), "host scada: port 'COM4'"),
        (("#modbus", '[[host]]\nname = "scada"\nlisten = 4001\nreply_within = 500'), "write 0.5"),
    ],
)
def test_a_doubtful_setting_loads_with_one_warning(tmp_path, changes, words):
    (warning,) = site_warnings(load(tmp_path, *changes))
    assert words in warning


def test_a_sound_site_has_no_warning(tmp_path):
    assert site_warnings(load(tmp_path, "#modbus", MQTT, "#device", "poll = 3600")) == []


@pytest.mark.parametrize("name", ["Points.csv", "points.csv.txt", "points.xlsx", "point.csv", "LABELS.CSV"])
def test_a_profiles_table_under_another_name(tmp_path, name):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/profile.toml").write_text('extends = "totalflow-6400"')
    (tmp_path / "mine/notes.txt").touch()
    (tmp_path / "mine" / name).touch()
    (warning,) = site_warnings(load(tmp_path, "totalflow-6400", "mine"))
    assert f"{name!r} is ignored" in warning


def test_a_point_list_under_another_name(tmp_path):
    (tmp_path / "list.csv.txt").touch()
    assert "the folder has 'list.csv.txt'" in refusal(tmp_path, "#device", 'points = "list.csv"')
