import struct

import pytest

from tests.simulator.asking import (
    as_floats,
    as_words,
    floats,
    meter_at,
    read,
    words,
    write,
    write_bit,
    write_one,
)

SOURCES = {7003: 212.3, 7004: 45.67, 7005: -8.5, 7006: 60.2, 7009: 1234, 7022: 1e9, 7001: 12.8, 7002: 14.1}
SELECT_1, SELECT_2 = bytes.fromhex("06 0BFF 0001"), bytes.fromhex("06 0BFF 0002")


@pytest.mark.parametrize("rp16", [0, 1, 2, 64, 65, 66])
def test_the_manuals_integer_group(rp16):
    meter, _ = meter_at("totalflow-6400", rp16=rp16)
    bias, pairs = rp16 // 64, rp16 % 64
    for register, value in SOURCES.items():
        meter.set(register, value)
    scales = [floats(scale) for scale in (100, 100, 10, 1, 0.1, 0.1, 10, 10)]
    data = b"".join(scale[2:] + scale[:2] if pairs == 2 else scale for scale in scales)
    assert write(meter, 202 - bias, 9, words(4001, *SOURCES)) is None
    assert write(meter, 300 - bias, 16 if pairs else 8, data) is None
    assert struct.unpack(">8h", read(meter, 4001 - bias, 8)) == (21230, 4567, -85, 60, 123, 32767, 128, 141)
    assert write_one(meter, 200 - bias, words(1)) == 2
    meter.cold_start()
    assert (read(meter, 4001 - bias), read(meter, 200 - bias, 4)) == (2, words(200, 300, 0, 0))


def test_a_float_group_converts_and_pads():
    meter, _ = meter_at("totalflow-monthly")
    write(meter, 110, 6, words(8001, 0, 1015, 3009, 5002, 7061))
    assert as_floats(read(meter, 8001, 6)) == (0, 1, 9, 3600, 1.25, 0)
    assert write(meter, 8005, 2, floats(1.5, 7)) is None
    assert read(meter, 8005, 2) == floats(1.5, 0)


def test_groups_that_the_meter_already_holds():
    meter, _ = meter_at("totalflow-6400")
    meter.groups.define_integers(4001, [(7061, 100)])
    meter.groups.define_floats(9001, [0, 7061])
    assert (read(meter, 4001), read(meter, 300), read(meter, 9001, 2)) == (
        words(125),
        floats(100),
        floats(0, 1.25),
    )


def test_bases_move_and_disable():
    meter, _ = meter_at("totalflow-6400", history=1, dialect={"long_base": 6001})
    assert as_words(read(meter, 100, 8)) == (100, 1001, 3001, 6001, 7001, 10001, 11001, 12001)
    write(meter, 104, 3, words(9001, 0, 13001))
    assert [read(meter, at) for at in (9061, 7061, 10001, 13001)] == [
        floats(1.25),
        2,
        2,
        *meter.logged("hourly"),
    ]
    assert read(meter_at("totalflow-enron")[0], 100) == 2


def test_a_radio_wakes_once_a_duty_cycle_and_its_selection_lapses():
    meter, clock = meter_at("totalflow-6400")
    meter.set("radio_group", 1)
    meter.set("duty_cycle", 4)
    heard = []
    for _ in range(40):
        meter.hear_broadcast(SELECT_1)
        heard.append(meter.listening)
        clock.now += 0.1
    assert (heard[0], heard[-1], read(meter, 3071)) == (False, True, words(1))
    clock.now += 59
    meter.hear_broadcast(SELECT_1)
    clock.now += 59
    assert meter.listening
    clock.now += 2
    assert meter.answer(bytes.fromhex("03 0BFF 0001")) is None


def test_another_groups_selection_ends_ours():
    meter, _ = meter_at("totalflow-6400")
    meter.set("radio_group", 1)
    meter.hear_broadcast(SELECT_1)
    assert meter.listening
    meter.hear_broadcast(SELECT_2)
    assert not meter.listening


