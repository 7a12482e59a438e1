"""`interval`, `points` and `mb_per_month`."""

import asyncio
import math
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from gateway.outputs.mqtt import estimate
from gateway.outputs.mqtt.advice import Month
from gateway.simulator import Quirks
from tests.outputs.mqtt.clouds import cloud_site, problems, sparks
from tests.outputs.mqtt.sites import well
from tests.support.archives import ARCHIVES
from tests.support.memory_broker import MemoryBroker
from tests.support.rig import meter, until
from tests.support.virtual import run_virtual, virtual

HOUR, DAY = 3600, 86400
SPARSE = {"poll": 300, "slow_poll": HOUR, "archives": ARCHIVES, "archive_poll": 900}


def status(rig, output="mqtt"):
    return rig.gateway.state.brokers[output]


def pressures(broker, output):
    """Each as its time and its value."""
    if output == "mqtt":
        found = ((each.time, each.json["values"].get("static_pressure")) for each in broker.timed("/values"))
        return [(moment, value) for moment, value in found if value is not None]
    found = (each for each in sparks(broker) if "static_pressure" in each.metrics)
    return [(each.time, each.metrics["static_pressure"].float_value) for each in found]


@pytest.mark.parametrize("output", ["mqtt", "sparkplug"])
@virtual
async def test_an_interval_spaces_messages_and_the_last_change_is_sent(tmp_path, output):
    simulated = well()
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, **{output: {"interval": 400}}) as rig:
            for step in range(100):
                simulated.set("static_pressure", step)
                await asyncio.sleep(10)
                assert rig.value("static_pressure") == step
            await asyncio.sleep(210)
            sent = pressures(broker, output)
            simulated.set("static_pressure", 500)
            await asyncio.sleep(10)
    times = sorted({round(moment) for moment, _ in sent})
    assert [later - earlier for earlier, later in pairwise(times)] == pytest.approx([400] * 3, abs=1)
    assert sent[-1][1] == 99
    assert pressures(broker, output)[-1][1] == 500  # At the stop.


@virtual
async def test_a_value_that_is_no_longer_good_does_not_wait(tmp_path):
    simulated = well()
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, mqtt={"interval": 900}):
            await asyncio.sleep(30)
            for value in [math.nan, 1.0] * 10:
                simulated.set("temperature", value)
                await asyncio.sleep(10)
            assert [body["quality"] for body in broker.on("/values")] == [{}, {"temperature": "bad"}]


@pytest.mark.parametrize("points", ["live", ["flow_rate", "Contract hour"], []])
@virtual
async def test_points_chooses_what_is_published_and_not_what_is_polled(tmp_path, points):
    keys = {"points": points}
    with MemoryBroker() as broker:
        async with cloud_site(
            tmp_path, meter(history=3), device={"archives": ARCHIVES}, mqtt=keys, sparkplug=keys
        ) as rig:
            await asyncio.sleep(60)
            assert rig.value("orifice_diameter")
            live = {point.name for point, rate in rig.state().device.points.items() if rate == "live"}
    wanted = live if points == "live" else {"flow_rate", "contract_hour"} if points else set()
    assert {name for body in broker.on("/values") for name in body["values"]} == wanted
    assert broker.on("/meta")[-1]["points"].keys() == wanted
    assert {
        name for each in sparks(broker, "DBIRTH", "DDATA") for name in each.metrics if "/" not in name
    } == wanted
    assert len(broker.on("/hourly")) == 3


@virtual
async def test_five_mb_carry_every_record_and_live_values_each_quarter_hour(tmp_path):
    simulated = meter(history=2, quirks=Quirks(filling=True))
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=SPARSE, mqtt={"mb_per_month": 5}) as rig:
            await asyncio.sleep(HOUR)
            broker.reset()
            await asyncio.sleep(900)
            before = broker.bytes
            await asyncio.sleep(4 * HOUR)
            assert 3.5e6 < (broker.bytes - before) * 6 * 31 < 4.5e6
            assert status(rig).used == pytest.approx(broker.bytes, rel=0.02)
            assert (problems(rig), status(rig).forecast < 5e6) == ({}, True)
            assert 600 < broker.attempts[-1][1].keepalive <= 1140
    closed = {bytes.fromhex(body["raw"]) for body in broker.on("/hourly") if body["closed"]}
    assert closed == set(simulated.logged("hourly"))
    assert 1 <= sum(not body["closed"] for body in broker.on("/hourly")) <= 3
    assert max(later - earlier for (earlier, _), (later, _) in pairwise(pressures(broker, "mqtt"))) <= 900
    assert len(broker.on("/meta")) == 1


def test_use_outlasts_a_restart_and_ends_with_the_month(tmp_path):
    async def scenario():
        simulated, keys = meter(), {"device": SPARSE, "mqtt": {"mb_per_month": 5}}
        with MemoryBroker() as broker:
            for _ in range(2):
                async with cloud_site(tmp_path, simulated, **keys) as rig:
                    await asyncio.sleep(HOUR / 2)
                    assert status(rig).used == pytest.approx(broker.bytes, rel=0.02)
            assert len(broker.on("/meta")) == 1
            async with cloud_site(tmp_path, simulated, **keys) as rig:
                await asyncio.sleep(HOUR / 4)
                used = status(rig).used
                await until(lambda: status(rig).used < used / 10, HOUR)
                await asyncio.sleep(600)
            assert len(broker.on("/meta")) == 2

    run_virtual(scenario(), datetime(2027, 1, 31, 22, 30, tzinfo=UTC).timestamp())


@virtual
async def test_records_are_sent_even_if_they_alone_pass_the_plan(tmp_path):
    simulated = meter(history=200)
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, simulated, device=SPARSE, mqtt={"mb_per_month": 0.3}) as rig:
            await asyncio.sleep(3 * HOUR + 1000)
            assert "records and status alone take" in problems(rig)["data plan"]
            assert len(pressures(broker, "mqtt")) == 1
    assert len(broker.on("/hourly")) == len(simulated.logged("hourly"))


@virtual
async def test_a_broker_that_keeps_hanging_up_does_not_spend_the_plan(tmp_path):
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, device=SPARSE, mqtt={"mb_per_month": 5, "points": "live"}):
            for _ in range(6 * 180):
                await asyncio.sleep(20)
                broker.reset()
    assert len(broker.attempts) < 25


@pytest.mark.parametrize("output", ["mqtt", "sparkplug"])
@pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-pge", "totalflow-enron", "hawk-enron"])
@virtual
async def test_the_estimate_is_near_what_is_sent(tmp_path, profile, output):
    with MemoryBroker() as broker:
        async with cloud_site(tmp_path, meter(profile), device={"archives": ARCHIVES}, **{output: {}}) as rig:
            await asyncio.sleep(100)
            before = broker.bytes
            await asyncio.sleep(300)
            site, sent = rig.gateway.state.site, broker.bytes - before
    settings = getattr(site, output)
    assert Month.of(site, settings).total == pytest.approx(sent / 300 * 30.4 * DAY / 1e6, rel=0.2)
    described = broker.timed("/meta" if output == "mqtt" else "DBIRTH/pad/m1")[0].payload
    assert estimate.sizes(site, settings, site.devices[0]).description == pytest.approx(
        len(described), rel=0.1
    )
