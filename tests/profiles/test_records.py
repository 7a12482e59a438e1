import struct
from dataclasses import replace
from datetime import date, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.inputs.errors import InputError
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.records import Codec

CLOCK = datetime(2024, 3, 6)
# The data bytes of replies: what follows the byte count, without the checksum.
HOUR = bytes.fromhex(
    "5A 04 00 10 00 00 0E 10 00 00 0D D4 42 A6 00 00 42 26 00 00 43 18 C0 00 42 89 00 00 44 00 10 00"
    "42 36 00 00 02 01 65 E7 25 60"
)
DAY = bytes.fromhex(
    "5A 40 D0 00 00 40 B0 00 00 42 A2 00 00 42 5C 00 00 42 89 00 00 40 90 00 00 40 60 00 00 42 A0 00 00"
    "41 40 00 00 42 36 00 00 40 20 00 00 3F C0 00 00 44 04 80 00 43 F9 00 00 44 00 10 00 00 08 00 00 01"
    "51 80 00 00 00 78 00 01 4F F0 44 F9 00 00 44 79 00 00 45 65 20 00 09 00 7B 00 64 00 07 00 15 65 E6 DF 10"
)
EVENT = bytes.fromhex("5A 3F C0 00 00 3F A0 00 00 00 3D 00 08 00 65 E7 27 25")
ENRON_HOUR = bytes.fromhex("426D333342A60000422600004318C00042890000440010004236000044B2B0F646EE7800")
ENRON_EVENT = bytes.fromhex("3FC000003FA0000048096F4046EE78001B9F0208")
HAWK_DAY = bytes.fromhex("46EEA000 47AFC800 426E0000 44001000 42890000 3FA00000 44790000 44F90000 42360000")
PUBLISHED_EVENT = bytes.fromhex("02 01 1B 5F 48 33 66 C0 47 EA F8 00 40 80 00 00 40 20 00 00")
PUBLISHED_RECORD = bytes.fromhex("47 EA F8 00 47 9C 40 00 43 C8 EE AD 44 00 43 6B 42 87 FF FF")

OWN_PROFILE = """
[dialect.hourly]
kind = "ring"
base = 701
layouts = ["flow"]
position_point = "pointer"

[dialect.events]
kind = "queue"
base = 32
layouts = ["event"]
"""
OWN_LAYOUTS = """layout,field,type,unit
flow,date,float
flow,time,float
flow,volume,float,MCF
flow,static_pressure,float,psia
flow,temperature,float,degF
event,type_mask,u16
event,register,u16
event,time,float
event,date,float
event,old,float
event,new,float
"""


def codec(profile, archive, meter_type="orifice", **changes):
    loaded = load_profile(str(profile))
    return Codec(loaded, archive, loaded.dialect.logs[archive].model_copy(update=changes), meter_type)


def own_profile(folder, profile=OWN_PROFILE, layouts=OWN_LAYOUTS):
    (folder / "profile.toml").write_text(profile)
    (folder / "points.csv").write_text("register,name,type\n7001,pointer,float\n")
    (folder / "records.csv").write_text(layouts)
    return folder


def test_totalflow_log_period_record():
    hourly = codec("totalflow-6400", "hourly")
    record = hourly.decode(HOUR, CLOCK)
    assert (record.local_time, hourly.sequence(HOUR), record.flag) == (datetime(2024, 3, 5, 14), 513, None)
    assert record.fields == {
        "differential_pressure": 45.5,
        "static_pressure": 512.25,
        "temperature": 68.5,
        "extension": 152.75,
        "volume": 41.5,
        "energy": 83.0,
        "flow_seconds": 3540,
        "period_seconds": 3600,
        "alarm_bits": 1 << 4 | 1 << 18,
        "alarms": ["low_charger", "temperature_low"],
        "verification": 0x5A,
    }


@pytest.mark.parametrize(
    ("profile", "bit_18"), [("totalflow-monthly", "flow_rate_low"), ("totalflow-pge", "temperature_low")]
)
def test_each_firmware_names_its_own_alarm_bits(profile, bit_18):
    assert codec(profile, "hourly").decode(HOUR).fields["alarms"] == ["low_charger", bit_18]


