import math
import struct
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.inputs.errors import InputError
from gateway.profiles.loader import builtin_names
from gateway.profiles.values import decode
from gateway.simulator import Quirks, SimulatedMeter
from gateway.wire.framing import Framing
from tests.simulator.asking import (
    START,
    as_floats,
    floats,
    meter_at,
    read,
    words,
    write,
    write_bit,
    write_one,
)

CHICAGO = ZoneInfo("America/Chicago")
JULY = datetime(2024, 7, 4, 17, 30, 5, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("rp16", "asked", "answered"),
    [
        (0, "03 1B5B 0002", "03 08 44001333 4236AE14"),
        (1, "03 1B5D 0004", "03 08 44001333 4236AE14"),
        (2, "03 1B5D 0004", "03 08 13334400 AE144236"),
        (64, "03 1B5A 0002", "03 08 44001333 4236AE14"),
        (65, "03 1B5C 0004", "03 08 44001333 4236AE14"),
        (66, "03 1B5C 0004", "03 08 13334400 AE144236"),
        (1, "03 1B5E 0002", "03 04 1333 4236"),
    ],
)
def test_pressures_in_each_rp16_mode(rp16, asked, answered):
    meter = SimulatedMeter("totalflow-6400", rp16=rp16)
    meter.set("static_pressure", 512.3)
    meter.set(7004, 45.67)
    assert meter.answer(bytes.fromhex(asked)) == bytes.fromhex(answered)


def test_hawk_registers_are_one_lower_on_the_wire():
    enron, standard = SimulatedMeter("hawk-enron"), SimulatedMeter("hawk-standard")
    assert enron.answer(bytes.fromhex("03 1B58 0001")) == bytes.fromhex("03 04 460CA000")
    enron.set("location", "Côte")
    assert read(enron, 3027, 5) == bytes.fromhex("0043 00F4 0074 0065 0000")
    standard.set("clock", 0x42CE47AE)
    assert standard.answer(bytes.fromhex("04 0063 0002")) == bytes.fromhex("04 04 47AE42CE")


@pytest.mark.parametrize("turbine", [False, True])
@pytest.mark.parametrize("profile", builtin_names())
def test_every_point_has_a_meaning_and_the_identity_holds(profile, turbine):
    meter, _ = meter_at(profile, turbine=turbine)
    offset, function = meter.profile.dialect.address_offset, meter.profile.dialect.read_function
    for point in meter.profile.points.values():
        if point.register and point.readable:
            raw = read(meter, point.register + offset, point.span, 1 if point.type == "bool" else function)
            assert len(raw) == point.size, point.name
            if profile == "hawk-standard" and point.type.wide:
                raw = raw[2:] + raw[:2]
            assert not str(decode(point, raw, UTC, START)).startswith("unknown"), point.name
    for check in meter.profile.identity.checks:
        value = meter.get(check.point)
        assert value.isprintable() if isinstance(value, str) else check.min <= value <= check.max


@pytest.mark.parametrize(
    ("profile", "asked", "code"),
    [
        ("totalflow-6400", "04 1B59 0001", 1),
        ("totalflow-6400", "07", 1),
        ("totalflow-6400", "2B 0E 01 00", 1),
        ("totalflow-6400", "03 1B58 0001", 2),
        ("totalflow-6400", "03 1C1E 0002", 2),
        ("totalflow-6400", "01 0400 0002", 2),
        ("totalflow-6400", "03 1B59 003F", 3),
        ("totalflow-6400", "03 1B59 0000", 3),
        ("totalflow-6400", "06 1B5B 44000000", 2),
        ("totalflow-6400", "06 1B95 3FC0", 3),
        ("totalflow-6400", "05 03E9 1234", 3),
        ("totalflow-enron", "03 1BE2 0002", 2),
        ("totalflow-enron", "03 1B59 001F", 3),
        ("hawk-enron", "03 1B58 0033", 3),
        ("hawk-enron", "01 03E8 0001", 1),
        ("hawk-enron", "06 1C1F 3F000000", 1),
        ("hawk-standard", "03 0063 0002", 1),
        ("hawk-standard", "04 0062 0002", 2),
        ("hawk-standard", "10 0063 0001 02 0000", 1),
    ],
)
def test_exceptions(profile, asked, code):
    pdu = bytes.fromhex(asked)
    assert SimulatedMeter(profile).answer(pdu) == bytes([pdu[0] + 128, code])


