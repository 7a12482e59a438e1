import asyncio
import math
import struct
from dataclasses import replace
from datetime import date, datetime

import pytest

from gateway.outputs.modbus.slots import flatten
from gateway.register_map import SLOT_FIELDS, SLOTS
from gateway.simulator import Quirks
from gateway.store.records import Record
from gateway.wire.errors import Refused
from tests.support.archives import POLL, collect, collecting, stored
from tests.support.disk import disk_full
from tests.support.programs import mbpoll
from tests.support.rig import free_port, meter, until
from tests.support.virtual import virtual

FLOW = {
    "volume": 41.5,
    "energy": 83.0,
    "static_pressure": 512.25,
    "differential_pressure": 45.5,
    "temperature": 68.5,
    "extension": 152.75,
    "flow_seconds": 3540,
    "period_seconds": 3600,
    "alarm_bits": 0x040010,
}
HOUR = Record("m1", "hourly", "id", 1709647200, datetime(2024, 3, 5, 14), 513, True, FLOW, b"")


def sequences(rig, archive, count):
    slots = SLOTS[archive]
    return [int.from_bytes(rig.registers(slots.base + slots.size * k + 2, 2)) for k in range(count)]


def test_a_flow_slot_to_the_byte():
    assert flatten(HOUR) == bytes.fromhex(
        "65E72560 00000201 42260000 42A60000 44001000 42360000 42890000 4318C000 00000000 00000000"
        "00000DD4 00000E10 00040010 07E8 0003 0005 000E 0000 0000"
    )


def test_an_event_slot_to_the_byte():
    fields = {"type_mask": 520, "register": 7071, "old": 1.25, "new": 1.5}
    assert flatten(replace(HOUR, archive="events", sequence=8, fields=fields)) == bytes.fromhex(
        "65E72560 00000008 0208 1B9F 3FA00000 3FC00000 07E8 0003 0005 000E 0000 0000"
    )


def test_a_daily_slot_goes_on_with_the_daily_fields():
    extras = {"static_pressure_min": 498.0, "pulse_count_max": 80.0, "backflow_seconds": 120, "last_log": 123}
    slot = flatten(replace(HOUR, archive="daily", fields=FLOW | extras, gas_day=date(2024, 3, 5)))
    assert slot[:64] == flatten(HOUR)
    assert struct.unpack(">12f2I4H", slot[64:]) == (
        498,
        0,
        0,
        0,
        0,
        80,
        *[0] * 6,
        120,
        20240305,
        0,
        0,
        0,
        123,
    )
    assert {name: fields[-1].offset + 1 for name, fields in SLOT_FIELDS.items()} == {
        name: slots.size for name, slots in SLOTS.items()
    }


def test_what_is_doubtful_does_not_pass_for_a_reading():
    assert flatten(replace(HOUR, flag="far from the clock"))[:4] == bytes(4)
    for fields in ({"volume": None}, {}):
        assert math.isnan(struct.unpack_from(">f", flatten(replace(HOUR, fields=fields)), 8)[0])


@virtual
async def test_slots_follow_the_log_and_outlive_the_meter_and_a_restart(tmp_path):
    simulated = meter(history=3, quirks=Quirks(filling=True))
    async with collecting(tmp_path, simulated) as rig:
        await asyncio.sleep(POLL / 2)
        assert sequences(rig, "hourly", 5) == [4, 3, 2, 1, 0]
        simulated.log_hour()
        simulated.log_hour()
        await asyncio.sleep(POLL)
        assert sequences(rig, "hourly", 7) == [6, 5, 4, 3, 2, 1, 0]
        before = rig.registers(20001, 125)
    assert before == b"".join(map(flatten, stored(tmp_path, "hourly")[::-1]))[:250]
    simulated.online = False
    async with collecting(tmp_path, simulated) as rig:
        assert rig.registers(20001, 125) == before
        assert rig.registers(20001 + 32 * 1024 - 100, 100) == bytes(200)


@virtual
async def test_a_backfill_shows_only_once_it_has_reached_the_newest_record(tmp_path):
    async with collecting(tmp_path, meter(history=24 * 70), ["daily"]) as rig:
        newest = await until(lambda: sequences(rig, "daily", 1)[0])
        assert newest == 70
        assert sequences(rig, "daily", 62) == [*range(70, 20, -1), *[0] * 12]
        assert rig.registers(20001, 32) == bytes(64)


@virtual
async def test_word_order_turns_only_the_32_bit_fields(tmp_path):
    async with collecting(tmp_path, meter(history=12)) as rig:
        await asyncio.sleep(POLL / 2)
        words = struct.unpack(">32H", rig.registers(14001, 32))
        turned = [words[slot + n] for slot in (0, 16) for n in (1, 0, 3, 2, 4, 5, 7, 6, 9, 8, *range(10, 16))]
        assert list(struct.unpack(">29H", rig.registers(14002, 29, word_order="CDAB"))) == turned[1:30]
        assert rig.registers(14000, 2, zero_based=True) == rig.registers(14001, 2) != bytes(4)


@virtual
async def test_mended_records_get_their_time_in_every_slot(tmp_path):
    dialect = {"hourly": {"year_base": 2000}}
    simulated = meter("hawk-enron", history=3, dialect=dialect)
    await collect(tmp_path, simulated)
    async with collecting(tmp_path, simulated, device={"dialect": dialect}) as rig:
        assert rig.registers(20065, 2) == bytes(4)
        await asyncio.sleep(POLL / 2)
        assert int.from_bytes(rig.registers(20065, 2)) == stored(tmp_path, "hourly")[0].time


@virtual
async def test_slots_of_a_store_that_cannot_be_opened_are_not_shown_as_empty(tmp_path):
    with disk_full():
        async with collecting(tmp_path, meter(history=3)) as rig:
            await asyncio.sleep(POLL)
            with pytest.raises(Refused, match="exception 11"):
                rig.registers(20001)
            assert rig.value("static_pressure") > 0


async def test_mbpoll_reads_the_newest_hours_volume(tmp_path):
    port = free_port()
    async with collecting(
        tmp_path, meter(history=5), link="pty", modbus=[{"listen": f"127.0.0.1:{port}"}]
    ) as rig:
        await until(lambda: sequences(rig, "hourly", 1)[0])
        read = await mbpoll(port, "-t", "4:float", "-B", "-r", 20005)
    assert float(read[20005]) == pytest.approx(stored(tmp_path, "hourly")[-1].fields["volume"], rel=1e-5)
