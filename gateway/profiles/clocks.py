"""A meter's clock: how far off it is, and the values that set it by each dialect's rule."""

from datetime import datetime, timedelta, tzinfo

from gateway.profiles import times, values
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Bank, Format, Point, Type
from gateway.profiles.profile import Profile
from gateway.profiles.writing import Changes

CLOCK, DATE, TIME = "clock", "clock_date", "clock_time"
DRIFT = Point(
    register=0,
    name="clock_drift",
    type=Type.FLOAT,
    bank=Bank.DERIVED,
    unit="s",
    description="How far the meter's clock is ahead of the gateway's",
)
_SET_BY = {"none": (), "seconds": (CLOCK,), "date_time": (DATE, TIME)}


def drift(clock: Point, raw: bytes, zone: tzinfo, now: float) -> int:
    """Whole seconds ahead. A clock that shows a second is, on average, half-way through it."""
    return round(values.clock_time(clock, values.number(clock, raw), zone, now) + 0.5 - now)


def setting_points(profile: Profile, dialect: Dialect) -> list[Point]:
    """What is written to set the clock. Raises ValueError when it cannot be set."""
    names = _SET_BY[dialect.clock_write]
    if not names or not set(names) <= set(profile.points):
        raise ValueError(f"{profile.name} has no way to set the clock; set it at the meter")
    return [profile.points[name] for name in names]


def local_now(points: list[Point], zone: tzinfo, now: float) -> datetime:
    """What these points should show, to the nearest second."""
    return times.to_local(round(now), zone, standard=points[0].format is Format.TIME_1990)


def pack_clock(points: list[Point], local: datetime) -> Changes:
    """Raises ValueError for a time that the points cannot hold."""
    return {point: values.encode(point, _number(point, local)) for point in points}


def unpack_clock(raws: Changes) -> datetime | None:
    """The local time in a seconds counter, or in a date with its time. Raises ValueError."""
    named = {point.name: (point, values.number(point, raw)) for point, raw in raws.items()}
    if CLOCK in named:
        point, seconds = named[CLOCK]
        return _epoch(point) + timedelta(seconds=seconds)
    if DATE in named and TIME in named:
        point, number = named[DATE]
        day = times.unpack_date(number, values.year_base(point))
        return datetime.combine(day, times.unpack_time(named[TIME][1]))
    return None


def _number(point: Point, local: datetime) -> float:
    if point.name == CLOCK:
        return int((local - _epoch(point)).total_seconds())
    if point.name == TIME:
        return local.hour * 10000 + local.minute * 100 + local.second
    year = local.year - values.year_base(point)
    if not 0 <= year < 100:
        raise ValueError(f"the meter's date cannot hold the year {local.year}; check this computer's clock")
    return local.month * 10000 + local.day * 100 + year


def _epoch(point: Point) -> datetime:
    return times.EPOCH_1990 if point.format is Format.TIME_1990 else times.EPOCH_1970