def test_limits_of_a_firmware():
    meter = SimulatedMeter("totalflow-6400", rp16=1, quirks=Quirks(exception_127=True))
    assert len(read(meter, 7001, 124)) == 248
    meter.framing = Framing.ASCII
    assert meter.answer(bytes.fromhex("03 1B59 003E")) == b"\x82\x03"
    meter = SimulatedMeter("totalflow-6400", rp16=1)
    meter.refused, meter.max_bytes = {7004}, 16
    assert [read(meter, 7005, 4), read(meter, 7009, 10), len(read(meter, 7009, 8))] == [2, 3, 16]
    meter.online = False
    assert meter.answer(bytes.fromhex("03 1B59 0002")) is None


def test_writes_take_each_width_and_are_listed():
    meter = SimulatedMeter("totalflow-6400")
    assert write_one(meter, 7061, floats(1.5)) is None
    assert write(meter, 3032, 2, b"AB12") is None
    assert write_bit(meter, 1017) is None
    assert write(meter, 7067, 2, floats(1, 2)) == 2
    assert read(meter, 1015, 4, function=1) == b"\x07"
    assert (meter.get("orifice_diameter"), meter.get("meter_id")[:4], meter.get(7067)) == (1.5, "AB12", 0)
    assert [(each.function, each.address, each.refused) for each in meter.writes] == [
        (6, 7061, False),
        (16, 3032, False),
        (5, 1017, False),
        (16, 7067, True),
    ]
    assert meter.writes[0].points == {"orifice_diameter": 1.5}


def test_a_pair_is_written_whole():
    meter = SimulatedMeter("totalflow-6400", rp16=2)
    assert write_one(meter, 7121, words(1)) == 2
    assert write(meter, 7122, 2, words(1, 2)) == 2
    assert write(meter, 7121, 2, bytes.fromhex("0000 3FC0")) is None
    assert meter.get("orifice_diameter") == 1.5


def test_a_pin_lasts_until_it_is_written_or_let_go():
    meter = SimulatedMeter("totalflow-6400")
    meter.set("temperature", math.nan)
    meter.set("orifice_diameter", 2)
    assert math.isnan(meter.get("temperature"))
    meter.set("temperature", None)
    write_one(meter, 7061, floats(1.5))
    assert 50 < meter.get("temperature") < 90
    assert meter.get("orifice_diameter") == 1.5


def test_what_it_remembers_is_bounded():
    meter = SimulatedMeter("totalflow-enron", keep_requests=True)
    for _ in range(25_000):
        assert meter.answer(b"\x07") == b"\x07\x20"
    assert 10_000 <= len(meter.requests) <= 11_000


def test_totals_are_the_integral_of_the_rate():
    meter, clock = meter_at("totalflow-6400")
    before, flowed = meter.get("volume_today"), 0
    for _ in range(600):
        clock.now += 1
        flowed += meter.get("flow_rate") / 3600
    assert meter.get("volume_today") - before == pytest.approx(flowed, rel=1e-4)
    extension = math.sqrt(meter.get("static_pressure") * meter.get("differential_pressure"))
    assert meter.get("flow_rate") == pytest.approx(meter.get("c_prime_last_calc") * extension / 1000)
    assert meter.get("energy_rate") == pytest.approx(
        meter.get("flow_rate") * meter.get("heating_value") / 1000
    )


def test_a_hawk_follows_its_unit_registers():
    meter, _ = meter_at("hawk-enron")
    psia, fahrenheit, mcf = map(meter.get, ("static_pressure", "temperature", "flow_rate"))
    for name, value in {
        "pressure_units": 0,
        "pressure_mode": 1,
        "temperature_units": 0,
        "volume_units": 0,
    }.items():
        meter.set(name, value)
    assert meter.get("static_pressure") == pytest.approx((psia - 14.4) * 6.89476, rel=1e-5)
    assert meter.get("temperature") == pytest.approx((fahrenheit - 32) * 5 / 9, rel=1e-5)
    assert meter.get("flow_rate") == pytest.approx(mcf / 35.3147, rel=1e-5)


