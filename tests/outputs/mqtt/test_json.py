"""The topics `status`, `meta` and `values`, as a subscriber to Mosquitto sees them."""

import asyncio
import math
import time
from datetime import datetime

from gateway.profiles.points import Bank, Point, Type
from tests.outputs.mqtt.sites import MORTAL, has, reload, site, well
from tests.support.broker import retained, subscribed
from tests.support.rig import until


def seconds(body):
    return datetime.fromisoformat(body["time"]).timestamp()


async def polls(rig, count):
    goal = rig.state().polls + count
    await until(lambda: rig.state().polls >= goal)


async def test_topics_and_payloads(tmp_path, broker, cloud):
    began = time.time()
    async with site(tmp_path, mqtt={"url": broker.url, "prefix": "acme/gas"}):
        body = await cloud.first("acme/gas/pad/m1/values")
        kept = await retained(broker.port)
    assert body == {
        "time": body["time"],
        "values": {"static_pressure": 103.14, "temperature": 60.5},
        "quality": {},
    }
    assert body["time"].endswith("Z")
    assert began <= seconds(body) <= time.time()
    assert {each.qos for each in cloud.heard} == {1}
    assert kept.keys() == {f"acme/gas/pad/{end}" for end in ("status", "m1/status", "m1/meta", "m1/alarms")}
    assert kept["acme/gas/pad/status"].json == {"online": True}
    assert kept["acme/gas/pad/m1/status"].json["online"] is True
    meta = kept["acme/gas/pad/m1/meta"].json
    assert meta["profile"] == "totalflow-6400"
    assert meta["identity"]["meter_id"].startswith("SIM-")
    assert meta["points"]["static_pressure"] == {
        "register": 7003,
        "type": "float",
        "unit": "psia",
        "description": "Absolute line pressure",
    }
    assert len(cloud.on("/meta")) == 1


async def test_only_changes_past_the_deadband_are_sent(tmp_path, broker, cloud):
    meter = well()
    device = {"deadbands": {"static_pressure": 1.0}}
    async with site(tmp_path, meter, mqtt={"url": broker.url}, device=device) as rig:
        await cloud.first("/values")
        for pressure in (103.6, 104.0, 104.5):  # Small steps add up.
            meter.set("static_pressure", pressure)
            await polls(rig, 2)
        meter.set("temperature", 60.51)
        await cloud.first("/values", has(temperature=60.51))
    assert [body["values"] for body in cloud.on("/values")[1:]] == [
        {"static_pressure": 104.5},
        {"temperature": 60.51},
    ]


async def test_a_change_of_quality_is_a_change(tmp_path, broker, cloud):
    meter = well()
    async with site(tmp_path, meter, mqtt={"url": broker.url}, **MORTAL):
        await cloud.first("/values")
        meter.set("temperature", math.nan)
        bad = await cloud.first("/values", has(temperature=None))
        assert bad["quality"] == {"temperature": "bad"}
        meter.online, silenced = False, time.time()
        stale = await cloud.first("/values", lambda body: body["quality"].get("static_pressure") == "stale")
        assert stale["values"]["static_pressure"] == 103.14
        assert seconds(stale) < silenced + 1
        assert cloud.on("m1/status")[-1]["online"] is False
        assert "no " in cloud.on("m1/status")[-1]["reason"]
        cloud.heard.clear()
        meter.online = True
        back = await cloud.first("/values", has(static_pressure=103.14))
        assert "static_pressure" not in back["quality"]
        assert cloud.on("m1/status")[-1]["online"] is True


async def test_everything_comes_again_and_slow_values_keep_their_time(tmp_path, broker, cloud):
    meter = well()
    meter.refused = [7061]
    async with site(
        tmp_path, meter, mqtt={"url": broker.url, "refresh": 0.3}, device={"points": None}
    ) as rig:
        await rig.settled()
        settled = time.time()
        await polls(rig, 2)
        cloud.heard.clear()
        names = {point.name for point in rig.state().published()}
        await until(lambda: {name for body in cloud.on("/values") for name in body["values"]} == names)
    bodies = cloud.on("/values")
    assert "security_seed" not in names
    assert all(seconds(body) <= settled for body in bodies if "contract_hour" in body["values"])
    assert seconds([body for body in bodies if "temperature" in body["values"]][-1]) > settled
    assert {name: word for body in bodies for name, word in body["quality"].items()} == {
        "orifice_diameter": "bad"
    }


