"""The JSON of the `status`, `meta`, `alarms` and `values` topics."""

import json
import math
import time
from collections.abc import Container, Iterable, Iterator
from typing import Any

from gateway.outputs.mqtt.changes import Samples
from gateway.profiles.points import Point
from gateway.profiles.times import iso_utc
from gateway.runtime.clock import BoxClock
from gateway.state.life import Status
from gateway.state.live import DeviceState, Quality
from gateway.store.records import WRONG_BOX_CLOCK

_ONE_POLL = 2.0
"""Seconds within which the replies to a poll share a message, under the time of the first."""

_BY_POINT = ("values", "quality")

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def site_status(online: bool) -> str:
    return json.dumps({"online": online})


def flagged(message: str, clock: BoxClock) -> str:
    """A message with a time in it says so while that time is wrong."""
    return message if clock.believable else f'{message[:-1]},"flag":{_encode(WRONG_BOX_CLOCK)}}}'


def device_status(state: DeviceState, since: float) -> str:
    online = state.status is Status.ONLINE
    return _encode({"online": online, "time": iso_utc(since), "reason": "" if online else state.reason})


def alarms(active: list[str], since: float) -> str:
    return _encode({"time": iso_utc(since), "active": active})


def device_gone(reason: str) -> str:
    return _encode({"online": False, "time": iso_utc(time.time()), "reason": reason})


def meta(state: DeviceState, published: Iterable[Point]) -> str:
    points = {
        point.name: {
            "register": point.register or None,
            "type": point.type.value,
            "unit": state.unit(point),
            "description": point.description,
        }
        for point in published
    }
    return _encode({"profile": state.device.profile.name, "identity": state.identity(), "points": points})


def values(state: DeviceState, samples: Samples, room: float = math.inf) -> Iterator[tuple[list[Point], str]]:
    """A message for each poll that the samples came from, oldest first; more, to fit in `room`."""
    for read, points in _by_poll(state, samples):
        doubtful = (point for point in points if samples[point].quality is not Quality.GOOD)
        body = {
            "time": iso_utc(read),
            "values": {point.name: samples[point].value for point in points},
            "quality": {point.name: samples[point].quality.value for point in doubtful},
        }
        for names, message in _cut(body, room):
            yield [point for point in points if point.name in names], message


def pieces(message: str, room: int) -> list[str]:
    """A message of `values`, as several if it is longer than `room`."""
    return [message] if len(message) <= room else [piece for _, piece in _cut(json.loads(message), room)]


def _cut(body: dict[str, Any], room: float) -> Iterator[tuple[Container[str], str]]:
    message, names = _encode(body), list(body["values"])
    if len(message) <= room or len(names) < 2:
        yield body["values"], message
        return
    for half in (names[: len(names) // 2], names[len(names) // 2 :]):
        parts = {key: {name: body[key][name] for name in half if name in body[key]} for key in _BY_POINT}
        yield from _cut(body | parts, room)


def historical(message: str) -> str:
    return message[:-1] + ',"historical":true}'


def _by_poll(state: DeviceState, samples: Samples) -> list[tuple[float, list[Point]]]:
    polls: list[tuple[float, list[Point]]] = []
    latest: dict[object, tuple[float, list[Point]]] = {}
    times = {point: sample.time for point, sample in samples.items() if sample.time is not None}
    for point in sorted(times, key=times.__getitem__):
        rate = state.device.points.get(point)
        if rate not in latest or times[point] - latest[rate][0] > _ONE_POLL:
            latest[rate] = times[point], []
            polls.append(latest[rate])
        latest[rate][1].append(point)
    if unread := [point for point in samples if point not in times]:
        polls = polls or [(time.time(), [])]
        polls[-1][1].extend(unread)
    return polls
