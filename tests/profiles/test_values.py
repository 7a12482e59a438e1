import struct
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.profiles import times, values
from gateway.profiles.loader import load_profile

CHICAGO = ZoneInfo("America/Chicago")


def f32(number):
    return struct.pack(">f", number)


def decoded(profile, name, raw, zone=UTC, now=0.0):
    return values.decode(load_profile(profile).find(name), raw, zone, now)


@pytest.mark.parametrize(
    ("profile", "name", "raw", "meaning"),
    [
        ("hawk-standard", "static_pressure", bytes.fromhex("42CE47AE"), 103.14),
        ("totalflow-6400", "meter_id", b"WELL 7  \0\0", "WELL 7"),
        ("hawk-enron", "location", "Pozo Ñ".encode("utf-16-be").ljust(64, b"\0"), "Pozo Ñ"),
        ("totalflow-6400", "flow_time_last_hour", f32(59.30), 3570),
        ("totalflow-6400", "clock", bytes.fromhex("65E72725"), "2024-03-05T14:07:33Z"),
        ("totalflow-enron", "clock_date", f32(30524), "2024-03-05"),
        ("hawk-enron", "clock_date", f32(30544), "2024-03-05"),
        ("hawk-enron", "clock_time", f32(90005), "09:00:05"),
        ("hawk-enron", "pressure_units", b"\0\0", "kPa"),
        ("totalflow-pge", "digital_output_1", b"\0", True),
        ("totalflow-6400", "digital_input_1", b"\1", True),
    ],
)
def test_what_a_reading_means(profile, name, raw, meaning):
    assert decoded(profile, name, raw) == meaning


@pytest.mark.parametrize(
    ("name", "number"),
    [("static_pressure", float("nan")), ("temperature", float("inf")), ("clock_date", 23144)],
)
def test_a_reading_that_means_nothing_is_an_error(name, number):
    with pytest.raises(ValueError, match=r"number|day"):
        decoded("hawk-enron", name, f32(number))


def test_a_totalflow_clock_follows_daylight_saving_and_a_hawks_does_not():
    noon_1_july_2024 = 1719835200
    assert decoded("totalflow-6400", "clock", noon_1_july_2024.to_bytes(4), CHICAGO) == "2024-07-01T17:00:00Z"
    since_1990 = (noon_1_july_2024 - 631152000).to_bytes(4)
    assert decoded("hawk-enron", "clock", since_1990, CHICAGO) == "2024-07-01T18:00:00Z"


@pytest.mark.parametrize(("now", "utc"), [(1730615400, "06:30"), (1730619000, "07:30")])
def test_a_clock_in_the_repeated_hour_takes_the_turn_that_is_now(now, utc):
    half_past_one = (1730597400).to_bytes(4)
    assert decoded("totalflow-6400", "clock", half_past_one, CHICAGO, now) == f"2024-11-03T{utc}:00Z"


def test_every_second_of_a_day_survives_hhmm_ss():
    for second in range(86400):
        hour, minute = divmod(second // 60, 60)
        (number,) = struct.unpack(">f", f32(100 * hour + minute + second % 60 / 100))
        assert times.digits(number, 2) == (hour, minute, second % 60)


@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_the_shortest_decimal_gives_back_the_same_bits(number):
    assert f32(values.shortest(number)) == f32(number)