def test_totalflow_daily_record():
    daily = codec("totalflow-6400", "daily")
    record = daily.decode(DAY, CLOCK)
    assert (record.local_time, record.gas_day) == (datetime(2024, 3, 5, 9), date(2024, 3, 5))
    assert daily.sequence(DAY) == 21
    spreads = {
        "static_pressure": [512.25, 498, 530, 1.5, 2.5],
        "differential_pressure": [45.5, 12, 80, 3.5, 4.5],
        "temperature": [68.5, 55, 81, 5.5, 6.5],
    }
    endings = ("", "_min", "_max", "_percent_high", "_percent_low")
    assert record.fields == {
        **{name + end: each[n] for name, each in spreads.items() for n, end in enumerate(endings)},
        "event_sequence": 7,
        "first_log": 100,
        "last_log": 123,
        "contract_hour": 9,
        "extension": 3666.0,
        "volume": 996.0,
        "energy": 1992.0,
        "flow_seconds": 86000,
        "backflow_seconds": 120,
        "period_seconds": 86400,
        "alarm_bits": 1 << 11,
        "alarms": ["zero_flow"],
        "verification": 0x5A,
    }


def test_a_day_opened_before_the_contract_hour_belongs_to_the_day_before():
    memory = bytearray(DAY[::-1])
    struct.pack_into("<I", memory, 0, 0x65E6DF10 - 6 * 3600)
    struct.pack_into("<I", memory, 33, 6 * 3600)
    assert codec("totalflow-6400", "daily").decode(bytes(memory[::-1])).gas_day == date(2024, 3, 4)


def test_the_meters_type_picks_the_turbine_layouts():
    hour = codec("totalflow-6400", "hourly", "turbine").decode(HOUR).fields
    day = codec("totalflow-6400", "daily", "turbine").decode(DAY).fields
    assert (hour["pulse_count"], hour["uncorrected_volume"]) == (45.5, 152.75)
    assert (day["pulse_count_max"], day["uncorrected_volume"], day["temperature"]) == (80, 3666, 68.5)
    assert not {"differential_pressure", "extension"} & {*hour, *day}


def test_totalflow_event():
    events = codec("totalflow-6400", "events")
    event = events.decode(EVENT, CLOCK)
    assert (event.local_time, events.sequence(EVENT)) == (datetime(2024, 3, 5, 14, 7, 33), 8)
    assert [event.fields[name] for name in ("code", "old", "new")] == [61, 1.25, 1.5]
    assert "orifice" in event.fields["description"].lower()


@pytest.mark.parametrize(
    ("code", "in_memory", "narrow", "value"),
    [
        (5, b"\x09\x00\xaa\xbb", "low", 9),
        (5, b"\xaa\xbb\x09\x00", "high", 9),
        (11, b"\x07\xaa\xbb\xcc", "low", 7),
        (20, b"\x00\xaa\xbb\xcc", "low", False),
        (1, b"\x60\x25\xe7\x65", "low", 1709647200),
        (116, b"AB\x00\x00", "low", "AB"),
        (9999, b"\x01\x02\x03\x04", "low", "0x04030201"),
    ],
)
def test_an_events_values_are_typed_by_its_code(code, in_memory, narrow, value):
    raw = struct.pack("<IBHH4s4sB", 1709647653, 0, 8, code, in_memory, in_memory, 0)[::-1]
    fields = codec("totalflow-6400", "events", narrow_values=narrow).decode(raw).fields
    assert (fields["old"], fields["new"], type(fields["new"])) == (value, value, type(value))


def test_a_rollover_has_no_new_value():
    fields = codec("totalflow-6400", "events").decode(EVENT[:9] + b"\x00\x92" + EVENT[11:]).fields
    assert (fields["old"], "new" in fields) == (1.25, False)


def test_totalflow_enron_hourly_record():
    hourly = codec("totalflow-enron", "hourly")
    record = hourly.decode(ENRON_HOUR, CLOCK)
    assert record.local_time == datetime(2024, 3, 5, 14, 29, 53)
    turbine = {
        "static_pressure": 512.25,
        "temperature": 68.5,
        "uncorrected_volume": 152.75,
        "volume": 41.5,
        "energy": 83.0,
        "flow_seconds": 3570,
    }
    assert record.fields == turbine | {"differential_pressure": 45.5}
    assert hourly.decode(ENRON_HOUR[:24] + ENRON_HOUR[28:]).fields == turbine
    assert hourly.layout(ENRON_HOUR).by_name["static_pressure"].unit == "psig"


def test_totalflow_enron_event_is_named_from_the_event_table():
    event = codec("totalflow-enron", "events").decode(ENRON_EVENT, CLOCK)
    assert event.local_time == datetime(2024, 3, 5, 14, 7, 33)
    assert event.fields == {
        "type_mask": 520,
        "types": ["operator_change", "operator_entry"],
        "register": 7071,
        "description": "Orifice diameter",
        "old": 1.25,
        "new": 1.5,
    }


