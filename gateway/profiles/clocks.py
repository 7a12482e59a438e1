"""A meter's clock: what it shows, and the values that set it by each dialect's rule."""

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


def reading_points(profile: Profile) -> list[Point]:
    """What is read to tell the time: a seconds counter, or else a date with its time, or nothing."""
    clock = profile.points.get(CLOCK)
    if clock and clock.readable and clock.format in (Format.TIME_1970, Format.TIME_1990):
        return [clock]
    pair = [point for name in (DATE, TIME) if (point := profile.points.get(name)) and point.readable]
    return pair if len(pair) == 2 else []


def is_standard(points: list[Point]) -> bool:
    """Whether these points count standard time all year."""
    return any(point.format is Format.TIME_1990 for point in points)


def to_utc(profile: Profile, local: datetime, zone: tzinfo, near: float) -> float:
    """For what the `reading_points` show."""
    return times.to_utc_near(local, zone, near, standard=is_standard(reading_points(profile)))


def saving_points(profile: Profile, dialect: Dialect) -> list[Point]:
    """What `ignores_saving` and `shows_saving` go by, on a meter that has a setting for daylight saving."""
    names = (dialect.saving_point, CLOCK, TIME) if dialect.saving_point else ()
    return [profile.points[name] for name in names if name in profile.points]


def ignores_saving(raws: Changes, dialect: Dialect) -> bool:
    return any(point.name == dialect.saving_point and not any(raw) for point, raw in raws.items())


def shows_saving(raws: Changes, dialect: Dialect) -> bool:
    """Whether the meter's time of day is an hour ahead of its own count of standard time."""
    standard = shown({point: raw for point, raw in raws.items() if point.format is Format.TIME_1990})
    numbers = [values.number(point, raw) for point, raw in raws.items() if point.name == TIME]
    if standard is None or not numbers or ignores_saving(raws, dialect):
        return False
    try:
        ahead = datetime.combine(standard, times.unpack_time(numbers[0])) - standard
    except ValueError:
        return False
    return round(ahead.total_seconds() / 3600) % 24 == 1


def setting_points(profile: Profile, dialect: Dialect) -> list[Point]:
    """What is written to set the clock. Raises ValueError when it cannot be set."""
    names = _SET_BY[dialect.clock_write]
    if not names or not set(names) <= set(profile.points):
        raise ValueError(f"{profile.name} has no way to set the clock; set it at the meter")
    return [profile.points[name] for name in names]


def local_now(points: list[Point], zone: tzinfo, now: float, saving: Changes, dialect: Dialect) -> datetime:
    """What these points should show, to the nearest second. `saving` is a reading of the `saving_points`."""
    standard = is_standard(points) or ignores_saving(saving, dialect)
    unnamed = not standard and shows_saving(saving, dialect) and not times.has_saving(zone, now)
    return times.to_local(round(now) + 3600 * unnamed, zone, standard=standard)


def pack_clock(points: list[Point], local: datetime) -> Changes:
    """Raises ValueError for a time that the points cannot hold."""
    return {point: values.encode(point, _number(point, local)) for point in points}


def shown(raws: Changes) -> datetime | None:
    """As `unpack_clock`, but None for what is no time."""
    try:
        return unpack_clock(raws)
    except (ValueError, OverflowError):
        return None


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
