"""The data plan: what an output has used this month, and how long each kind of message must wait.

The estimate says how the cost falls as messages are spaced out. What is really sent corrects it.
"""

import asyncio
import contextlib
import math
import time
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from typing import Protocol

from gateway.config.brokers import BrokerSettings
from gateway.outputs.mqtt import estimate
from gateway.outputs.mqtt.costs import AIM, DAY, MB, MONTH, STRETCH
from gateway.outputs.mqtt.packets import Kind, Packet
from gateway.state.brokers import BrokerState
from gateway.state.site import SiteState
from gateway.store import StoreError

_REVIEW_EVERY = 10.0
_SAVE_EVERY = 3600.0
_UNSAVED_SHARE = 0.001
"""Of the allowance: the most that a power cut takes off the count."""
_MEMORY = 2 * DAY
"""Measured rates fade over this time."""
_ESSENTIAL_WEIGHT, _ELASTIC_WEIGHT = 3 * DAY, DAY
"""Each estimate counts as this much time of measuring, so that one reconnect does not swing the plan."""
_LEAST_CORRECTION = 0.5
"""A well that is shut in may flow again."""
_RETRY_SHARE = 0.25
_OUTSIDE_THE_SOCKET = 400
"""Bytes for each attempt to connect: the name's lookup, and the packets after the close."""


class Link(Protocol):
    def bytes_on_link(self) -> int | None: ...


@dataclass(slots=True)
class _Usage:
    """What is kept across restarts. All but the first two fade."""

    month: str = ""
    used: float = 0
    seconds: float = 0
    essential: float = 0
    elastic: float = 0
    elastic_expected: float = 0


