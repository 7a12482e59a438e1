"""Sparkplug payloads through pysparkplug. It needs an old paho, so this runs in an environment of its own.

Each line read is JSON: a payload in hex, to decode; or a metric's name and value, to encode as a command.
"""

import json
import sys

import pysparkplug
from pysparkplug._protobuf import Payload


def metric(raw):
    decoded = pysparkplug.Metric.from_pb(raw)
    properties = zip(raw.properties.keys, raw.properties.values, strict=True)
    return {
        "name": decoded.name,
        "type": decoded.datatype.name,
        "value": decoded.value,
        "time": decoded.timestamp,
        "null": decoded.is_null,
        "historical": decoded.is_historical,
        "description": raw.metadata.description,
        "properties": {key: [each.type, getattr(each, each.WhichOneof("value"))] for key, each in properties},
    }


def decode(text):
    payload = Payload.FromString(bytes.fromhex(text))
    seq = payload.seq if payload.HasField("seq") else None
    return {"time": payload.timestamp, "seq": seq, "metrics": [metric(raw) for raw in payload.metrics]}


def encode(name, value):
    kind = pysparkplug.DataType.BOOLEAN if isinstance(value, bool) else pysparkplug.DataType.FLOAT
    command = pysparkplug.NCmd(timestamp=1, metrics=(pysparkplug.Metric(1, name, kind, value=value),))
    return command.encode(include_dtypes=True).hex()


for line in sys.stdin:
    request = json.loads(line)
    print(
        json.dumps(decode(request) if isinstance(request, str) else encode(*request), default=str), flush=True
    )
