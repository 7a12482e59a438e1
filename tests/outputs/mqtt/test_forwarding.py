"""Store and forward: the outbox, and live samples that missed their turn."""

import json

import pytest

from gateway.outputs.mqtt.buffer import SampleBuffer
from gateway.store import Progress, open_reader
from gateway.store.records import Gap, GapReason, Outcome, Write
from tests.outputs.mqtt.sites import has, site, store_records, well
from tests.support.broker import Mosquitto, subscribed
from tests.support.disk import disk_full
from tests.support.rig import free_port, until

ALL_BUT_HOURLY = "topic readwrite #\ntopic deny wellgate/pad/m1/hourly\n"


def backlog(rig):
    return rig.gateway.state.store.backlog


def sequences(cloud, archive="hourly"):
    return [body["sequence"] for body in cloud.on(f"m1/{archive}")]


def pressures(cloud, historical):
    bodies = (body for body in cloud.on("/values") if body.get("historical", False) is historical)
    return [body["values"]["static_pressure"] for body in bodies if "static_pressure" in body["values"]]


async def move(rig, meter, *steps):
    for pressure in steps:
        meter.set("static_pressure", pressure)
        await until(lambda pressure=pressure: rig.value("static_pressure") == pressure)


async def test_records_gaps_and_writes_arrive_in_order(tmp_path, broker, cloud):
    async with site(tmp_path, mqtt={"url": broker.url}) as rig:
        store = rig.gateway.state.store
        await store_records(rig, range(250))
        gap = Gap("m1", "daily", "gap", 0, GapReason.OVERWRITTEN, "too late")
        await store.commit(Progress("m1", "daily", [gap], "cursor", None))
        await store.journal(Write("m1", 0, "plc", "orifice_diameter", 1.0, 2.0, Outcome.CONFIRMED))
        assert (await cloud.first("wellgate/pad/m1/writes"))["new"] == 2.0
        await until(lambda: backlog(rig).entries == 0)
    assert sequences(cloud) == list(range(250))
    assert cloud.on("wellgate/pad/m1/gaps") == [gap.to_json()]
    assert not any(each.retain for each in cloud.heard)


async def test_records_sent_into_a_dead_link_stay_and_many_go_at_once(tmp_path, cloud, link):
    async with site(tmp_path, mqtt={"url": link.url}) as rig:
        await cloud.first("/values")
        link.cut()
        await store_records(rig, range(50))
        assert "nothing acknowledged" in (await until(rig.problems))["mqtt", "connection"].text
        assert 10 < link.sent[0].count(b"m1/hourly") <= 20
        assert backlog(rig).entries == 50
        link.mend()
        link.reset()
        await until(lambda: backlog(rig).entries == 0 and len(sequences(cloud)) == 50)
    assert sequences(cloud) == list(range(50))


async def test_a_refused_record_stays_and_blocks_no_other_topic(tmp_path, caplog):
    async with (
        Mosquitto(tmp_path, acl=ALL_BUT_HOURLY) as broker,
        subscribed(broker.port) as cloud,
        site(tmp_path, mqtt={"url": broker.url}) as rig,
    ):
        await store_records(rig, range(300))
        await store_records(rig, range(5), "daily")
        await until(lambda: len(sequences(cloud, "daily")) == 5 and backlog(rig).entries == 300)
        await until(lambda: broker.log.count("Denied PUBLISH") >= 2)
        assert "wellgate/pad/m1/hourly (not authorized)" in rig.problems()["mqtt", "refused"].text
        broker.set_acl("topic readwrite #\n")
        await until(lambda: backlog(rig).entries == 0 and len(sequences(cloud)) == 300)
        assert rig.problems() == {}
    assert sequences(cloud) == list(range(300))
    assert caplog.text.count("refuses") == 1


@pytest.mark.parametrize("retained_topic", ["meta", "alarms"])
async def test_refused_live_topics_do_not_keep_records_back(tmp_path, retained_topic):
    meter, acl = well(), f"topic readwrite #\ntopic deny +/+/m1/{retained_topic}\ntopic deny +/+/m1/values\n"
    async with (
        Mosquitto(tmp_path, acl=acl) as broker,
        subscribed(broker.port) as cloud,
        site(tmp_path, meter, mqtt={"url": broker.url, "refresh": 1}) as rig,
    ):
        await until(lambda: "m1/values" in broker.log)
        await store_records(rig, range(5))
        await until(lambda: backlog(rig).entries == 0)
        broker.set_acl("topic readwrite #\n")
        await cloud.first(f"/{retained_topic}")
        await until(lambda: 103.14 in pressures(cloud, historical=False))


async def test_a_broker_that_hangs_up_in_place_of_refusing(tmp_path):
    async with (
        Mosquitto(tmp_path, "max_packet_size 400") as broker,
        site(tmp_path, mqtt={"url": broker.url, "protocol": "3.1.1"}) as rig,
    ):
        await until(lambda: ("mqtt", "refused") in rig.problems())
        assert "m1/meta (it hangs up on this topic)" in rig.problems()["mqtt", "refused"].text
        await store_records(rig, range(5))
        await until(lambda: backlog(rig).entries == 0)


