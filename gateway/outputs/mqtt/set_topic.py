"""The JSON of a device's `set` topic."""

import json
from datetime import datetime
from typing import Any

from gateway.inputs.errors import quote, suggest
from gateway.outputs.mqtt.orders import Request

_LONGEST = 16384
_LONGEST_ID = 128
_KEYS = ("id", "expires", "values")
_EXAMPLE = '{"id": "a1", "expires": "2027-01-05T14:00:30Z", "values": {"contract_hour": 9}}'


def parse_order(data: bytes) -> Request:
    """Never raises: a faulty order is answered too, under its id if it has one."""
    if len(data) > _LONGEST:
        return Request(fault=f"it has {len(data)} bytes, and the limit is {_LONGEST}")
    try:
        body = json.loads(data, object_pairs_hook=_without_twins)
    except (ValueError, RecursionError) as error:
        return Request(fault=f"it is not sound JSON ({error}); write it as {_EXAMPLE}")
    if not isinstance(body, dict):
        return Request(fault=f"it is not a JSON object; write it as {_EXAMPLE}")
    id_, expires = _id(body.get("id")), _moment(body.get("expires"))
    values = body["values"] if isinstance(body.get("values"), dict) else {}
    fault = None
    if id_ is None:
        fault = f'it needs an "id": a text of 1 to {_LONGEST_ID} characters that no other order has had'
    elif expires is None:
        fault = 'it needs "expires": a time with its zone, as in "2027-01-05T14:00:30Z"'
    elif not values:
        fault = 'it needs "values", as in {"contract_hour": 9}'
    elif unknown := [key for key in body if key not in _KEYS]:
        fault = f"unknown key {quote(unknown[0])}; {suggest(unknown[0], _KEYS)}"
    return Request(id_, expires or 0, values, fault)


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(body := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return body


def _id(value: object) -> str | None:
    text = str(value) if type(value) in (str, int) else ""
    return text if text.strip() and text.isprintable() and len(text) <= _LONGEST_ID else None


def _moment(value: object) -> float | None:
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else None
        return max(0.0, moment.timestamp()) if moment and moment.tzinfo else None
    except (ValueError, OverflowError):
        return None
