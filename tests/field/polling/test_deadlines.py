"""Work that is overdue is a problem, with the last real cause and a cure that fits it."""

import asyncio
import logging
import re

import pytest

from tests.support.archives import address_of, before_answering
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual


def said(rig):
    return " | ".join(f"{problem.text}; {problem.cure}" for problem in rig.problems().values())


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize(
    ("reply", "cause", "cure"),
    [
        (b"\x83\x04", "exception 4", "fault of its own"),
        (b"\x83\x06", "exception 6", "the meter is busy"),
        (b"\x83\x0b", "exception 11", "a converter answers for the meter"),
        (b"\x83\x02", "refuses|exception 2", "firmware"),
        (b"\x03\x03abc", "3 data bytes", "profile and rp16|wellgate probe"),
    ],
)
@virtual
async def test_a_meter_that_gives_no_value_has_a_problem_that_says_why(
    tmp_path, reply, cause, cure, from_the_start
):
    well, broken = meter(), [from_the_start]
    before_answering(well, lambda pdu: broken[0] and bytes([reply[0] & 0x80 | pdu[0]]) + reply[1:])
    async with running(tmp_path, well) as rig:
        await asyncio.sleep(0 if from_the_start else 30)
        broken[0] = True
        await asyncio.sleep(45)
        for _ in range(20):
            assert re.search(cause, said(rig))
            assert re.search(cure, said(rig))
            assert "baud" not in said(rig)
            await asyncio.sleep(7)
        broken[0] = False
        await asyncio.sleep(120)
        assert (bool(rig.value("static_pressure")), said(rig)) == (True, "")


@pytest.mark.parametrize(("kind", "address"), [("slow poll", 7061), ("hourly records", 11001)])
@virtual
async def test_background_work_that_keeps_failing_is_named(tmp_path, kind, address):
    well, broken = meter(history=5), [True]
    before_answering(well, lambda pdu: broken[0] and address_of(pdu) == address and b"\x83\x04")
    device = {"points": [7003], "writable": [7061], "archives": ["hourly"]}
    async with running(tmp_path, well, device=device) as rig:
        await asyncio.sleep(100)
        assert rig.problems().keys() == {("device m1", kind)}
        assert "exception 4" in said(rig)
        broken[0] = False
        await until(lambda: not rig.problems(), 120)


@virtual
async def test_work_that_never_gets_its_turn_is_overdue_too(tmp_path):
    async with running(tmp_path, meter(), device={"archives": ["daily"], "archive_poll": 30}) as rig:
        await asyncio.sleep(22)
        await rig.gateway.lines["bus"].arbiter.acquire(0, 0, None)
        await asyncio.sleep(25)
        assert "line bus is busy" in rig.problems()["device m1", "live poll"].text
        rig.gateway.lines["bus"].arbiter.release()
        await until(lambda: not rig.problems(), 10)


@virtual
async def test_a_dead_meter_is_one_problem_and_its_return_adds_none(tmp_path, caplog):
    well = meter(history=30)
    caplog.set_level(logging.INFO, "wellgate")
    async with running(tmp_path, well, device={"archives": ["hourly", "events"]}) as rig:
        await asyncio.sleep(60)
        well.online = False
        await asyncio.sleep(900)
        assert rig.problems().keys() == {("device m1", "not answering")}
        well.online = True
        await asyncio.sleep(200)
    online = f"device m1: online, meter id '{well.get('meter_id')}'"
    assert [record.message for record in caplog.records if record.levelno == logging.INFO] == [
        online,
        "device m1: backfill done, 30 hourly records",
        "device m1: recovered (not answering)",
        online,
    ]
    assert sum(record.levelno > logging.INFO for record in caplog.records) == 1


@virtual
async def test_a_full_line_of_healthy_meters_has_no_problem_during_its_first_backfill(tmp_path, caplog):
    meters = [meter(address=address, history=48) for address in range(1, 11)]
    async with running(tmp_path, *meters, device={"archives": ["hourly", "daily", "events"]}):
        await asyncio.sleep(200)
    assert [record.getMessage() for record in caplog.records if record.levelname == "WARNING"] == []
