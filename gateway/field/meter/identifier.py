"""Identifying a meter: its model by the profile's checks, and which one it is by its id."""

import asyncio
import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass

from gateway.field.line.arbiter import Priority
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.field.meter.id_check import IdCheck
from gateway.field.meter.identity import IdentityInDoubt, Mismatch, Verifier
from gateway.field.meter.meter_ids import Known, MeterIds
from gateway.field.meter.polled import METER_ID, prerequisites
from gateway.field.meter.reader import Reader
from gateway.field.meter.unanswered import Fetcher
from gateway.profiles import clocks, values
from gateway.profiles.points import Format, Point
from gateway.state.life import Event
from gateway.state.live import DeviceState
from gateway.wire.errors import LineError, Refused

RECHECKING = "the meter's identity is being checked again"


@dataclass(frozen=True, eq=False, slots=True)
class Identification:
    """One passing of the identity checks. After the next, the meter may be another, or cold-started."""

    meter_id: str | None = None
    """None for a meter that has no id, or a blank one."""
    replaced_at: float | None = None
    """When it was first found in another meter's place, in UTC. Its older records are not this well's."""
    replaced: str | None = None
    """That other meter's id."""

    @classmethod
    def of(cls, known: Known | None) -> "Identification":
        return cls(known.meter_id, known.replaced_at, known.replaced) if known else cls()


class Identifier:
    """Identifies one device's meter, and judges later replies against that."""

    def __init__(
        self, state: DeviceState, channel: Channel, fetcher: Fetcher, ids: MeterIds, values_block: Block
    ) -> None:
        self.latest = Identification()
        self.check = IdCheck(channel, self.require_same_meter)
        self._state = state
        self._device = device = state.device
        self._fetcher = fetcher
        self._ids = ids
        self._verifier = Verifier(device, fetcher, values_block)
        point = device.profile.points.get(METER_ID)
        self._id_point = point if point and point.type.textual else None
        ids.attach(device, self._still_has)

    async def identify(self, reader: Reader, priority: Priority, since: float | None) -> dict[Point, bytes]:
        """Returns what it read, which includes all that the values depend on. Raises a LineError."""
        self.check.forget()
        raws = await self._verifier.verify(priority, since)
        self.check.begin(self._block_of(self._verifier.witness), is_id=False)

        def take(more: dict[Point, bytes]) -> None:
            self.require_same_meter(more)
            raws.update(more)

        reader.forget()
        for block in reader.plan(frozenset(prerequisites(self._device)).difference(raws)):
            await reader.read(block, priority, since, take)
        point = self._id_point
        found = values.text(point, raws[point]) if point and point in raws else ""
        self.latest = Identification.of(await self._ids.judge(self._device, found, self._time_now))
        self.check.begin(self._block_of(point if found else self._verifier.witness), is_id=bool(found))
        return raws

    async def confirm(self, priority: Priority, within: float, since: float | None) -> None:
        known = self.latest
        if self.check.is_due or asyncio.get_running_loop().time() >= self.check.passed_at + within:
            await self.check.run(priority, since)
        if known.meter_id and not self._ids.settled:
            with contextlib.suppress(Mismatch):
                now = await self._ids.judge(self._device, known.meter_id, self._time_now)
                if Identification.of(now).replaced_at == known.replaced_at:
                    return
            self._state.advance(Event.CONTRADICTED)
            raise IdentityInDoubt(RECHECKING)

    def require_same_meter(self, raws: Mapping[Point, bytes | None]) -> None:
        """Raises IdentityInDoubt if these readings do not fit the meter. None stands for a refusal."""
        point, renamed = self._id_point, False
        if point and point in raws and self._state.life.is_identified:
            renamed = values.text(point, raws[point] or b"") != (self.latest.meter_id or "")
        if renamed or self._verifier.contradicted(raws):
            self._state.advance(Event.CONTRADICTED)
            raise IdentityInDoubt(RECHECKING)

    def _block_of(self, point: Point | None) -> Block | None:
        return Block(self._device.addressing, [point]) if point else None

    async def _still_has(self, meter_id: str) -> bool:
        if self.latest.meter_id != meter_id or not self._state.life.may_be_asked:
            return False
        try:
            await self.check.run(Priority.LIVE)
        except LineError:
            return False
        return True

    async def _time_now(self) -> float:
        """By the meter's clock, when the box's own cannot be right."""
        clock = self._device.profile.points.get(clocks.CLOCK)
        if (
            self._ids.clock_is_believable
            or not clock
            or clock.format not in (Format.TIME_1970, Format.TIME_1990)
        ):
            return time.time()
        block = Block(self._device.addressing, [clock])
        with contextlib.suppress(Refused, ValueError):
            raw = block.cut(await self._fetcher.fetch(block, Priority.LIVE))[clock]
            return values.clock_time(clock, values.number(clock, raw), self._device.zone, time.time())
        return time.time()
