"""From stored messages to packets: each one's rank under the data plan, and pieces that the broker takes."""

import asyncio
import json
import math
import time
from datetime import datetime

from gateway.outputs.mqtt import payloads
from gateway.outputs.mqtt.costs import DAY
from gateway.outputs.mqtt.packets import Kind, Packet
from gateway.outputs.mqtt.plan import DataPlan
from gateway.store import Message

_RECENT = {"daily": 2 * DAY, "checks": -math.inf, "configuration": -math.inf}
"""Findings and configurations are rare, so even a new one is no guide to the rest of the month."""
_OTHERWISE_RECENT = 3 * 3600


def kind_by_age(topic: str, moment: float | None) -> Kind:
    """An entry that is not recent is part of a backfill."""
    recent = moment is not None and time.time() - moment < _RECENT.get(topic, _OTHERWISE_RECENT)
    return Kind.ESSENTIAL if recent else Kind.ONE_OFF


class EntryPacker:
    """For the outbox. Only the updates of a record that is still filling are ever put off."""

    def __init__(self, plan: DataPlan) -> None:
        self._plan = plan
        self._loop = asyncio.get_running_loop()
        self._updated_at: dict[str, float] = {}
        self._put_off: dict[str, str] = {}
        """By the record's id: its topic."""

    @property
    def put_off(self) -> int:
        return len(self._put_off)

    @property
    def next_due(self) -> float:
        return min(map(self._due, self._put_off.values()), default=math.inf)

    def pack(self, topic: str, message: Message, room: int) -> list[Packet]:
        body = json.loads(message.payload)
        self._put_off.pop(body.get("id"), None)
        if body.get("closed") is not False or body.get("retracted"):
            moment = datetime.fromisoformat(body["time"]).timestamp() if body.get("time") else None
            return [Packet(topic, message.payload, kind=kind_by_age(message.topic, moment))]
        if self._loop.time() + 1e-3 < self._due(topic):
            self._put_off[body["id"]] = topic
            return []
        self._updated_at[topic] = self._loop.time()
        return [Packet(topic, message.payload, kind=Kind.FILLING)]

    def _due(self, topic: str) -> float:
        return self._updated_at.get(topic, -math.inf) + self._plan.period(Kind.FILLING)


class SamplePacker:
    next_due = math.inf

    def pack(self, topic: str, message: Message, room: int) -> list[Packet]:
        pieces = payloads.pieces(message.payload, room - Packet(topic, "").size)
        return [Packet(topic, piece, kind=Kind.ONE_OFF, divisible=True) for piece in pieces]
