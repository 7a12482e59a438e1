"""Sites at the default settings on virtual time, with a broker in memory."""

import asyncio
import contextlib
from dataclasses import dataclass

from gateway.outputs.mqtt.sparkplug.schema import Payload
from tests.outputs.mqtt.sites import well
from tests.support.memory_broker import URL
from tests.support.rig import running

TWO_POINTS = {"points": ["static_pressure", "temperature"]}


@contextlib.asynccontextmanager
async def cloud_site(folder, *meters, device=TWO_POINTS, mqtt=None, sparkplug=None, **keys):
    if mqtt is not None or sparkplug is None:
        keys["mqtt"] = {"url": URL, **(mqtt or {})}
    if sparkplug is not None:
        keys["sparkplug"] = {"url": URL, "group": "g", **sparkplug}
    async with running(folder, *(meters or [well()]), device=device, **keys) as rig:
        yield rig
    await asyncio.sleep(1)  # For what is still on its way.


def problems(rig):
    """The outputs' own, as text and cure by kind."""
    found = rig.problems().items()
    return {
        kind: f"{each.text}; {each.cure}" for (name, kind), each in found if name in ("mqtt", "sparkplug")
    }


@dataclass
class Spark:
    verb: str
    device: str
    payload: object
    time: float
    size: int

    @property
    def metrics(self):
        return {metric.name or metric.alias: metric for metric in self.payload.metrics}


def sparks(broker, *verbs):
    """The node's messages. No `seq` may have a hole, and no data come before its birth."""
    found, expected, born = [], None, set()
    for each in broker.heard:
        _, _, verb, *rest = [*each.topic.split("/"), "", ""]
        if not each.topic.startswith("spBv1.0/g/") or verb.endswith("CMD"):
            continue
        spark = Spark(verb, rest[1], Payload.FromString(each.payload), each.time, len(each.payload))
        if verb == "NBIRTH":
            expected, born = 0, set()
        if verb != "NDEATH":
            assert spark.payload.seq == expected
            expected = (expected + 1) % 256
        if verb == "DBIRTH":
            born.add(spark.device)
        assert verb != "DDATA" or spark.device in born
        found.append(spark)
    return [spark for spark in found if not verbs or spark.verb in verbs]


def record_numbers(broker):
    name = "hourly/sequence"
    return [each.metrics[name].long_value for each in sparks(broker, "DDATA") if name in each.metrics]
