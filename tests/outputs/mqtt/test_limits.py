"""Brokers that discard, cap and hang up: nothing stops or is lost in silence."""

import asyncio
import json
import time
from itertools import pairwise

import pytest

from gateway.outputs.mqtt.packets import Limits
from gateway.store import open_writer
from tests.outputs.mqtt.clouds import TWO_POINTS, cloud_site, problems, record_numbers, sparks
from tests.outputs.mqtt.sites import store_records, well
from tests.support.archives import ARCHIVES
from tests.support.broker_limits import DISCARD, HANG_UP, NO_ACK, SWALLOW, BrokerLimits
from tests.support.memory_broker import MemoryBroker
from tests.support.rig import meter, until
from tests.support.virtual import virtual

FLOWING = {"points": ["flow_rate"], "poll": 1}
PROFILES = ["totalflow-6400", "totalflow-monthly", "totalflow-pge", "totalflow-enron", "hawk-enron"]


def numbers(broker, archive="hourly"):
    return [body["sequence"] for body in broker.on(f"/{archive}")]


def longest_pause(messages):
    return max(later.time - earlier.time for earlier, later in pairwise(messages))


async def until_delivered(rig):
    await until(lambda: rig.gateway.state.store.backlog.entries == 0, 900)


def connects(rig, output="mqtt"):
    return rig.gateway.state.brokers[output].connects


@pytest.mark.parametrize("fate", [DISCARD, NO_ACK])
@virtual
async def test_one_lost_acknowledgement_is_reported_and_made_good(tmp_path, fate):
    once = [fate]
    limits = BrokerLimits(rule=lambda _, payload: once.pop() if once and b"hourly/7" in payload else None)
    with MemoryBroker(limits) as broker:
        async with cloud_site(tmp_path, device=FLOWING) as rig:
            await store_records(rig, range(300))
            problem = await until(lambda: problems(rig).get("refused"))
            assert "m1/hourly (no acknowledgement in 15 s)" in problem
            await asyncio.sleep(10)
            assert (rig.gateway.state.store.backlog.entries, problems(rig), connects(rig)) == (0, {}, 1)
    assert set(numbers(broker)) == set(range(300))
    assert len(numbers(broker)) <= 301


@virtual
async def test_a_topic_that_is_never_acknowledged_rests_alone(tmp_path):
    limits = BrokerLimits(rule=lambda topic, _: DISCARD if topic.endswith("hourly") else None)
    with MemoryBroker(limits) as broker:
        async with cloud_site(tmp_path, device=FLOWING) as rig:
            await store_records(rig, range(200))
            await store_records(rig, range(50), "daily")
            await asyncio.sleep(200)
            assert numbers(broker, "daily") == list(range(50))
            assert "m1/hourly (no acknowledgement" in problems(rig)["records delivery"]
            assert longest_pause(broker.timed("/values")) < 3
            assert limits.counts[DISCARD] < 30
            limits.rule = lambda *_: None
            await asyncio.sleep(150)
            assert (problems(rig), connects(rig)) == ({}, 1)
    assert numbers(broker) == list(range(200))


@virtual
async def test_lost_acknowledgements_do_not_use_up_the_receive_maximum(tmp_path):
    with MemoryBroker(BrokerLimits(lose=0.05), Limits(unacknowledged=4)) as broker:
        async with cloud_site(tmp_path) as rig:
            await store_records(rig, range(200))
            await until_delivered(rig)
            assert set(numbers(broker)) == set(range(200))
            assert connects(rig) > 1


@pytest.mark.parametrize("output", ["mqtt", "sparkplug"])
@virtual
async def test_a_backlog_keeps_below_100_a_second_with_live_values_between(tmp_path, output):
    limits, device = BrokerLimits(rate=100), FLOWING | {"archives": ["hourly"]}
    with MemoryBroker(limits, latency=0.001) as broker:
        async with cloud_site(tmp_path, well(history=0), device=device, **{output: {}}) as rig:
            await asyncio.sleep(5)
            await store_records(rig, range(600))
            await asyncio.sleep(13)
    if output == "mqtt":
        arrived, live = numbers(broker), broker.timed("/values")
    else:
        arrived, live = record_numbers(broker), [s for s in sparks(broker) if "flow_rate" in s.metrics]
    assert (arrived, limits.counts[DISCARD]) == (list(range(600)), 0)
    assert longest_pause(live) < 2.5