async def test_meta_follows_units_and_added_points(tmp_path, broker, cloud):
    hawk = well("hawk-enron")
    hawk.set("pressure_units", 1)
    device = {"points": ["static_pressure", "pressure_units"]}
    async with site(tmp_path, hawk, mqtt={"url": broker.url}, device=device) as rig:
        assert (await cloud.first("/meta"))["points"]["static_pressure"]["unit"].startswith("psi")
        hawk.set("pressure_units", 0)
        await cloud.first("/meta", lambda body: body["points"]["static_pressure"]["unit"].startswith("kPa"))
        extra = Point(0, "extra", Type.I16, Bank.DERIVED)
        rig.state().serve([extra])
        rig.state().update({extra: b"\xff\xfe"}, 60)
        rig.state().announce([extra])
        await cloud.first("/values", has(extra=-2))
        assert cloud.on("/meta")[-1]["points"]["extra"]["register"] is None


async def test_a_meter_that_never_answers_has_a_status_and_no_values(tmp_path, broker, cloud):
    meter = well()
    meter.online = False
    async with site(tmp_path, meter, mqtt={"url": broker.url}, **MORTAL):
        assert (await cloud.first("/meta"))["identity"] == {}
    assert not any(body["online"] for body in cloud.on("m1/status"))
    assert cloud.on("/values") == []


async def test_nothing_says_online_after_a_clean_stop(tmp_path, broker, cloud):
    async with site(tmp_path, mqtt={"url": broker.url}):
        await cloud.first("/values")
    kept = await retained(broker.port)
    assert kept["wellgate/pad/status"].json == {"online": False}
    assert kept["wellgate/pad/m1/status"].json["online"] is False
    assert kept["wellgate/pad/m1/status"].json["reason"] == "the gateway was stopped"
    await until(lambda: "Received DISCONNECT from wellgate-pad" in broker.log)


def removed(body):
    return body["reason"] == "removed from the site file" and not body["online"]


async def test_a_reload_retires_and_adds_devices_on_the_same_connection(tmp_path, broker, cloud):
    async with site(tmp_path, well(), well(address=2), mqtt={"url": broker.url}) as rig:
        await cloud.first("m2/values")
        first, second = rig.document["device"]
        await reload(rig, tmp_path, device=[first, second | {"name": "renamed"}])
        await cloud.first("m2/status", removed)
        await cloud.first("renamed/values")
        kept = await retained(broker.port)
        assert rig.gateway.state.brokers["mqtt"].connects == 1
    assert removed(kept["wellgate/pad/m2/status"].json)
    assert "wellgate/pad/m2/meta" not in kept


async def test_a_device_removed_while_stopped_is_retired(tmp_path, broker, cloud, link):
    async with site(tmp_path, well(), well(address=2), mqtt={"url": link.url}) as rig:
        await cloud.first("m2/values")
        await until(lambda: rig.gateway.state.store.value("devices on wellgate/pad"))
        link.cut()
    async with site(tmp_path, mqtt={"url": broker.url}):
        await cloud.first("m2/status", removed)


async def test_a_restarted_broker_gets_everything_again(tmp_path, broker):
    async with site(tmp_path, mqtt={"url": broker.url}) as rig:
        await until(lambda: rig.gateway.state.brokers["mqtt"].published >= 4)
        broker.stop()
        await until(rig.problems)
        await broker.start()
        async with subscribed(broker.port) as late:
            await asyncio.gather(late.first("/meta"), late.first("m1/status"), late.first("pad/status"))
        await until(lambda: broker.log.count("wellgate-pad (d0, q1, r0") >= 2)
