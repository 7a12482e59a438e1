"""Writes from the cloud, on `set` and as DCMD: once, soon or never."""

import asyncio
import json
import time
from datetime import UTC

import pytest

from gateway.outputs.mqtt.sparkplug.schema import Payload
from gateway.profiles import values
from gateway.profiles.loader import load_profile
from gateway.profiles.new_values import from_published
from gateway.profiles.times import iso_utc
from tests.outputs.mqtt.clouds import TWO_POINTS, cloud_site, sparks
from tests.outputs.mqtt.sites import well
from tests.support.memory_broker import MemoryBroker
from tests.support.rig import meter, until
from tests.support.virtual import virtual
from tests.support.writing import journal

SET, DCMD = "wellgate/pad/m1/set", "spBv1.0/g/DCMD/pad/m1"
DEVICE = TWO_POINTS | {"writable": ["contract_hour", {"point": "orifice_diameter", "max": 3}]}
WRITES = {"writes": True}


def order(seconds=30, **changes):
    body = {"id": "a1", "expires": iso_utc(time.time() + seconds), "values": {"contract_hour": 9}} | changes
    return json.dumps({key: value for key, value in body.items() if value is not None})


async def answer(broker, payload, topic=SET, **options):
    count = len(broker.on("/writes"))
    broker.publish(topic, payload, **options)
    await until(lambda: len(broker.on("/writes")) > count)
    await asyncio.sleep(2)
    return broker.on("/writes")[count]


@virtual
async def test_an_order_is_carried_out_once_also_across_a_restart(tmp_path):
    simulated, first = well(), order(600)
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES | {"interval": 900}):
            await asyncio.sleep(10)
            done = await answer(broker, first)
            assert {"request": "a1", "outcome": "confirmed", "who": "mqtt", "new": 9}.items() <= done.items()
            assert broker.on("/values")[-1]["values"]["contract_hour"] == 9
            assert "used before" in (await answer(broker, first))["detail"]
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES):
            await asyncio.sleep(10)
            again = await answer(broker, order(values={"contract_hour": 5}))
    assert (again["request"], again["outcome"], "used before" in again["detail"]) == ("a1", "denied", True)
    assert (simulated.get("contract_hour"), len(simulated.writes)) == (9, 1)


@virtual
async def test_each_faulty_order_is_answered_and_none_reaches_the_meter(tmp_path):
    cases = [
        (order(-1, id="late"), "expired"),
        (order(id=None), '"id"'),
        (order(id="\ud800"), '"id"'),
        (order(id="b", expires=None), '"expires"'),
        (order(id="c", expires="2099-01-01T00:00:00"), "with its zone"),
        (order(id="c2", expires="0001-01-01T00:00:00+10:00"), "expired"),
        (order(id="d", values={}), '"values"'),
        (order(id="e", values={"contract_huor": 9}), "did you mean 'contract_hour'"),
        (order(id="e2", values={"\ud800": 9}), "has no point"),
        (order(id="f", values={"pipe_diameter": 2}), "not in the device's writable"),
        (order(id="g", values={"orifice_diameter": 3.5}), "above its max"),
        (order(id="g2", values={"orifice_diameter": -2}), "it takes more than 0"),
        (order(id="g3", values={"contract_hour": 99}), "at most 23"),
        (order(id="h", values={"contract_hour": 9, "orifice_diameter": "wide"}), "finite number"),
        (order(id="i", values={"contract_hour": True}), "finite number"),
        (order(id="j", values={"contract_hour": 9.5}), "does not fit"),
        (order(id="k", values={"orifice_diameter": float("nan")}), "finite number"),
        (order(id="l", values={"contract_hour": 10**400}), "finite number"),
        (order(id="m", dry_run=True), "unknown key"),
        (order(id="n")[:-1] + ', "id": "o"}', "twice"),
        (b"\xff\xfe\x00", "not sound JSON"),
        ("[" * 9000, "not sound JSON"),
        ("9", "not a JSON object"),
        (" " * 20_000, "the limit is"),
    ]
    simulated = well()
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES):
            await asyncio.sleep(5)
            for payload, words in cases:
                broker.publish(SET, payload)
                await until(
                    lambda words=words: any(words in each["detail"] for each in broker.on("/writes")), 1
                )
                await asyncio.sleep(0.5)
                assert {each["outcome"] for each in broker.on("/writes")} == {"denied"}
                broker.heard.clear()
            stray = await answer(broker, order(), "wellgate/pad/m2/set")
            assert (stray["request"], "no device 'm2'" in stray["detail"]) == ("a1", True)
    assert not simulated.writes


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@virtual
async def test_a_retained_order_is_never_carried_out(tmp_path, protocol):
    simulated = well()
    with MemoryBroker() as broker:
        broker.publish(SET, order(600, id="before"), retain=True)
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES | {"protocol": protocol}):
            await asyncio.sleep(5)
            await answer(broker, order(600, id="during"), retain=True)
            broker.reset()
            await asyncio.sleep(20)
            assert not simulated.writes
            assert (await answer(broker, order()))["outcome"] == "confirmed"
    denied = broker.on("/writes")[:-1]
    assert {each["request"] for each in denied} == {"before", "during"}
    assert all("retained" in each["detail"] for each in denied)


