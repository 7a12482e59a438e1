"""Statements of Sparkplug 3.0.0 that take time, or more than one broker, to see."""

import asyncio
import json
from dataclasses import replace

import pytest

from gateway.outputs.mqtt.sparkplug.device import Device
from gateway.store.records import Record
from tests.outputs.mqtt.clouds import TWO_POINTS, cloud_site, problems, sparks
from tests.outputs.mqtt.sites import NOON, well
from tests.support.memory_broker import URL, MemoryBroker
from tests.support.virtual import virtual


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@virtual
async def test_a_broker_whose_host_is_offline_is_left_at_once_and_with_no_death(tmp_path, protocol):
    keys = {"url": [URL, "mqtts://other.test"], "primary_host": "scada", "protocol": protocol}
    with MemoryBroker() as broker:
        broker.publish("spBv1.0/STATE/scada", json.dumps({"online": False, "timestamp": 5}), retain=True)
        async with cloud_site(tmp_path, sparkplug=keys) as rig:
            await asyncio.sleep(60)
            assert "scada is not online" in problems(rig)["primary host"]
            assert (sparks(broker), len(broker.attempts) < 25) == ([], True)
    (first, _), (second, hello) = broker.attempts[:2]
    # tck-id-operational-behavior-primary-application-state-with-multiple-servers-walk
    assert (second - first < 1, hello.url.endpoint.host) == (True, "other.test")


@virtual
async def test_aliases(tmp_path):
    meters = [well(), well(address=2)]
    with MemoryBroker() as broker:
        for temperature in (1, 2):
            async with cloud_site(tmp_path, *meters, sparkplug={"aliases": True}):
                await asyncio.sleep(10)
                meters[1].set("temperature", temperature)
                await asyncio.sleep(10)
    births = [
        (each.device, metric)
        for each in sparks(broker, "NBIRTH", "DBIRTH")
        for metric in each.metrics.values()
    ]
    # tck-id-payloads-alias-birth-requirement, tck-id-operational-behavior-data-commands-rebirth-name-aliases
    assert all(metric.HasField("alias") != (metric.name == "Node Control/Rebirth") for _, metric in births)
    named = {(device, metric.name, metric.alias) for device, metric in births if metric.alias}
    assert len(named) == len({alias for *_, alias in named}) == 10  # tck-id-payloads-alias-uniqueness
    data = [metric for each in sparks(broker, "DDATA") for metric in each.payload.metrics]
    assert [(("m2", "temperature", each.alias) in named, each.float_value) for each in data] == [
        (True, 1),
        (True, 2),
    ]
    # tck-id-payloads-alias-data-cmd-requirement, tck-id-payloads-metric-datatype-not-req
    assert not any(each.HasField("name") or each.HasField("datatype") for each in data)


@virtual
async def test_names_that_differ_only_in_case_are_a_problem(tmp_path):
    devices = [TWO_POINTS | {"name": "Well"}, TWO_POINTS | {"name": "well"}]
    with MemoryBroker():
        async with cloud_site(tmp_path, well(), well(address=2), device=devices, sparkplug={}) as rig:
            assert "'Well' and 'well'" in problems(rig)["names"]  # tck-id-case-sensitivity-sparkplug-ids


@virtual
async def test_a_retracted_record_is_written_over_and_a_secret_is_null(tmp_path):
    with MemoryBroker():
        async with cloud_site(tmp_path, device=TWO_POINTS | {"archives": ["hourly", "events"]}) as rig:
            device = Device(rig.state(), "all", lambda _: 0, lambda _: None)
            device.birth()
    hourly = Record("m1", "hourly", "a", NOON, None, 1, True, {"volume": 1.5}, b"", meter_id="W-1")
    assert {each.name: each.value for each in device.history(hourly)}["hourly/meter_id"] == "W-1"
    gone = device.history(replace(hourly, retracted=True))
    assert {(each.value, each.quality, each.time) for each in gone} == {(None, "bad", NOON)}
    assert "hourly/volume" in {each.name for each in gone}
    event = Record("m1", "events", "b", NOON, None, 1, True, {"old": 1234, "new": 4321}, b"", secret=True)
    assert [each.value for each in device.history(event)] == ["b", 1, None, None]
