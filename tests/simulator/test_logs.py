import struct
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.profiles.loader import load_profile
from gateway.simulator import Quirks, records
from gateway.simulator.records import Day, Flow, Spread
from tests.simulator.asking import START, as_floats, floats, meter_at, read, words, write_bit, write_one

TOTALFLOW = load_profile("totalflow-6400").dialect
FLOW = Flow(datetime(2024, 3, 5, 14), 512.25, 45.5, 68.5, 41.5, 83, 3540, 3600, 152.75, alarms=0x40010)
HOURLY = "<IH6fII3sB"


def hourly(record):
    names = "time sequence primary pressure temperature extension volume energy flow period alarms check"
    return dict(zip(names.split(), struct.unpack(HOURLY, record[::-1]), strict=True))


def test_totalflow_hour_to_the_byte():
    assert records.join(records.totalflow_hour(FLOW, 513, turbine=False), TOTALFLOW.hourly) == bytes.fromhex(
        "5A 040010 00000E10 00000DD4 42A60000 42260000 4318C000 42890000 44001000 42360000 0201 65E72560"
    )


def test_totalflow_day_to_the_byte():
    flow = Flow(datetime(2024, 3, 5, 9), 512.25, 45.5, 68.5, 996, 1992, 86000, 86400, 3666, alarms=0x800)
    spreads = Spread(498, 530, 1.5, 2.5), Spread(12, 80, 3.5, 4.5), Spread(55, 81, 5.5, 6.5)
    fields = records.totalflow_day(flow, Day(7, 100, 123, 9, *spreads, 120), 21, turbine=False)
    assert records.join(fields, TOTALFLOW.daily) == bytes.fromhex(
        "5A 40D00000 40B00000 42A20000 425C0000 42890000 40900000 40600000 42A00000 41400000 42360000"
        "40200000 3FC00000 44048000 43F90000 44001000 000800 00015180 00000078 00014FF0 44F90000 44790000"
        "45652000 09 007B 0064 0007 0015 65E6DF10"
    )


def test_enron_records_to_the_byte():
    flow = replace(FLOW, stamp=datetime(2024, 3, 5, 14, 29, 53), flow_seconds=3570, uncorrected_volume=152.75)
    log = load_profile("totalflow-enron").dialect.hourly
    assert records.join(records.enron_flow(flow, log, turbine=False), log) == bytes.fromhex(
        "426D3333 42A60000 42260000 4318C000 42890000 44001000 42360000 44B2B0F6 46EE7800"
    )
    flow = replace(flow, stamp=datetime(2024, 3, 5, 9), uncorrected_volume=1.25, volume=996, energy=1992)
    log = load_profile("hawk-enron").dialect.daily
    assert records.join(records.hawk_flow(flow, log, short=False), log) == bytes.fromhex(
        "46EEA000 47AFC800 426E0000 44001000 42890000 3FA00000 44790000 44F90000 42360000"
    )


@pytest.mark.parametrize(
    ("profile", "register", "log", "event"),
    [
        ("totalflow-6400", 7061, 12001, "5A 3FC00000 3FA00000 003D 0008 00 65E72725"),
        ("totalflow-enron", 7070, 32, "3FC00000 3FA00000 48096F40 46EE7800 1B9F 0208"),
    ],
)
def test_a_written_setting_logs_its_event(profile, register, log, event):
    meter, _ = meter_at(profile, quirks=Quirks(first_sequence=8))
    write_one(meter, register, floats(1.5))
    assert read(meter, log) == bytes.fromhex(event)


def test_a_forward_event_as_published():
    meter, _ = meter_at("hawk-enron", datetime(2004, 12, 3, 18, 37, 7, tzinfo=UTC).timestamp())
    meter.log_event(7007, 4, 2.5, flags=0x0201)
    assert read(meter, 32) == bytes.fromhex("0201 1B5F 483366C0 47EB0200 40800000 40200000")
    other, _ = meter_at("hawk-enron", meter.time, dialect={"events": {"year_base": 2000}})
    other.log_event(7007, 4, 2.5, flags=0x0201)
    assert read(other, 32) == bytes.fromhex("0201 1B5F 483366C0 47EAF800 40800000 40200000")