def test_poll_groups_follow_their_table():
    meter, _ = meter_at("totalflow-pge")
    assert as_words(read(meter, 110, 8)) == (8000, 5027, 5028, 5029, 5030, 7004, 7003, 7005)
    assert (read(meter, 358), read(meter, 359), read(meter, 8248)) == (words(7211), 2, 2)
    assert [len(read(meter, 8000 + 62 * group, 62)) for group in range(4)] == [248] * 4
    assert as_floats(read(meter, 8007))[0] == pytest.approx(meter.get("flow_rate") * 0.024)
    write(meter, 116, 2, words(7005, 7003))
    assert read(meter, 8006) == read(meter, 7003)
    write_bit(meter, 1192)
    assert read(meter, 8005) == read(meter, 7003)
    assert read(meter_at("totalflow-pge", turbine=True)[0], 115) == words(7334)


def test_an_alarm_bit_needs_its_register_in_the_request():
    meter, _ = meter_at("totalflow-pge")
    meter.set("differential_pressure", 200)
    meter.poll_groups.sources[34] = 7004
    assert read(meter, 8000, 62)[:8] == bytes.fromhex("00000004 00000001")
    assert read(meter, 8000, 5)[:8] == bytes.fromhex("00000004 00000000")
    assert read(meter, 8000, 2) == bytes(8)


def test_inputs_and_timed_outputs():
    meter, clock = meter_at("totalflow-pge")
    for name in ("digital_input_1", "valve_digital_input_3", "valve_digital_input_4"):
        meter.set(name, 1)
    write(meter, 8003, 1, bytes.fromhex("80000000"))
    write_one(meter, 3191, words(30))
    assert read(meter, 8002, 2) == bytes.fromhex("8C000000 90000000")
    assert (read(meter, 1035, function=1), read(meter, 3209, 4)) == (b"\0", words(1, 0, 0, 1))
    clock.now += 15
    assert (read(meter, 5030), read(meter, 1035, function=1)) == (bytes.fromhex("10000000"), b"\1")
    clock.now += 15
    assert read(meter, 5030) == bytes(4)


def test_valve_commands():
    meter, _ = meter_at("totalflow-pge")
    write_one(meter, 7336, floats(4229))
    assert (read(meter, 7336), read(meter, 7342)) == (floats(-28539), floats(0x1005))
    write_one(meter, 3098, words(0x14))
    assert meter.get("valve_position") == 65
    write_one(meter, 7336, floats(0x17))
    assert (meter.get("valve_position"), meter.get("valve_status")) == (0, 0x20)


@pytest.mark.parametrize("turbine", [False, True])
def test_every_point_type_parameter_can_be_read(turbine):
    meter, _ = meter_at("totalflow-pge", turbine=turbine)
    for parameter in range(31 * 60):
        kind, length, register, _ = as_words(read(meter, 20001 + 4 * parameter, 4))
        data = read(meter, register, length // 2 if kind == 1 else 1, function=1 if register == 1014 else 3)
        assert len(data) in (length, length + length % 2), parameter
    assert read(meter, 27441) == 2


def test_point_type_tables_as_in_the_manuals_example():
    meter, _ = meter_at("totalflow-pge")
    assert as_words(read(meter, 21445, 12)) == (6, 2, 3188, 24576, 4, 1, 3184, 8192, 4, 1, 3209, 8192)
    write(meter, 21447, 1, words(3189))
    assert read(meter, 21447) == words(3189)
    write_bit(meter, 1191)
    assert read(meter, 21447) == words(3188)


def test_text_tlp_and_time_registers():
    meter, _ = meter_at("totalflow-pge")
    assert (read(meter, 30001, 3), read(meter, 30421, 3), read(meter, 30841, 2)) == (
        b"DI 1\0\0",
        b"Pad 17",
        b"psig",
    )
    assert write_one(meter, 15001, bytes([3, 1, 0])) is None
    assert read(meter, 15001, 2) == bytes([3, 1, 0, 4, 0, 6])
    assert read(meter, 3202) == bytes([33, 7, 14, 5, 3, 24])
    assert write(meter, 3202, 1, bytes([0, 30, 8, 29, 2, 24])) is None
    assert read(meter, 3195, 7) == words(2, 29, 24, 8, 30, 0, 5)
    assert write_one(meter, 3196, words(30)) == 3
