"""What hosts say to the node: commands, and the primary host's STATE."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import DecodeError

from gateway.inputs.errors import quote
from gateway.outputs.mqtt.orders import Request
from gateway.outputs.mqtt.sparkplug.metrics import type_of
from gateway.outputs.mqtt.sparkplug.schema import DataType, Payload
from gateway.profiles.points import Format, Point
from gateway.profiles.profile import Profile
from gateway.profiles.times import iso_utc
from gateway.profiles.values import shortest

REBIRTH = "Node Control/Rebirth"
_LONGEST = 65536
COMMAND_LIFE = 30
"""Seconds from its timestamp in which a DCMD may be carried out."""
_SIGNED_BITS = {1: 8, 2: 16, DataType.INT32: 32, DataType.INT64: 64}
"""By datatype. A signed number is carried in an unsigned field."""
_VALUE_FIELDS = ("int_value", "long_value", "float_value", "double_value", "boolean_value", "string_value")


class Dropped(Exception):
    """Why a message is not acted on."""


@dataclass(frozen=True, slots=True)
class HostState:
    online: bool
    timestamp: float


def require_rebirth(data: bytes, *, to_node: bool, retained: bool) -> None:
    """Raises Dropped for all but a request for rebirth."""
    _check_length(data)
    if retained:
        raise Dropped("it is a retained message; clear it on the broker")
    metrics = _payload(data).metrics
    if not (to_node and any(metric.name == REBIRTH and metric.boolean_value for metric in metrics)):
        names = quote([metric.name for metric in metrics[:3]])
        why = (
            f"the only command is {REBIRTH} = true" if to_node else "[sparkplug] does not have writes = true"
        )
        raise Dropped(f"it sets {names}, and {why}")


def device_command(data: bytes, profile: Profile, name_of: Callable[[int], str | None]) -> Request:
    """A DCMD has no id and no expiry. Its bytes, with their timestamp, stand for both. Never raises."""
    try:
        _check_length(data)
        payload = _payload(data)
        values: dict[str, object] = {}
        for metric in payload.metrics:
            name = metric.name or (name_of(metric.alias) if metric.HasField("alias") else None)
            if not isinstance(name, str):
                raise Dropped("a metric has neither a name nor an alias from this device's birth")
            if name in values:
                raise Dropped(f"{quote(name)} is given twice")
            values[name] = _value(metric, profile.points.get(name))
    except Dropped as why:
        return Request(fault=str(why))
    sent, fault = payload.timestamp / 1000, None
    if not values:
        fault = "it has no metric"
    elif not sent:
        fault = "it has no timestamp"
    elif sent > time.time() + COMMAND_LIFE:
        fault = (
            f"its timestamp is {sent - time.time():.0f} s ahead; check the clocks of the host and the gateway"
        )
    return Request(f"dcmd-{hashlib.sha256(data).hexdigest()[:16]}", sent + COMMAND_LIFE, values, fault)


def _value(metric: Any, point: Point | None) -> object:
    """In the form that the JSON topics show."""
    field = next((field for field in _VALUE_FIELDS if metric.HasField(field)), None)
    if field is None or metric.is_null or metric.is_historical:
        return None
    value, datatype = getattr(metric, field), metric.datatype or (point and type_of(point))
    if field == "float_value":
        return shortest(value)
    if field in ("int_value", "long_value") and datatype == DataType.DATE_TIME:
        return iso_utc(value / 1000) if value < 2**42 else None
    if field in ("int_value", "long_value") and (bits := _SIGNED_BITS.get(datatype or 0)):
        bits = 64 if value >= 2**32 else bits
        bits = 32 if 2**bits <= value < 2**32 else bits
        return value - 2**bits if value >= 2 ** (bits - 1) else value
    return [] if value == "" and point and point.format is Format.BITS else value


def _payload(data: bytes) -> Any:
    try:
        return Payload.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise Dropped("it is not a Sparkplug B payload") from None


def host_state(data: bytes) -> HostState:
    """Raises Dropped."""
    _check_length(data)
    try:
        match json.loads(data):
            case {"online": bool(online), "timestamp": int(moment) | float(moment)} if math.isfinite(moment):
                return HostState(online, moment)
    except (ValueError, OverflowError, RecursionError):
        pass
    raise Dropped('it is not JSON with "online" and "timestamp", as in Sparkplug 3.0')


def _check_length(data: bytes) -> None:
    if len(data) > _LONGEST:
        raise Dropped(f"it has {len(data)} bytes, and the limit is {_LONGEST}")