@pytest.mark.parametrize(("narrow", "values"), [("low", "00000007 00000009"), ("high", "00070000 00090000")])
def test_a_narrow_event_value(narrow, values):
    meter, _ = meter_at("totalflow-6400", dialect={"events": {"narrow_values": narrow}})
    write_one(meter, 3009, words(7))
    assert read(meter, 12001)[1:11] == bytes.fromhex(values + "0005")


@pytest.mark.parametrize("turbine", [False, True])
def test_a_day_is_the_sum_of_its_hours_and_agrees_with_the_registers(turbine):
    meter, _ = meter_at("totalflow-6400", history=60, turbine=turbine)
    _, _, _, first, last, _, raw, volume = struct.unpack_from("<IHHHHBff", read(meter, 10001)[::-1])
    hours = [hour for hour in map(hourly, meter.logged("hourly")) if first <= hour["sequence"] <= last]
    assert len(hours) == 24
    assert volume == meter.get("volume_yesterday") == pytest.approx(sum(hour["volume"] for hour in hours))
    assert raw == meter.get("uncorrected_volume_yesterday" if turbine else "extension_yesterday")
    assert hourly(read(meter, 11001))["pressure"] == meter.get("static_pressure_last_hour")
    assert meter.get("first_hourly_sequence_today") == last + 1


def test_positions_shift_and_the_sequence_wraps():
    meter, clock = meter_at("totalflow-6400", history=3, quirks=Quirks(first_sequence=65533))
    newest = read(meter, 11001)
    clock.now += 3600
    data = read(meter, 11001, 5)
    assert [hourly(data[at : at + 42])["sequence"] for at in range(0, 168, 42)] == [0, 65535, 65534, 65533]
    assert (data[42:84], data[168:], read(meter, 3027)) == (newest, bytes(42), words(0))
    assert (read(meter, 11001, 6), read(meter, 11970, 2), read(meter, 11971)) == (3, 2, 2)


def test_a_stricter_sequence_log():
    meter, _ = meter_at("totalflow-6400", history=2, quirks=Quirks(several=False, blank_records=False))
    assert (read(meter, 11001, 2), read(meter, 11003), read(meter, 11002)) == (
        3,
        2,
        meter.logged("hourly")[0],
    )


def test_a_log_that_takes_pairs():
    meter, _ = meter_at("totalflow-6400", history=2, rp16=1, dialect={"hourly": {"rp16_pairs": True}})
    assert (read(meter, 11003, 2), read(meter, 11002)) == (meter.logged("hourly")[0], 2)


def test_the_newest_record_may_be_filling():
    meter, _ = meter_at("totalflow-6400", history=2, quirks=Quirks(filling=True))
    open_record = hourly(read(meter, 11001))
    assert (open_record["sequence"], open_record["period"], meter.get("hourly_sequence")) == (3, 453, 3)
    meter.log_hour()
    closed = hourly(read(meter, 11002))
    assert (closed["sequence"], closed["time"], closed["period"]) == (3, open_record["time"], 3600)
    assert len(meter.logged("hourly")) == 3


def test_history_fills_every_log():
    meter, _ = meter_at("totalflow-6400", history=1200)
    assert [len(meter.held(name)) for name in ("hourly", "daily", "events")] == [970, 50, 200]
    assert read(meter, 11970) == meter.logged("hourly")[-970]