class DataPlan:
    def __init__(self, settings: BrokerSettings, site: SiteState, status: BrokerState) -> None:
        self.allowance = status.allowance = settings.mb_per_month * MB
        self.last_attempt = 0.0
        """Bytes that the latest connection, or attempt at one, cost."""
        self._settings = settings
        self._site = site
        self._status = status
        self._loop = asyncio.get_running_loop()
        self._key = f"data used by {status.name}"
        self._budget = estimate.budget(site.site, settings)
        self._usage = _Usage()
        self._loaded = False
        self._stretch = 0.0
        self._elastic = self._budget.elastic(0)
        """The estimated rate at that stretch."""
        self._planned_for = math.nan
        self._links: dict[Link, int] = {}
        self._exact = True
        """Whether the system counts the bytes for us."""
        self._counted = 0.0
        self._sent = dict.fromkeys(Kind, 0.0)
        """Since the last review, as estimated for each packet. `_counted` is their true total."""
        self._reviewed_at = self._saved_at = self._loop.time()
        self._saved = 0.0

    @property
    def month(self) -> str:
        return self._usage.month

    def period(self, kind: Kind) -> float:
        """The least seconds between a device's messages of this kind."""
        return self._budget.period(kind, self._stretch)

    def stretched(self, kind: Kind) -> float:
        """As `period`, for the plan's sake alone."""
        return STRETCH[kind] * self._stretch

    def affordable(self, size: float) -> float:
        """The seconds to leave between tries that cost so many bytes and may bring nothing."""
        return min(DAY, size / (_RETRY_SHARE * self.allowance / MONTH)) if self.allowance else 0

    def arrange(self) -> None:
        self._budget = estimate.budget(self._site.site, self._settings)
        self._elastic, self._planned_for = self._budget.elastic(self._stretch), math.nan
        self._review()

    # Counting

    def attach(self, link: Link) -> None:
        self._links[link] = 0

    def detach(self, link: Link) -> None:
        if link in self._links:
            self._count()
            known = link.bytes_on_link() is not None
            extra = _OUTSIDE_THE_SOCKET if known else self._budget.wire.connection
            self._counted += extra
            self.last_attempt = min(self._links.pop(link) + extra, 2 * self._budget.wire.connection)

    def sent(self, packet: Packet) -> None:
        self._note(packet.kind, self._budget.wire.cost(packet.size, answered=packet.qos > 0))

    def pinged(self) -> None:
        self._note(Kind.KEEPALIVE, self._budget.wire.ping)

    def _note(self, kind: Kind, cost: float) -> None:
        self._sent[kind] += cost
        if not self._exact:
            self._counted += cost

    def _count(self) -> None:
        for link, before in self._links.items():
            if (count := link.bytes_on_link()) is None:
                self._exact = False
            else:
                self._counted += count - before
                self._links[link] = count

    # Keeping

    async def load(self) -> None:
        """If the store fails, what it holds is added later."""
        with contextlib.suppress(StoreError):
            stored = await self._site.store.value(self._key)
            self._loaded = True
            with contextlib.suppress(TypeError):
                since_start, self._usage = self._usage.used, _Usage(**stored)
                self._turn_month()
                self._usage.used += since_start
            self._saved = self._usage.used
        self._review()

    async def keep(self) -> None:
        """A job."""
        while True:
            await asyncio.sleep(_REVIEW_EVERY)
            self._review()
            unsaved = abs(self._usage.used - self._saved)
            if (
                self._loop.time() > self._saved_at + _SAVE_EVERY
                or unsaved > _UNSAVED_SHARE * self.allowance > 0
            ):
                await self.save()

    async def save(self) -> None:
        if not self._loaded:
            await self.load()
        self._review()
        if self._loaded:
            with contextlib.suppress(StoreError):
                used = self._usage.used
                await self._site.store.set_value(self._key, asdict(self._usage))
                self._saved, self._saved_at = used, self._loop.time()

    # Planning

    def _review(self) -> None:
        left, length = self._turn_month()
        self._take_in()
        usage, budget = self._usage, self._budget
        measured = max(0, usage.essential) + budget.essential * _ESSENTIAL_WEIGHT
        essential = measured / (usage.seconds + _ESSENTIAL_WEIGHT)
        weight = _ELASTIC_WEIGHT * (self.allowance / MONTH or self._elastic)
        correction = max(
            _LEAST_CORRECTION, (usage.elastic + weight + 1) / (usage.elastic_expected + weight + 1)
        )
        if self.allowance:
            # Never faster than the month's average, since a carrier's month may begin on any day.
            rate = min(AIM * self.allowance / length, (AIM * self.allowance - usage.used) / max(left, 3600))
            spare = max(0, rate - essential) / correction
            if not math.isclose(spare, self._planned_for, rel_tol=0.01):
                self._stretch, self._planned_for = budget.stretch_for(spare), spare
                self._elastic = budget.elastic(self._stretch)
        status = self._status
        status.used, status.live_interval = usage.used, self.period(Kind.LIVE)
        status.forecast = usage.used + (essential + correction * self._elastic) * left
        self._tell(essential * length)

    def _turn_month(self) -> tuple[float, float]:
        """The seconds that are left of the month, and its length."""
        if not self._site.clock.believable:
            return MONTH / 2, MONTH
        now = datetime.fromtimestamp(time.time(), UTC)
        first = datetime(now.year, now.month, 1, tzinfo=UTC)
        following = (first + timedelta(days=32)).replace(day=1)
        if (month := f"{now:%Y-%m}") != self._usage.month:
            self._usage.used = 0 if self._usage.month else self._usage.used
            self._usage.month = month
        return (following - now).total_seconds(), (following - first).total_seconds()

    def _take_in(self) -> None:
        """Add what was sent since the last review. What no packet accounts for is taken as essential."""
        self._count()
        usage, now = self._usage, self._loop.time()
        seconds, self._reviewed_at = now - self._reviewed_at, now
        kept, elastic = math.exp(-seconds / _MEMORY), sum(self._sent[kind] for kind in STRETCH)
        expected = self._elastic * seconds * self._status.connected
        usage.used += self._counted
        usage.seconds = usage.seconds * kept + seconds
        essential = self._counted - elastic - self._sent[Kind.ONE_OFF]
        # Messages that follow closely share their packets, so a backfill costs less than is estimated for it.
        usage.essential = usage.essential * kept + (
            max(0, essential) if self._sent[Kind.ONE_OFF] else essential
        )
        usage.elastic = usage.elastic * kept + elastic
        usage.elastic_expected = usage.elastic_expected * kept + expected
        self._counted, self._sent = 0, dict.fromkeys(Kind, 0.0)

    def _tell(self, essential: float) -> None:
        status, problems = self._status, self._site.problems
        if not self.allowance or max(status.forecast, essential) <= self.allowance:
            problems.clear(status.name, "data plan")
            return
        plan = f"mb_per_month = {self._settings.mb_per_month:g}"
        if essential > AIM * self.allowance:
            text = f"records and status alone take {essential / MB:.3g} MB a month, against {plan}"
        else:
            use = f"{status.used / MB:.3g} MB are used, and the month will end at {status.forecast / MB:.3g}"
            text = f"{use}, against {plan}"
        cure = (
            "records are still sent, and live values held back; raise mb_per_month, or collect fewer archives"
        )
        problems.report(status.name, "data plan", text, cure)