def test_each_dialect_shows_its_clock_its_own_way():
    totalflow, _ = meter_at("totalflow-enron", JULY, zone=CHICAGO)
    hawk, _ = meter_at("hawk-enron", JULY, zone=CHICAGO)
    assert read(totalflow, 5001) == struct.pack(">I", int(JULY) - 5 * 3600)
    assert as_floats(read(totalflow, 7004, 2)) == (70424, 123005)
    assert read(hawk, 5000) == struct.pack(">I", int(JULY) - 6 * 3600 - 631152000)
    assert as_floats(read(hawk, 7003, 2)) == (70444, 123005)


def test_setting_a_totalflow_clock():
    meter, clock = meter_at("totalflow-enron", JULY, zone=CHICAGO)
    assert write_one(meter, 5001, struct.pack(">I", int(JULY) - 7 * 3600)) is None
    clock.now += 5
    assert meter.time == JULY - 7200 + 5
    assert write(meter, 7004, 2, floats(70524, 123005)) is None
    assert meter.time == JULY + 86400
    assert write(meter, 7004, 2, floats(23124, 0)) == 3


def test_a_hawk_goes_back_a_quarter_of_an_hour_at_most():
    meter, clock = meter_at("hawk-enron", JULY, zone=CHICAGO)
    assert write(meter, 7003, 2, floats(70444, 121504)) == 3
    assert write(meter, 7003, 2, floats(70444, 121505)) is None
    assert write(meter, 7003, 1, floats(70544)) is None
    assert meter.time == JULY - 900
    assert write(meter, 7004, 1, floats(123005)) is None
    assert meter.time == JULY + 86400
    write(meter, 7003, 1, floats(70644))
    clock.now += 61
    write(meter, 7004, 1, floats(130000))
    assert meter.get("clock_date") == 70544


@pytest.mark.parametrize(("methane", "flag"), [(0.92, 0), (0.5, -1)])
def test_a_hawk_takes_a_composition_a_minute_later(methane, flag):
    meter, clock = meter_at("hawk-enron")
    write(meter, 7239, 1, floats(methane))
    clock.now += 59
    assert (meter.get("well_2_gas_update_flag"), meter.get("gas_update_flag")) == (1, 0)
    clock.now += 1
    assert meter.get("well_2_gas_update_flag") == flag
    assert [event[2:4] for event in meter.logged("events")] == [words(7240), words(61447)][: 1 - flag]


def test_a_profile_of_the_users_own(tmp_path):
    (tmp_path / "profile.toml").write_text("[dialect]\nwrite_functions = [6]\n")
    (tmp_path / "points.csv").write_text(
        "register,name,type,access,unit\n3001,location,u16,rw,\n7001,static_pressure,float,r,kPaa\n"
    )
    meter = SimulatedMeter(str(tmp_path))
    assert 2700 < as_floats(read(meter, 7001))[0] < 4200
    assert write_one(meter, 3001, words(7)) is None
    assert read(meter, 3001) == words(7)


def test_an_rp16_that_the_model_lacks_is_refused():
    with pytest.raises(InputError, match="hawk-enron has no rp16"):
        SimulatedMeter("hawk-enron", rp16=1)


ADDRESSES = [
    32,
    100,
    200,
    300,
    700,
    1001,
    1022,
    3001,
    3009,
    3021,
    3195,
    5000,
    7003,
    7024,
    7335,
    8000,
    10001,
    15001,
]


@st.composite
def odd_requests(draw):
    function = draw(st.sampled_from([1, 3, 4, 5, 6, 7, 16]))
    address = draw(st.sampled_from(ADDRESSES)) + draw(st.integers(0, 7))
    value = draw(st.floats(width=32).map(floats) | st.binary(min_size=2, max_size=6))
    tails = [value, words(1), words(1) + bytes([len(value)]) + value, b"\xff\0", b""]
    return struct.pack(">BH", function, address) + draw(st.sampled_from(tails))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.sampled_from(builtin_names()), st.lists(odd_requests(), min_size=20, max_size=40))
def test_any_request_gets_a_reply_or_an_exception(profile, requests):
    meter, clock = meter_at(profile, zone=CHICAGO)
    for pdu in requests:
        clock.now += 1000
        assert meter.answer(pdu)[0] & 0x7F == pdu[0]