def test_autumn_repeats_an_hour_and_lengthens_a_day():
    now = datetime(2024, 11, 3, 15, tzinfo=UTC).timestamp()
    meter, _ = meter_at("totalflow-6400", now, zone=ZoneInfo("America/Chicago"), history=10)
    assert [hourly(each)["time"] // 3600 % 24 for each in meter.logged("hourly")][:5] == [0, 1, 1, 2, 3]
    assert meter.get("period_time_yesterday") == 25 * 60


def test_a_clock_set_back_cuts_the_period_short():
    meter, _ = meter_at("totalflow-6400")
    meter.shift_clock(-1800)
    meter.log_hour()
    assert [(each["time"] - START, each["period"]) for each in map(hourly, meter.logged("hourly"))] == [
        (-453, 453),
        (-1800, 1347),
    ]
    assert struct.unpack_from("<HII", read(meter, 12001)[::-1], 7) == (1, START, START - 1800)


def test_a_shorter_log_period():
    meter, clock = meter_at("totalflow-6400")
    write_one(meter, 5002, (900).to_bytes(4))
    clock.now += 7200
    assert [hourly(each)["period"] for each in meter.logged("hourly")][-4:] == [900] * 4


def test_a_cold_start_loses_all_but_the_ground_truth():
    meter, _ = meter_at("totalflow-6400", history=30)
    meter.change("orifice_diameter", 2)
    meter.cold_start()
    assert (read(meter, 11001), meter.get("volume_total"), meter.get("orifice_diameter")) == (
        bytes(42),
        0,
        1.25,
    )
    meter.log_day()
    assert (hourly(meter.held("hourly")[0])["sequence"], len(meter.logged("hourly"))) == (1, 49)
    assert (meter.get("cold_start_time"), meter.get("daily_sequence")) == (START, 1)


@pytest.mark.parametrize(
    ("profile", "options", "wire", "depth", "size"),
    [
        ("totalflow-enron", {}, 702, 970, 36),
        ("totalflow-enron", {"turbine": True}, 702, 970, 32),
        ("hawk-enron", {}, 701, 1024, 36),
        ("hawk-enron", {"quirks": Quirks(short_records=True)}, 701, 1024, 32),
    ],
)
def test_a_ring_wraps_and_is_erased(profile, options, wire, depth, size):
    meter, _ = meter_at(profile, history=depth + 2, **options)
    logged = meter.logged("hourly")
    assert (meter.get("hourly_pointer"), len(logged[0])) == (2, size)
    assert [read(meter, wire, slot) for slot in (0, 2, 3, depth + 1)] == [3, logged[-1], logged[2], 3]
    meter.erase()
    assert (meter.get("hourly_pointer"), read(meter, wire, 1)) == (0, 3)
    meter.log_hour()
    assert (read(meter, wire, 1), read(meter, wire, 2)) == (meter.logged("hourly")[-1], 3)


def test_a_ring_of_another_make():
    log = {"base": 704, "pointer": "next", "first_index": 0, "stamp": "start", "time_format": "hhmm"}
    meter, _ = meter_at("hawk-enron", history=3, dialect={"hourly": log})
    assert meter.get("hourly_pointer") == 3
    assert as_floats(read(meter, 703, 0))[:3] == (30544, 1100, 60)


def test_a_batch_repeats_until_it_is_acknowledged():
    meter, _ = meter_at("hawk-enron")
    assert read(meter, 32) == b""
    for number in range(14):
        meter.log_event(7200, 0, number)
    events = meter.logged("events")
    assert read(meter, 32) == read(meter, 32) == b"".join(events[:12])
    assert write_bit(meter, 32) is write_bit(meter, 32) is None
    assert (meter.get("events_waiting"), read(meter, 32)) == (2, b"".join(events[12:]))


def test_a_queue_that_moves_on_at_each_read():
    meter, _ = meter_at("totalflow-enron", history=6 * 30, quirks=Quirks(events_move_on=True))
    assert read(meter, 32) + read(meter, 32) == b"".join(meter.logged("events")[:24])
    assert (read(meter, 3022, 4), meter.answer(b"\x07")) == (words(30, 24, 0, 30), b"\x07\x28")
    write_bit(meter, 32)
    assert (read(meter, 3022, 4), read(meter, 7009)) == (words(30, 24, 24, 6), floats(6))


def test_a_full_queue_loses_its_oldest():
    meter, _ = meter_at("totalflow-enron", history=6 * 205)
    assert (meter.get("events_waiting"), read(meter, 32)[:20]) == (200, meter.logged("events")[5])