def test_hawk_daily_record_is_stamped_at_the_end_of_its_gas_day():
    daily = codec("hawk-enron", "daily")
    record = daily.decode(HAWK_DAY, CLOCK)
    assert (record.local_time, record.gas_day) == (datetime(2024, 3, 5, 9), date(2024, 3, 4))
    before_4v52 = {
        "flow_seconds": 3570,
        "static_pressure": 512.25,
        "temperature": 68.5,
        "uncorrected_volume": 1.25,
        "volume": 996.0,
        "energy": 1992.0,
    }
    assert record.fields == before_4v52 | {"differential_pressure": 45.5}
    assert daily.decode(HAWK_DAY[:32]).fields == before_4v52


def test_hawk_internal_event():
    raw = struct.pack(">HHffff", 0x8100, 0xF00E, 140733, 30544, 0, 1)
    event = codec("hawk-enron", "events").decode(raw, CLOCK)
    assert event.local_time == datetime(2024, 3, 5, 14, 7, 33)
    assert event.fields["description"] == "A sensor failed"
    assert event.fields["types"] == ["alarm", "sensor_failure", "alarm_set"]


def test_published_frames_through_a_users_own_profile(tmp_path):
    record = codec(own_profile(tmp_path), "hourly").decode(PUBLISHED_RECORD)
    assert record.local_time == datetime(2004, 12, 3, 8)
    assert record.fields == {"volume": 401.86465, "static_pressure": 513.0534, "temperature": 67.99999}
    event = codec(tmp_path, "events").decode(PUBLISHED_EVENT)
    assert event.local_time == datetime(2004, 12, 3, 18, 37, 7)
    assert [event.fields[name] for name in ("type_mask", "register", "old", "new")] == [0x201, 7007, 4.0, 2.5]


@pytest.mark.parametrize(
    ("wrong", "cure", "keeps_fields"),
    [
        ({"year_base": 2000}, "daily.year_base = 1980", True),
        ({"time_format": "hhmm.ss"}, 'daily.time_format = "hhmmss"', True),
        ({"order": "reversed"}, 'daily.order = "forward"', False),
    ],
)
def test_a_doubtful_stamp_names_the_setting_that_explains_it(wrong, cure, keeps_fields):
    record = codec("hawk-enron", "daily", **wrong).decode(HAWK_DAY, CLOCK)
    assert cure in record.flag
    assert bool(record.fields) == keeps_fields


@pytest.mark.parametrize(
    ("archive", "raw"), [("hourly", HOUR), ("daily", DAY), ("events", EVENT)], ids=["hour", "day", "event"]
)
def test_a_wrong_clock_is_told_from_a_wrong_order(archive, raw):
    right, backwards = (codec("totalflow-6400", archive, order=order) for order in ("reversed", "forward"))
    record = right.decode(raw, clock=backwards.local_time(raw))
    assert "check the meter's clock" in record.flag
    assert record.fields == right.decode(raw).fields
    assert 'order = "reversed"' in backwards.decode(raw, datetime(2030, 1, 1)).flag


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.binary(min_size=101, max_size=101))
def test_any_bytes_decode_to_finite_values(noise):
    for profile in map(load_profile, builtin_names()):
        for archive, log in profile.dialect.logs.items():
            for layout in Codec(profile, archive, log).layouts:
                reader = replace(Codec(profile, archive, log), meter_type=layout.meter)
                values = reader.decode(noise[: layout.size], CLOCK).fields.values()
                assert not {"nan", "inf", "-inf"} & {str(value) for value in values}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("flow,volume,float", "flow,volume,flaot", r"records.csv, line 4: .*did you mean 'float'"),
        ("flow,temperature", "flow,volume", "line 6: the name 'volume' is taken"),
        ("flow,date", "flow,day", "'flow' has no time stamp"),
        ("psia", "{pressure_units}", "the unit of static_pressure: no point 'pressure_units'"),
        ("event,register", "event,about", "dialect.events.layouts: 'event' does not say"),
        ('["flow"]', '["flwo"]', "dialect.hourly.layouts: .*did you mean 'flow'"),
        ('position_point = "pointer"', "", "dialect.hourly.position_point: a ring needs"),
        ('"ring"', '"sequence"', "has no sequence field"),
    ],
)
def test_mistakes_in_a_users_layouts_are_named(tmp_path, old, new, message):
    own_profile(tmp_path, OWN_PROFILE.replace(old, new), OWN_LAYOUTS.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_profile(str(tmp_path))
