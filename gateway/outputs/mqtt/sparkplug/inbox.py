"""What hosts say to the node: commands, and the primary host's STATE. None of it reaches a meter."""

import json
import math
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from gateway.inputs.errors import quote
from gateway.outputs.mqtt.sparkplug.schema import Payload

REBIRTH = "Node Control/Rebirth"
_LONGEST = 65536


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
    try:
        metrics = Payload.FromString(data).metrics
    except (DecodeError, UnicodeDecodeError):
        raise Dropped("it is not a Sparkplug B payload") from None
    if not (to_node and any(metric.name == REBIRTH and metric.boolean_value for metric in metrics)):
        names = quote([metric.name for metric in metrics[:3]])
        raise Dropped(f"it sets {names}, and the only command is {REBIRTH} = true")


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
