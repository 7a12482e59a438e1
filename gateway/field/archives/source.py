"""One archive's side of the meter: its requests, and the settings that give its records their meaning."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from gateway.field.archives.decoding import Decoder, Origin
from gateway.field.archives.search import LogChanged
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.profiles import clocks, times, values
from gateway.profiles.points import Point
from gateway.profiles.records import Codec, is_blank
from gateway.runtime.clock import BoxClock
from gateway.wire import requests
from gateway.wire.errors import Code, Refused

_USUAL_PERIODS = {"hourly": 3600, "daily": 86400}
_SECOND_LOOK = 10.0


class Unusable(Exception):
    """The meter and the settings do not fit, so asking again soon would not help."""

    def __init__(self, text: str, cure: str) -> None:
        super().__init__(text)
        self.cure = cure


class Source:
    def __init__(self, meter: Meter, archive: str, priority: Priority = Priority.BACKGROUND) -> None:
        self.device = device = meter.device
        self.archive = archive
        self.log = device.dialect.logs[archive]
        self.codec = Codec(device.profile, archive, self.log)
        self.refused = False
        """Whether the last record asked for was answered with an exception."""
        self.problems = meter.problems
        self._meter = meter
        self._priority = priority
        self._address = self.log.base + device.addressing.offset
        self._identification = meter.identification
        self._settings: dict[str, tuple[Point, bytes] | None] = {}
        self._clock: tuple[datetime, float] | None = None
        """A reading of the meter's clock, and when it was made."""
        self._looked_twice = False
        self.reviewed_at: float | None = None
        """The box's `boot_time` when flagged records were last decoded again."""
        self.may_have_flagged = False
        self.on_read: Callable[[], None] = lambda: None
        """Called when the meter has answered a read of the log."""

    async def begin(self) -> None:
        """Settings are read afresh in each round, when first needed: the meter may have been changed."""
        self._identification = self._meter.identification
        self._settings.clear()
        self._clock = None
        if self.codec.needs_meter_type:
            setting = await self._setting("meter_type")
            kind = values.decode(*setting, self.device.zone, 0) if setting else None
            if kind not in ("orifice", "turbine"):
                text = f"the meter does not say whether it is orifice or turbine (meter_type is {kind})"
                raise Unusable(text, f"set {self.archive}.layouts to the one that fits")
            self.codec = replace(self.codec, meter_type=str(kind))

    @property
    def meter_id(self) -> str | None:
        return self._identification.meter_id

    async def confirm_identity(self) -> None:
        """Raises NoAnswer or LogChanged if another meter may have taken this one's address."""
        await self._meter.confirm_identity(self._priority)
        if self._meter.identification is not self._identification:
            raise LogChanged

    async def confirm_loss(self, *, vague: bool) -> None:
        """Before believing that collected records have left the meter. Raises LogChanged to look again.

        `vague`: the evidence is a refusal or an empty log, which a busy or starting meter also gives.
        """
        await self.confirm_identity()
        if vague and not self._looked_twice:
            await asyncio.sleep(min(_SECOND_LOOK, self.device.archive_poll))
            self._looked_twice = True
            raise LogChanged

    def found_place(self) -> None:
        """The collector knows where it is in the log, so the next doubt gets a second look again."""
        self._looked_twice = False

    # Requests

    async def read(self, position: int, quantity: int, sizes: Iterable[int], *, once: bool = False) -> bytes:
        function = self.device.dialect.read_function
        request = requests.read(function, self._address + position, quantity, sizes, exclusive=once)
        data = await self._ask(request, once)
        self.on_read()
        return data

    async def read_one(self, position: int, quantity: int) -> bytes | None:
        """One record. None for a place that was never written. One refusal alone is not believed."""
        for _ in range(2):
            try:
                raw = await self.read(position, quantity, self.codec.sizes)
            except Refused as refusal:
                if refusal.code not in (Code.ILLEGAL_ADDRESS, Code.ILLEGAL_VALUE):
                    raise
            else:
                self.refused = False
                return None if is_blank(raw) else raw
        self.refused = True
        return None

    async def acknowledge(self) -> None:
        await self._ask(requests.write_bit(self._address, True), once=True)

    async def numbers(self, *names: str | None) -> list[int | None]:
        """Counters, as they are now. None for one that the meter lacks."""
        found = await self._points(filter(None, names))
        return [_whole(found.get(name or "")) for name in names]

    async def _ask(self, request: requests.Request, once: bool) -> bytes:
        if self._meter.identification is not self._identification:
            raise LogChanged
        return await self._meter.ask(request, self._priority, once=once)

    async def _points(self, names: Iterable[str]) -> dict[str, tuple[Point, bytes]]:
        known = filter(None, map(self.device.profile.points.get, names))
        points = [point for point in known if self.device.addressing.reaches(point.bank, point.register)]
        raws = await self._meter.read(points, self._priority) if points else {}
        return {point.name: (point, raw) for point, raw in raws.items()}

    # Settings

    async def _learn(self, names: Iterable[str]) -> None:
        if unknown := [name for name in names if name not in self._settings]:
            self._settings |= dict.fromkeys(unknown) | await self._points(unknown)

    async def _setting(self, name: str | None) -> tuple[Point, bytes] | None:
        if name is None:
            return None
        await self._learn([name])
        return self._settings[name]

    async def depth(self) -> int:
        return await self.stated_depth() or self.log.depth

    async def stated_depth(self) -> int | None:
        """None when the meter has no such register, refuses it, or leaves it at 0."""
        return _whole(await self._setting(self.log.depth_point)) or None

    async def period(self) -> int | None:
        """The seconds that a full record covers. Events have none."""
        return _whole(await self._setting(self.log.period_point)) or _USUAL_PERIODS.get(self.archive)

    async def units(self) -> dict[str, str]:
        """By field, those that depend on how the meter is set."""
        fields = [
            f for layout in self.codec.layouts for f in layout.by_name.values() if values.unit_points(f)
        ]
        await self._learn([*(name for f in fields for name in values.unit_points(f)), *self._saving_point])
        return {field.name: unit for field in fields if (unit := values.unit_of(field, self._settings.get))}

    async def ignores_saving(self) -> bool:
        await self._learn(self._saving_point)
        return clocks.ignores_saving(self._raws(self._saving_point), self.device.dialect)

    @property
    def _saving_point(self) -> list[str]:
        return list(filter(None, [self.device.dialect.saving_point]))

    def _raws(self, names: Iterable[str]) -> dict[Point, bytes]:
        return dict(filter(None, map(self._settings.get, names)))

    async def origin(self, box: BoxClock, *, afresh: bool = False) -> Origin:
        """How things stand now. The meter's clock is read once in a round, unless `afresh`."""
        device = self.device
        told = [point.name for point in clocks.reading_points(device.profile)]
        saving = [point.name for point in clocks.saving_points(device.profile, device.dialect)]
        if afresh or self._clock is None:
            for name in (*told, *saving[1:]) if afresh else ():
                self._settings.pop(name, None)
            await self._learn([*told, *saving[1:], *filter(None, [self.log.period_point])])
            shown = clocks.shown(self._raws(told))
            self._clock = (shown, time.monotonic()) if shown else None
        clock = None
        if self._clock:
            clock = int(
                (self._clock[0] - times.EPOCH_1970).total_seconds() + time.monotonic() - self._clock[1]
            )
        return replace(
            self.origin_unasked(box),
            units=await self.units(),
            standard=await self.ignores_saving(),
            saving=clocks.shows_saving(self._raws(saving), device.dialect),
            clock=clock,
        )

    def origin_unasked(self, box: BoxClock) -> Origin:
        """The part that needs no answer from the meter."""
        return Origin(
            base=self.log.base,
            meter_type=self.codec.meter_type,
            now=int(time.time()) if box.believable else None,
            run=box.run,
            uptime=int(time.monotonic()),
            replaced_at=self._identification.replaced_at,
        )

    # Meaning

    @property
    def may_be_filling(self) -> bool:
        """Whether the newest record could be that of the period under way."""
        return self.archive != "events" and (self.log.kind == "sequence" or self.log.stamp == "start")

    async def is_complete(self, newest: bytes, box: BoxClock) -> bool:
        """Whether the log's newest record covers a whole period, or one that has ended."""
        if not self.may_be_filling:
            return True
        decoded, period = self.codec.decode(newest), await self.period() or 0
        if isinstance(seconds := decoded.fields.get("period_seconds"), int | float):
            return seconds >= period
        start, decoder = decoded.local_time, Decoder(self.device, self.archive, await self.origin(box))
        now = decoder.local(time.time() if decoder.meter_time is None else decoder.meter_time)
        return start is None or not start <= now < start + timedelta(seconds=period)


def _whole(reading: tuple[Point, bytes] | None) -> int | None:
    number = values.number(*reading) if reading else math.nan
    return round(number) if math.isfinite(number) and number >= 0 else None