@virtual
async def test_a_backlog_rate_above_the_limit_still_loses_no_json_record(tmp_path):
    with MemoryBroker(BrokerLimits(rate=20), latency=0.001) as broker:
        async with cloud_site(tmp_path) as rig:
            await store_records(rig, range(100))
            assert "lower backlog_rate" in await until(lambda: problems(rig).get("refused"))
            await until_delivered(rig)
    assert set(numbers(broker)) == set(range(100))


@virtual
async def test_resend_reaches_sparkplug_at_a_slow_backlog_rate(tmp_path):
    with MemoryBroker() as broker:
        keys = {"device": FLOWING | {"archives": ["hourly"]}, "sparkplug": {"backlog_rate": 0.5}}
        async with cloud_site(tmp_path, well(history=0), **keys) as rig:
            await store_records(rig, range(30))
            await asyncio.sleep(70)
            with open_writer(tmp_path / "data") as writer:
                writer.resend("m1", "hourly")
            await asyncio.sleep(50)
            assert len(record_numbers(broker)) < 60
            await asyncio.sleep(20)
            assert problems(rig) == {}
    assert record_numbers(broker) == [*range(30), *range(30)]
    assert longest_pause([each for each in sparks(broker) if "flow_rate" in each.metrics]) < 2.5


@pytest.mark.parametrize("fate", [DISCARD, SWALLOW])
@virtual
async def test_the_last_status_arrives_at_one_retained_message_a_second(tmp_path, fate):
    def online():
        return [broker.retained[f"wellgate/pad/{topic}"].json["online"] for topic in ("status", "m1/status")]

    with MemoryBroker(BrokerLimits(retained_each_second=fate), latency=0.01) as broker:
        for _ in range(2):
            async with cloud_site(tmp_path, mqtt={"retry": 0.1}) as rig:
                await asyncio.sleep(20)
                assert (online(), problems(rig)) == ([True, True], {})
                broker.reset()
                await asyncio.sleep(1.5)
                assert online() == [True, True]
            assert online() == [False, False]
    assert broker.limits.counts[fate] >= 3


@virtual
async def test_every_birth_fits_in_128_kib(tmp_path):
    meters = [meter(profile, address) for address, profile in enumerate(PROFILES, 1)]
    with MemoryBroker(BrokerLimits(size=128 * 1024)) as broker:
        async with cloud_site(tmp_path, *meters, device={"archives": ARCHIVES}, sparkplug={"aliases": True}):
            await until(lambda: len(sparks(broker, "DBIRTH")) == len(meters), 60)
    assert broker.limits.counts[HANG_UP] == 0


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@virtual
async def test_a_birth_over_the_limit_rests_only_its_device(tmp_path, protocol):
    meters, devices = [meter(address=n) for n in (1, 2, 3)], [{"poll": 30}, FLOWING, {"poll": 30}]
    with MemoryBroker(declares=Limits(packet_size=20_000)) as broker:
        async with cloud_site(tmp_path, *meters, device=devices, sparkplug={"protocol": protocol}) as rig:
            await asyncio.sleep(300)
            problem = problems(rig)["refused"]
            assert all(words in problem for words in ("DBIRTH/pad/m1", "DBIRTH/pad/m3", 'points = "live"'))
            assert connects(rig, "sparkplug") <= (1 if protocol == "5" else 5)
    assert {each.device for each in sparks(broker, "DBIRTH", "DDATA")} == {"m2"}
    assert len(sparks(broker, "DDATA")) > 200


