"""Sparkplug B against Mosquitto, decoded by pysparkplug. Comments name the specification's rules."""

import asyncio
import fcntl
import json
import math
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from gateway.outputs.mqtt.sparkplug.history import OVERLAP
from gateway.outputs.mqtt.sparkplug.metrics import Metric, encode
from gateway.outputs.mqtt.sparkplug.schema import DataType
from tests.outputs.mqtt.sites import MORTAL, NOON, reload, site, store_records, well
from tests.support.archives import ARCHIVES, stored
from tests.support.broker import Mosquitto, retained, subscribed
from tests.support.rig import until

DECODER = "pysparkplug==0.6.1"
NCMD, STATE, REBIRTH = "spBv1.0/permian/NCMD/pad", "spBv1.0/STATE/scada", "Node Control/Rebirth"


@pytest.fixture(scope="module")
def outsider(request, tmp_path_factory):
    """A function that puts one request to decoder.py. Its environment is kept in pytest's cache."""
    cache = getattr(request.config, "cache", None)
    home = (cache.mkdir if cache else tmp_path_factory.mktemp)(DECODER.replace("==", "-"))
    python = home / "bin" / "python"

    def works(*command):
        return Path(command[0]).exists() and not subprocess.run(command, capture_output=True).returncode

    with open(f"{home}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another worker may be making it.
        if not works(python, "-I", "-c", "import pysparkplug"):
            made = works(sys.executable, "-m", "venv", "--clear", home)
            if not (made and works(python, "-I", "-m", "pip", "install", DECODER)):
                pytest.skip(f"pip could not install {DECODER}, the independent Sparkplug decoder")
    command = [python, "-I", Path(__file__).with_name("decoder.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(question):
            print(json.dumps(question), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        ask("")  # Its start must not stall a test's event loop.
        yield ask


@dataclass
class Message:
    topic: str
    verb: str
    qos: int
    time: int
    seq: int | None
    metrics: list

    def __getitem__(self, name):
        return next(metric for metric in self.metrics if metric["name"] == name)

    @property
    def values(self):
        return {metric["name"]: metric["value"] for metric in self.metrics}


class Host:
    def __init__(self, subscriber, outsider):
        self._subscriber, self._outsider = subscriber, outsider
        self._decoded = []

    def all(self, *verbs):
        heard = [each for each in self._subscriber.heard if re.search("BIRTH|DATA|DEATH", each.topic)]
        for each in heard[len(self._decoded) :]:
            payload = self._outsider(each.payload.hex())
            self._decoded.append(Message(each.topic, each.topic.split("/")[2], each.qos, **payload))
        return [message for message in self._decoded if not verbs or message.verb in verbs]

    async def nth(self, verb, number=1):
        await until(lambda: len(self.all(verb)) >= number)
        return self.all(verb)[number - 1]

    async def data(self, name, value):
        return await until(
            lambda: next((m for m in self.all("DDATA") if m.values.get(name, "") == value), None)
        )

    def latest(self):
        """By device and name."""
        return {(m.topic[-2:], each["name"]): each for m in self.all("DBIRTH", "DDATA") for each in m.metrics}

    def history(self, name):
        return [message[name] for message in self.all("DDATA") if name in message.values]

    async def command(self, name, value, topic=NCMD, **options):
        await self._subscriber.publish(topic, bytes.fromhex(self._outsider([name, value])), qos=1, **options)

    async def state(self, online, timestamp, topic=STATE):
        payload = json.dumps({"online": online, "timestamp": timestamp})
        await self._subscriber.publish(topic, payload, qos=1, retain=True)

    def check(self):
        """The rules that hold for every message."""
        expected, declared = None, {}
        for message in self.all():
            if message.verb == "NDEATH":
                assert message.seq is None  # tck-id-topics-ndeath-seq
                assert list(message.values) == ["bdSeq"]  # tck-id-topics-ndeath-payload
                expected = None
                continue
            if message.verb == "NBIRTH":
                expected, declared = 0, {}  # tck-id-topics-nbirth-seq-num
            assert message.seq == expected  # tck-id-payloads-sequence-num-incrementing
            expected = (expected + 1) % 256
            assert message.qos == 0  # tck-id-payloads-nbirth-qos, -dbirth-qos, -ddata-qos
            assert abs(message.time / 1000 - time.time()) < 300  # tck-id-payloads-ddata-timestamp
            times = [metric["time"] for metric in message.metrics]
            assert None not in times  # tck-id-payloads-name-birth-data-requirement
            assert times == sorted(times)  # tck-id-operational-behavior-data-publish-dbirth-order
            types = {(metric["name"], metric["type"]) for metric in message.metrics}
            device = message.topic.split("/")[-1]
            if message.verb == "DBIRTH":
                declared[device] = types
            elif message.verb == "DDEATH":
                del declared[device]
            elif message.verb == "DDATA":
                assert types <= declared[device]  # tck-id-operational-behavior-data-publish-dbirth


@pytest.fixture
def host(cloud, outsider):
    watching = Host(cloud, outsider)
    yield watching
    watching.check()


def node(folder, url, *meters, sparkplug=None, **keys):
    return site(folder, *meters, sparkplug={"url": url, "group": "permian", **(sparkplug or {})}, **keys)


async def test_a_session_from_birth_to_death(tmp_path, broker, host):
    meter = well()
    async with node(tmp_path, broker.url, meter):
        birth, device = await host.nth("NBIRTH"), await host.nth("DBIRTH")
        meter.set("temperature", -4.5)
        data = await host.data("temperature", -4.5)
        assert (
            await retained(broker.port) == {}
        )  # tck-id-payloads-nbirth-retain, -dbirth-retain, -ddata-retain
    death = await host.nth("NDEATH")
    # tck-id-topic-structure
    assert [message.topic for message in host.all()] == [
        "spBv1.0/permian/NBIRTH/pad",
        "spBv1.0/permian/DBIRTH/pad/m1",
        "spBv1.0/permian/DDATA/pad/m1",
        "spBv1.0/permian/NDEATH/pad",
    ]
    # tck-id-message-flow-edge-node-birth-publish-nbirth-payload-bdSeq, tck-id-topics-nbirth-bdseq-matching
    assert (birth["bdSeq"]["type"], birth["bdSeq"]["value"], death.values) == ("INT64", 0, {"bdSeq": 0})
    assert birth[REBIRTH]["value"] is False  # tck-id-payloads-nbirth-rebirth-req
    pressure = device["static_pressure"]
    assert (pressure["type"], pressure["value"]) == ("FLOAT", pytest.approx(103.14))
    assert pressure["description"] == ""  # It is sent once, as a property.
    assert pressure["properties"] == {
        "engUnit": [12, "psia"],
        "documentation": [12, "Absolute line pressure"],
    }
    assert data.values == {"temperature": -4.5}  # tck-id-operational-behavior-data-publish-dbirth-change
    assert data["temperature"]["properties"] == {}
    await until(lambda: "Received DISCONNECT from spb-permian-pad" in broker.log)
    steps = [
        r"as spb-permian-pad \(p2, c1",  # tck-id-principles-persistence-clean-session-311
        # tck-id-message-flow-edge-node-birth-publish-will-message-qos, -will-retained, -topic
        r"Will message specified .*\(r0, q1\)\.\s+\d+:\s+spBv1.0/permian/NDEATH/pad",
        rf"{NCMD} \(QoS 1\)",  # tck-id-message-flow-edge-node-ncmd-subscribe
        "Received PUBLISH .*NBIRTH",
        "Received PUBLISH .*NDEATH",  # tck-id-operational-behavior-edge-node-intentional-disconnect-ndeath
        "Received DISCONNECT from spb-permian-pad",
    ]
    assert re.search(r"[\s\S]*".join(steps), broker.log)


async def test_mqtt_5_disconnects_with_the_will(tmp_path, broker, host):
    async with node(tmp_path, broker.url, sparkplug={"protocol": "5", "node": "edge-9"}):
        assert (await host.nth("NBIRTH")).topic == "spBv1.0/permian/NBIRTH/edge-9"
    await host.nth("NDEATH", 2)  # tck-id-payloads-ndeath-will-message-publisher-disconnect-mqtt50


async def test_bd_seq_rises_with_each_connect_and_wraps(tmp_path, host, link):
    # tck-id-message-flow-edge-node-birth-publish-will-message-payload-bdSeq
    async with site(tmp_path) as rig:
        await rig.gateway.state.store.set_value("bdSeq of spBv1.0/permian/NBIRTH/pad", 253)
    async with node(tmp_path, link.url):
        await host.nth("DBIRTH")
        link.reset()
        await host.nth("DBIRTH", 2)
    async with node(tmp_path, link.url):
        await host.nth("DBIRTH", 3)
    await host.nth("NDEATH", 3)
    assert [message.values["bdSeq"] for message in host.all("NBIRTH", "NDEATH")] == [254, 254, 255, 255, 0, 0]


async def test_attempts_that_reach_no_broker_use_no_bd_seq(tmp_path):
    broker = Mosquitto(tmp_path)
    async with node(tmp_path, broker.url) as rig:
        await until(lambda: rig.state().polls > 8)
        async with broker:
            await until(lambda: rig.gateway.state.brokers["sparkplug"].connected)
            assert await rig.gateway.state.store.value("bdSeq of spBv1.0/permian/NBIRTH/pad") == 0


async def test_every_profile_is_born_before_any_data(tmp_path, broker, host):
    profiles = ["totalflow-6400", "totalflow-monthly", "totalflow-pge", "totalflow-enron", "hawk-enron"]
    meters = [well(name, address) for address, name in enumerate([*profiles, "hawk-standard"], 1)]
    meters[0].set("feature_flags", 0xFFFF_FFFE)
    meters[0].set("calculation_period_counter", 65535)
    async with node(tmp_path, broker.url, *meters, device={"points": None, "poll": 1}) as rig:
        await rig.settled()
        await until(lambda: len(host.all("DBIRTH")) == 6)
        await until(lambda: not any("Quality" in each["properties"] for each in host.latest().values()))
    assert [message.verb for message in host.all()[:8]] == ["NBIRTH", *["DBIRTH"] * 6, "DDATA"]
    assert len(host.all("NBIRTH", "DBIRTH")) == 7  # tck-id-payloads-dbirth-order
    latest = host.latest()
    assert ("m1", "security_seed") not in latest
    for name, kind, value in [
        ("feature_flags", "INT64", 0xFFFF_FFFE),
        ("calculation_period_counter", "INT32", 65535),
        ("meter_type", "STRING", "orifice"),
        ("use_fpb_1985", "BOOLEAN", False),
    ]:
        assert (latest["m1", name]["type"], latest["m1", name]["value"]) == (kind, value)
    assert latest["m1", "clock"]["type"] == "DATETIME"


def test_values_at_the_edges_of_their_types(outsider):
    cases = [
        (DataType.INT32, -32768, -32768),
        (DataType.INT64, -1, -1),
        (DataType.DOUBLE, 2**32 - 1, 2**32 - 1),
        (DataType.STRING, ["low", "high"], "low,high"),
        (DataType.DATE_TIME, "2025-06-15T12:00:00Z", "2025-06-15 12:00:00+00:00"),
        (DataType.DATE_TIME, "1969-12-31T18:00:01Z", None),
        (DataType.INT32, 1.5, None),
    ]
    decoded = outsider(encode([Metric("x", kind, value) for kind, value, _ in cases], 0).hex())["metrics"]
    assert [metric["value"] for metric in decoded] == [expected for *_, expected in cases]
    assert decoded[-1]["properties"] == {"Quality": [3, 0]}


async def test_quality_and_the_death_and_return_of_a_meter(tmp_path, broker, host):
    meter = well()
    async with node(tmp_path, broker.url, meter, **MORTAL):
        await host.nth("DBIRTH")
        meter.set("temperature", math.nan)
        bad = (await host.data("temperature", None))["temperature"]
        # tck-id-payloads-propertyset-quality-value-type, -value-value
        assert (bad["null"], bad["properties"]) == (True, {"Quality": [3, 0]})
        meter.online = False
        assert (await host.nth("DDEATH")).metrics == []  # tck-id-operational-behavior-device-ddeath
        meter.set("temperature", 70.0)
        meter.online = True
        back = (await host.nth("DBIRTH", 2))["temperature"]
        assert (back["value"], "Quality" in back["properties"]) == (70.0, False)
        assert len(host.all("NBIRTH")) == 1


async def test_a_new_unit_or_device_is_declared(tmp_path, broker, host):
    hawk = well("hawk-enron")
    hawk.set("pressure_units", 1)
    async with node(
        tmp_path, broker.url, hawk, device={"points": ["static_pressure", "pressure_units"]}
    ) as rig:
        await host.nth("DBIRTH")
        hawk.set("pressure_units", 0)
        assert (await host.nth("DBIRTH", 2))["static_pressure"]["properties"]["engUnit"][1].startswith("kPa")
        await reload(rig, tmp_path, device=[rig.document["device"][0] | {"name": "other"}])
        assert (await host.nth("DDEATH")).topic.endswith("/m1")
        assert (await host.nth("DBIRTH", 3)).topic.endswith("/other")


async def test_only_rebirth_is_obeyed(tmp_path, broker, cloud, host, caplog):
    meter, device = well(), {"writable": ["orifice_diameter"]}
    await host.command(REBIRTH, True, retain=True)
    async with node(tmp_path, broker.url, meter, device=device) as rig:
        await host.nth("DBIRTH")
        await host.command("orifice_diameter", 2.0, "spBv1.0/permian/DCMD/pad/m1")
        await host.command("Node Control/Reboot", True)
        await host.command(REBIRTH, False)
        for payload in (b"\xff\xff\xff", bytes(70_000), *[b"\x12\x03\x0a\x01\xff"] * 20):
            await cloud.publish(NCMD, payload, qos=1)
        assert len(host.all("NBIRTH")) == 1
        await host.command(REBIRTH, True)
        await host.nth("DBIRTH", 2)  # tck-id-operational-behavior-data-commands-rebirth-action-2
        assert (rig.problems(), list(meter.writes)) == ({}, [])
    # tck-id-operational-behavior-data-commands-rebirth-action-3
    assert [message.values["bdSeq"] for message in host.all("NBIRTH")] == [0, 0]
    for words in ("retained", "orifice_diameter", "Reboot", "not a Sparkplug B payload", "70000 bytes"):
        assert words in caplog.text
    assert caplog.text.count("dropped a message") == 10


async def test_the_primary_host_is_waited_for(tmp_path, broker, cloud, host, caplog):
    await host.state(
        True, 100, "spBv1.0/STATE/another"
    )  # tck-id-message-flow-edge-node-birth-publish-phid-wait-id
    await host.state(False, 100)  # tck-id-message-flow-edge-node-birth-publish-phid-wait-online
    async with node(tmp_path, broker.url, sparkplug={"primary_host": "scada"}) as rig:
        await until(lambda: ("sparkplug", "primary host") in rig.problems())
        await host.state(True, 99)  # tck-id-message-flow-edge-node-birth-publish-phid-wait-timestamp
        await cloud.publish(STATE, "ONLINE", qos=1)
        await until(lambda: caplog.text.count("dropped a message") == 2)
        assert host.all() == []  # tck-id-message-flow-edge-node-birth-publish-phid-wait
        await host.state(True, 200)
        await host.nth("DBIRTH")
        await host.state(
            False, 199
        )  # tck-id-operational-behavior-edge-node-termination-host-offline-timestamp
        await host.command(REBIRTH, True)
        await host.nth("DBIRTH", 2)
        assert (host.all("NDEATH"), rig.problems()) == ([], {})
        await host.state(False, 200)  # tck-id-message-flow-edge-node-birth-publish-phid-offline
        await host.nth("NDEATH")
        await until(lambda: rig.gateway.state.brokers["sparkplug"].connects == 2)
        await host.state(True, 300)
        assert (await host.nth("NBIRTH", 3)).values["bdSeq"] == 1


async def test_the_node_follows_its_host_to_the_next_broker(tmp_path, broker, host, outsider):
    # tck-id-operational-behavior-primary-application-state-with-multiple-servers-walk
    async with Mosquitto(tmp_path) as first, subscribed(first.port) as there:
        other = Host(there, outsider)
        await asyncio.gather(other.state(True, 200), host.state(True, 100))
        async with node(tmp_path, [first.url, broker.url], sparkplug={"primary_host": "scada"}):
            await other.nth("DBIRTH")
            await other.state(False, 200)
            await other.nth("NDEATH")
            assert (await host.nth("NBIRTH")).values["bdSeq"] == 1


@pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-enron", "hawk-enron"])
async def test_records_are_historical_metrics_at_their_own_times(tmp_path, broker, host, profile):
    meter = well(profile, history=50)
    async with node(
        tmp_path, broker.url, meter, device={"archives": ARCHIVES, "points": ["volume_today"]}
    ) as rig:
        for archive in ARCHIVES:
            await until(lambda archive=archive: host.history(f"{archive}/id"))
        await until(lambda: len(host.history("hourly/id")) == len(meter.held("hourly")))
        assert rig.gateway.state.store.backlog.entries > 50  # The JSON topics' outbox is left alone.
    declared = (await host.nth("DBIRTH"))["hourly/volume"]
    assert declared["null"]  # tck-id-operational-behavior-data-publish-dbirth-values
    assert "engUnit" in declared["properties"]
    assert [
        (each["time"] / 1000, each["value"], each["historical"]) for each in host.history("hourly/volume")
    ] == [
        (record.time, pytest.approx(record.fields["volume"]), True) for record in stored(tmp_path, "hourly")
    ]
    for archive in ARCHIVES:
        record = stored(tmp_path, archive)[0]
        sent = await host.data(f"{archive}/id", record.id)
        assert {f"{archive}/{name}" for name in record.fields} <= sent.values.keys()
        assert not any(metric["null"] for metric in sent.metrics)


async def test_records_lost_in_a_dead_link_come_again_with_an_overlap(tmp_path, host, link):
    def sequences():
        return [each["value"] for each in host.history("hourly/sequence")]

    async def saved():
        store = rig.gateway.state.store
        changes = await store.read(lambda reader: reader.changes(0, 300))
        return await store.value("records sent to spBv1.0/permian/DDATA/pad") == {
            "m1": changes[-OVERLAP][0] - 1
        }

    meter, keys = well(history=0), {"device": {"archives": ["hourly"]}}
    async with node(tmp_path, link.url, meter, **keys) as rig:
        await store_records(rig, range(300))  # Enough for seq to wrap.
        await until(saved)
        link.cut()
        await store_records(rig, range(300, 340))
        await until(lambda: b"hourly/339" in link.sent[0])
    link.mend()
    link.reset()
    async with node(tmp_path, link.url, meter, **keys) as rig:
        await host.data("hourly/sequence", 339)
    assert sequences() == [*range(300), *range(300 - OVERLAP, 340)]
    assert host.history("hourly/volume")[-1]["time"] == (NOON + 339) * 1000
