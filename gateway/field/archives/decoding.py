"""From a record's bytes to the record that is stored: its UTC time, units and flags. No I/O.

All that comes from outside the bytes and the site file is in its `Origin`, which is stored with it. So a
record that is decoded again under the same settings comes out the same, however much later.
"""

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import datetime, timedelta
from typing import Any, Self

from gateway.config.site import Device
from gateway.profiles import clocks, times, values
from gateway.profiles.records import OLDEST, Codec, Decoded
from gateway.runtime.clock import DAY, EARLIEST
from gateway.store.records import Record

REPLACED = "it is from before this meter was found here, so it may be another well's"
_SLACK = 300
_FAR = 31 * DAY
_JUST_LOGGED = range(-60, 1800)
"""The age, in seconds, at which an event in the repeated hour is taken to be of the present turn."""
_RESET_YEARS = (1970, 1980, 1990, 2000)


@dataclass(frozen=True, slots=True)
class Origin:
    """How things stood when a record was collected. A record of format 1 has none of it."""

    base: int | None = None
    """The register that it was read from."""
    meter_type: str = ""
    standard: bool = False
    """The meter was set to ignore daylight saving."""
    saving: bool = False
    """The meter was showing daylight saving time."""
    clock: int | None = None
    """The meter's clock, in its own seconds since 1970."""
    now: int | None = None
    """The box's clock, if it was believable."""
    run: str = ""
    uptime: int = 0
    """Of a flagged record: with these, `now` can be put right after the box's clock is stepped."""
    replaced_at: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    """By field, those that the meter is set to. Stored only when the record itself does not show them."""
    units_changed: tuple[str, ...] = ()

    def dump(self) -> dict[str, Any]:
        return {each.name: value for each in fields(self) if (value := getattr(self, each.name))}

    @classmethod
    def of(cls, record: Record) -> Self:
        known = {each.name: record.origin[each.name] for each in fields(cls) if each.name in record.origin}
        return replace(cls(units=record.units), **known)


def digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()[:16]


def suffixed(key: str) -> Iterator[str]:
    """The ids for records that have the same key."""
    return itertools.chain([key], (f"{key}-{n}" for n in itertools.count(2)))


class Decoder:
    def __init__(self, device: Device, archive: str, origin: Origin) -> None:
        self.codec = Codec(device.profile, archive, device.dialect.logs[archive], origin.meter_type)
        self._device = device
        self._origin = origin
        self._standard = origin.standard or self.codec.log.standard_time
        self.meter_time: float | None = None
        """What the meter's clock showed, in UTC."""
        if origin.clock is not None:
            shown = times.EPOCH_1970 + timedelta(seconds=origin.clock)
            self.meter_time = clocks.to_utc(device.profile, shown, device.zone, origin.now or 0)

    def record(
        self,
        id_: str,
        raw: bytes,
        sequence: int,
        previous: float | None,
        *,
        closed: bool,
        meter_id: str | None,
    ) -> Record:
        """`previous` is the time of the record before it."""
        codec, origin, decoded = self.codec, self._origin, self._decode(raw)
        local = decoded.local_time
        moment = self._utc(local, previous) if local else None
        flags = [
            decoded.flag or (self._doubt(local, moment, closed) if local and moment is not None else None)
        ]
        if origin.units_changed:
            flags.append(f"the meter's unit for {', '.join(origin.units_changed)} changed about then")
        if origin.replaced_at is not None and (flags[0] or moment is None or moment < origin.replaced_at):
            flags.append(REPLACED)
        flag = "; ".join(filter(None, flags)) or None
        kept = replace(origin, units={}) if decoded.fields else origin
        return Record(
            device=self._device.name,
            archive=codec.archive,
            id=id_,
            time=moment,
            local_time=local,
            sequence=sequence,
            closed=closed,
            fields=decoded.fields,
            raw=raw,
            gas_day=decoded.gas_day,
            stamp=None if codec.archive == "events" else codec.log.stamp,
            flag=flag,
            units=self._units(raw) if decoded.fields else {},
            meter_id=meter_id,
            secret=codec.is_secret(raw, doubtful=bool(decoded.flag)),
            origin=(kept if flag else replace(kept, run="", uptime=0)).dump(),
        )

    def local(self, moment: float) -> datetime:
        """A time as this log would stamp it."""
        return times.to_local(
            moment + 3600 * self._unnamed_saving, self._device.zone, standard=self._standard
        )

    @property
    def _unnamed_saving(self) -> bool:
        """The meter keeps daylight saving time, and the device's zone does not know of it."""
        return self._origin.saving and not times.has_saving(self._device.zone, self._present or EARLIEST)

    @property
    def _present(self) -> float | None:
        """The time of collection, by the first clock that could be right."""
        sound = self.meter_time if self.meter_time and self.meter_time >= EARLIEST else None
        return self._origin.now or sound

    def _decode(self, raw: bytes) -> Decoded:
        present = self._present
        decoded = self.codec.decode(raw, self.local(present) if present else None)
        local = decoded.local_time
        too_old = local and not present and local < self.local(EARLIEST) - OLDEST
        if local and (too_old or (decoded.flag and local.year in _RESET_YEARS)):
            return replace(decoded, flag=f"the meter's clock had fallen back to {local.year}")
        if decoded.flag and present and self.meter_time is not None:
            by_meter = self.codec.decode(raw, self.local(self.meter_time))
            return decoded if by_meter.flag else replace(by_meter, flag=self._clocks_apart)
        return decoded

    @property
    def _clocks_apart(self) -> str:
        ahead = (self.meter_time or 0) - (self._present or 0)
        return f"the meter's clock was {times.lead(ahead)} the box's"

    def _doubt(self, local: datetime, moment: float, closed: bool) -> str | None:
        """What is wrong with a stamp that is a plausible date."""
        zone, present, meter = self._device.zone, self._present, self.meter_time
        if not self._standard and times.is_skipped(local, zone):
            return f"its time is in the hour that {zone} skips in spring, so the clock had not been moved"
        if present is None:
            return None
        # A meter that is ahead by less than a day may only be in another zone, which its drift reports.
        if closed and moment > _SLACK + max(present, min(meter or present, present + DAY)):
            return "it was closed, and yet its time lay in the future"
        if meter is not None and meter < present - _FAR and meter - _FAR < moment <= meter + _SLACK:
            return self._clocks_apart
        if self._unnamed_saving and moment < present - DAY:
            return "the meter follows daylight saving; a timezone with a name would explain when it began"
        return None

    def _utc(self, local: datetime, previous: float | None) -> float:
        """A stamp in the repeated hour of autumn is of the second turn if the log has passed the first."""
        zone, present = self._device.zone, self._present
        first, second = (times.to_utc(local.replace(fold=n), zone, standard=self._standard) for n in (0, 1))
        if second <= first:
            return first - 3600 * self._unnamed_saving
        if self.codec.archive != "events":
            return second if previous is not None and previous >= first else first
        passed = previous is not None and previous > first
        return second if passed or (present and int(present - second) in _JUST_LOGGED) else first

    def _units(self, raw: bytes) -> dict[str, str]:
        origin, units = self._origin, {}
        for name, each in self.codec.layout(raw).by_name.items():
            unit = origin.units.get(name) if values.unit_points(each) else each.unit
            if unit and name not in origin.units_changed:
                units[name] = unit
        return units