async def test_the_brokers_limits_are_kept(tmp_path):
    async with (
        Mosquitto(tmp_path, "max_inflight_messages 2", "max_packet_size 400") as broker,
        site(tmp_path, mqtt={"url": broker.url}) as rig,
    ):
        await store_records(rig, range(100))
        await until(lambda: backlog(rig).entries == 0 and rig.problems())
        assert "meta (larger than the broker's limit of 400" in rig.problems()["mqtt", "refused"].text
        assert rig.gateway.state.brokers["mqtt"].connects == 1


async def test_no_sample_is_lost_to_a_silent_link(tmp_path, cloud, link):
    meter, steps = well(), [float(n) for n in range(200, 230)]  # More than the window holds.
    async with site(tmp_path, meter, mqtt={"url": link.url}, device={"poll": 0.02}) as rig:
        await cloud.first("/values")
        link.cut()
        await move(rig, meter, *steps)
        await until(rig.problems)
        await move(rig, meter, 300.0)
        link.mend()
        link.reset()
        await until(lambda: {*steps, 300.0} <= {*pressures(cloud, historical=True)})
    replayed = [body for body in cloud.on("/values") if body.get("historical")]
    by_time = sorted(replayed, key=lambda body: body["time"])
    assert [body["values"]["static_pressure"] for body in by_time][-31:] == [*steps, 300.0]
    assert pressures(cloud, historical=False) == [103.14, 300.0]


async def test_samples_outlast_a_restart_and_do_not_hold_back_current_ones(tmp_path, broker, cloud):
    meter = well()
    async with site(tmp_path, meter, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"}) as rig:
        await until(rig.problems)
        await move(rig, meter, 1.0, 2.0)
        old = json.dumps({"time": "2025-01-01T00:00:00Z", "values": {}, "historical": True})
        await rig.gateway.state.store.add_samples([("m1", old)] * 1500)
    meter.set("static_pressure", 3.0)
    async with site(tmp_path, meter, mqtt={"url": broker.url}) as rig:
        await until(lambda: 2.0 in pressures(cloud, historical=True) and backlog(rig).samples == 0)
    assert pressures(cloud, historical=True)[-2:] == [1.0, 2.0]
    assert cloud.on("/values")[-1].get("historical")
    assert pressures(cloud, historical=False) == [3.0]


async def test_samples_in_flight_at_a_clean_stop_are_kept(tmp_path, cloud, link):
    meter = well()
    async with site(tmp_path, meter, mqtt={"url": link.url, "timeout": 60}) as rig:
        await cloud.first("/values")
        link.cut()
        await move(rig, meter, 1.0, 2.0)
    with open_reader(tmp_path / "data") as reader:
        saved = [json.loads(sample.payload) for sample in reader.samples(0, 10)]
    assert [(body["values"], body["historical"]) for body in saved[-2:]] == [
        ({"static_pressure": 1.0}, True),
        ({"static_pressure": 2.0}, True),
    ]


async def test_samples_reach_the_disk_only_in_an_outage(tmp_path, broker, cloud, monkeypatch):
    monkeypatch.setattr("gateway.outputs.mqtt.json_output._SAVE_EVERY", 0.1)
    meter = well()
    async with site(tmp_path, meter, mqtt={"url": broker.url}) as rig:
        await cloud.first("/values")
        await until(lambda: rig.gateway.state.store.value("devices on wellgate/pad"))
        await until(lambda: backlog(rig).samples == 0)
        log = tmp_path / "data" / "wellgate.db-wal"
        before = log.read_bytes()
        await move(rig, meter, 1.0, 2.0, 3.0, 4.0, 5.0)
        await cloud.first("/values", has(static_pressure=5.0))
        assert log.read_bytes() == before
        broker.stop()
        await move(rig, meter, 6.0)
        await until(lambda: backlog(rig).samples > 0)


async def test_a_full_disk_stops_neither_live_values_nor_delivery(tmp_path, cloud, link, monkeypatch):
    monkeypatch.setattr("gateway.outputs.mqtt.json_output._SAVE_EVERY", 0.1)
    meter = well()
    link.cut()
    async with site(tmp_path, meter, mqtt={"url": link.url}) as rig:
        await store_records(rig, range(3))
        with disk_full():
            await move(rig, meter, 1.0, 2.0)
            await until(lambda: rig.gateway.state.store.failing)
            link.mend()
            link.reset()
            await until(lambda: 1.0 in pressures(cloud, historical=True) and len(sequences(cloud)) == 3)
            await move(rig, meter, 3.0)
            await until(lambda: 3.0 in pressures(cloud, historical=False))
        await until(lambda: backlog(rig).entries == 0)
    assert sequences(cloud) == [0, 1, 2]


async def test_memory_for_samples_is_bounded(tmp_path):
    async with site(tmp_path) as rig:
        buffer = SampleBuffer(rig.gateway.state.store)
        for number in range(5000):
            buffer.add("m1", f"{number:1024}")
        held = await buffer.outbox(0, 5000)
    assert [int(message.payload) for message in held] == list(range(5000 - 1024, 5000))
