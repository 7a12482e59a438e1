"""One archive's side of the meter: its requests, and the settings that give its records their meaning."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

from gateway.field.archives.cursor import Mark
from gateway.field.archives.search import LogChanged
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.profiles import times, values
from gateway.profiles.points import Format, Point
from gateway.profiles.records import Codec, is_blank
from gateway.store.records import Record
from gateway.wire import requests
from gateway.wire.errors import Code, Refused

_USUAL_PERIODS = {"hourly": 3600, "daily": 86400}
_JUST_LOGGED = range(-60, 1800)
"""The age, in seconds, at which an event in the repeated hour is taken to be of the present turn."""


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

    async def begin(self) -> None:
        """Settings are read afresh in each round, when first needed: the meter may have been changed."""
        self._identification = self._meter.identification
        self._settings.clear()
        if self.codec.needs_meter_type:
            setting = await self._setting("meter_type")
            kind = values.decode(*setting, self.device.zone, 0) if setting else None
            if kind not in ("orifice", "turbine"):
                text = f"the meter does not say whether it is orifice or turbine (meter_type is {kind})"
                raise Unusable(text, f"set {self.archive}.layouts to the one that fits")
            self.codec = replace(self.codec, meter_type=str(kind))

    # Requests

    async def read(self, position: int, quantity: int, sizes: Iterable[int], *, once: bool = False) -> bytes:
        function = self.device.dialect.read_function
        request = requests.read(function, self._address + position, quantity, sizes, exclusive=once)
        return await self._ask(request, once)

    async def read_one(self, position: int, quantity: int) -> bytes | None:
        """One record. None for a place that was never written."""
        self.refused = False
        try:
            raw = await self.read(position, quantity, self.codec.sizes)
        except Refused as refusal:
            if refusal.code not in (Code.ILLEGAL_ADDRESS, Code.ILLEGAL_VALUE):
                raise
            self.refused = True
            return None
        return None if is_blank(raw) else raw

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

    async def _clock(self) -> datetime:
        """What the meter's clock reads, or failing that what it should."""
        now, setting = time.time(), await self._setting("clock")
        if (
            setting
            and setting[0].format in (Format.TIME_1970, Format.TIME_1990)
            and (seconds := _whole(setting))
        ):
            now = values.clock_time(setting[0], seconds, self.device.zone, now)
        return self._local(now)

    def _local(self, moment: float) -> datetime:
        return times.to_local(moment, self.device.zone, standard=self.log.standard_time)

    # Meaning

    @property
    def may_be_filling(self) -> bool:
        """Whether the newest record could be that of the period under way."""
        return self.archive != "events" and (self.log.kind == "sequence" or self.log.stamp == "start")

    async def is_complete(self, newest: bytes) -> bool:
        """Whether the log's newest record covers a whole period, or one that has ended."""
        if not self.may_be_filling:
            return True
        decoded, period = self.codec.decode(newest), await self.period() or 0
        if isinstance(seconds := decoded.fields.get("period_seconds"), int | float):
            return seconds >= period
        start = decoded.local_time
        return start is None or not start <= await self._clock() < start + timedelta(seconds=period)

    async def record(
        self, id_: str, raw: bytes, sequence: int, previous: Mark | None, *, closed: bool = True
    ) -> Record:
        decoded = self.codec.decode(raw, self._local(time.time()))
        if decoded.flag:  # It may be this box's clock that is wrong.
            decoded = self.codec.decode(raw, await self._clock())
        local = decoded.local_time
        return Record(
            device=self.device.name,
            archive=self.archive,
            id=id_,
            time=self._utc(local, previous.time if previous else None) if local else None,
            local_time=local,
            sequence=sequence,
            closed=closed,
            fields=decoded.fields,
            raw=raw,
            gas_day=decoded.gas_day,
            stamp=None if self.archive == "events" else self.log.stamp,
            flag=decoded.flag,
            units=await self._units(raw) if decoded.fields else {},
        )

    def _utc(self, local: datetime, previous: float | None) -> float:
        """A stamp in the repeated hour of autumn is of the second turn if the log has passed the first."""
        zone, standard = self.device.zone, self.log.standard_time
        first, second = (times.to_utc(local.replace(fold=n), zone, standard=standard) for n in (0, 1))
        if second <= first:
            return first
        if self.archive != "events":
            return second if previous is not None and previous >= first else first
        passed = previous is not None and previous > first
        return second if passed or int(time.time() - second) in _JUST_LOGGED else first

    async def _units(self, raw: bytes) -> dict[str, str]:
        fields = [field for field in self.codec.layout(raw).by_name.values() if field.unit]
        await self._learn(name for field in fields for name in values.unit_points(field))
        return {field.name: unit for field in fields if (unit := values.unit_of(field, self._settings.get))}


def _whole(reading: tuple[Point, bytes] | None) -> int | None:
    number = values.number(*reading) if reading else math.nan
    return round(number) if math.isfinite(number) and number >= 0 else None