@pytest.mark.parametrize(("protocol", "size"), [("5", 8192), ("3.1.1", 8192), ("5", 1500), ("3.1.1", 1500)])
@virtual
async def test_values_and_buffered_samples_are_cut_to_fit(tmp_path, protocol, size):
    old = {
        "time": "2024-01-01T00:00:00Z",
        "values": {f"point_{n}": n for n in range(900)},
        "historical": True,
    }
    with MemoryBroker(declares=Limits(packet_size=size)) as broker:
        async with cloud_site(tmp_path, device={}, mqtt={"protocol": protocol}) as rig:
            await rig.gateway.state.store.add_samples([("m1", json.dumps(old | {"quality": {}}))])
            broker.reset()
            await asyncio.sleep(200)
            names = {point.name for point in rig.state().published()}
            assert "m1/meta" in problems(rig)["refused"]
            # A configuration entry is never cut, and waits in the store for a broker that takes it.
            told = ["refused"] if size > 1500 else ["refused", "records delivery"]
            assert (rig.gateway.state.store.backlog.samples, list(problems(rig))) == (0, told)
    bodies = broker.on("/values")
    assert {name for body in bodies if "historical" not in body for name in body["values"]} == names
    assert {k: v for body in bodies if body["time"] == old["time"] for k, v in body["values"].items()} == old[
        "values"
    ]


@pytest.mark.parametrize(
    ("declares", "keys"),
    [
        (Limits(retain=False), {"retain": False, "protocol": "3.1.1"}),
        (Limits(retain=False), {}),
        (Limits(retain=False, qos=0), {}),
    ],
)
@virtual
async def test_a_broker_with_no_retain_or_no_qos_1(tmp_path, declares, keys):
    with MemoryBroker(declares=declares) as broker:
        async with cloud_site(tmp_path, mqtt=keys) as rig:
            await store_records(rig, range(50))
            await asyncio.sleep(10)
            assert (problems(rig), connects(rig)) == ({}, 1)
            broker.cut()
            await store_records(rig, range(50, 60))
            await asyncio.sleep(60)
    assert numbers(broker) == list(range(60))
    assert [body["online"] for body in broker.on("pad/status")] == [True, False, True, False]
    assert broker.on("/meta")


@virtual
async def test_whatever_holds_up_delivery_is_a_problem_with_its_cause(tmp_path):
    with MemoryBroker(BrokerLimits(rule=lambda *_: DISCARD)) as broker:
        async with cloud_site(tmp_path, device=FLOWING) as rig:
            await store_records(rig, [1])
            await asyncio.sleep(90)
            for work in ("records", "values", "status"):
                assert "no acknowledgement" in problems(rig)[f"{work} delivery"]
            broker.up = False
            broker.reset()
            await asyncio.sleep(90)
            assert problems(rig).keys() == {"connection", "refused", "records delivery"}
            assert "connection refused; check the url" in problems(rig)["records delivery"]
            broker.up, broker.limits = True, BrokerLimits()
            await asyncio.sleep(120)
            assert problems(rig) == {}


@virtual
async def test_gateways_do_not_all_return_at_once(tmp_path):
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, device=TWO_POINTS | {"poll": 60}):
            pauses = []
            for _ in range(40):
                await asyncio.sleep(20)
                broker.reset()
                lost = time.monotonic()
                await until(lambda: broker.sessions)
                pauses.append(broker.attempts[-1][0] - lost)
    assert max(pauses) < 6
    assert len({int(pause) for pause in pauses}) >= 4


@virtual
async def test_times_are_flagged_while_the_boxs_clock_is_wrong(tmp_path):
    loop = asyncio.get_running_loop()
    loop.clock_error = -time.time()
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, device=FLOWING):
            await asyncio.sleep(10)
            assert all(
                "clock was wrong" in body["flag"] for body in (*broker.on("/values"), *broker.on("m1/status"))
            )
            loop.clock_error = 0
            await asyncio.sleep(10)
            assert "flag" not in broker.on("/values")[-1] | broker.on("m1/status")[-1]
            assert broker.on("m1/status")[-1]["time"].startswith("2024")