@virtual
async def test_no_order_without_the_key_or_with_a_wrong_clock(tmp_path):
    simulated = well()
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=DEVICE, sparkplug={}, mqtt={}):
            await asyncio.sleep(5)
            broker.publish(SET, order())
            broker.publish(DCMD, command(name="contract_hour", int_value=9))
            await asyncio.sleep(5)
        asyncio.get_running_loop().clock_error = -time.time()
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES):
            await asyncio.sleep(5)
            assert "clock cannot be believed" in (await answer(broker, order(2e9)))["detail"]
    assert not simulated.writes


@virtual
async def test_an_order_that_expires_while_it_waits_is_not_sent(tmp_path):
    simulated, slow = well(), {"turnaround": 0.6}
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=DEVICE, mqtt=WRITES, bus=slow):
            await asyncio.sleep(30)
            broker.publish(SET, order())
            await answer(broker, order(0.5, id="a2", values={"contract_hour": 5}))
    assert [(each["request"], each["outcome"]) for each in broker.on("/writes")] == [
        ("a1", "confirmed"),
        ("a2", "denied"),
    ]
    assert ("expired" in broker.on("/writes")[1]["detail"], simulated.get("contract_hour")) == (True, 9)


def command(age=0, **metric):
    payload = Payload(timestamp=None if age is None else int(1000 * (time.time() - age)))
    payload.metrics.add(**metric)
    return payload.SerializeToString()


@virtual
async def test_dcmd_by_name_and_by_alias(tmp_path):
    simulated = well()
    with MemoryBroker() as broker:
        async with cloud_site(
            tmp_path, simulated, device=DEVICE, sparkplug=WRITES | {"aliases": True}
        ) as rig:
            await asyncio.sleep(10)
            alias = sparks(broker, "DBIRTH")[0].metrics["orifice_diameter"].alias
            by_name = command(name="contract_hour", datatype=3, int_value=9)
            for payload, retain in [
                (by_name, False),
                (command(alias=alias, float_value=1.3), False),
                (by_name, False),
                (command(60, name="contract_hour", int_value=1), False),
                (command(-600, name="contract_hour", int_value=2), False),
                (command(None, name="contract_hour", int_value=3), False),
                (command(name="contract_hour", is_null=True), False),
                (command(name="contract_hour", int_value=2**32 - 1), False),
                (command(alias=7, float_value=1), False),
                (command(name="static_pressure", float_value=1), False),
                (b"\xff\xff", False),
                (command(name="contract_hour", int_value=4), True),
            ]:
                broker.publish(DCMD, payload, retain=retain)
                await asyncio.sleep(1.5)
            entries = await journal(rig)
    assert [(each.outcome, each.new) for each in entries[:2]] == [("confirmed", 9), ("confirmed", 1.3)]
    reasons = [
        "used before",
        "expired",
        "ahead",
        "no timestamp",
        "not None",
        "-1 does",
        "alias",
        "read-only",
        "payload",
        "retained",
    ]
    assert [word in each.detail for word, each in zip(reasons, entries[2:], strict=False)] == [True] * len(
        reasons
    )
    assert len(simulated.writes) == 2
    assert [each.metrics[alias].float_value for each in sparks(broker, "DDATA") if alias in each.metrics][
        -1
    ] == pytest.approx(1.3)


@pytest.mark.parametrize("name", ["totalflow-6400", "totalflow-pge", "totalflow-enron", "hawk-enron"])
def test_what_is_published_can_be_written_back(name):
    simulated, tried = meter(name), 0
    for point in load_profile(name).points.values():
        if point.writable and point.readable:
            raw = values.encode(point, simulated.get(point.name))
            try:
                shown = values.decode(point, raw, UTC, time.time())
            except ValueError:
                continue
            if shown is not None and "unknown_" not in str(shown) and "bit_" not in str(shown):
                assert values.decode(point, from_published(point, shown, UTC), UTC, time.time()) == shown
                tried += 1
    assert tried > 20
