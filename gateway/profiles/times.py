"""Meter time: dates packed into floats, clocks with no zone, and the way to UTC.

A naive datetime here is always a reading of a meter's own clock. A float is UTC seconds since 1970.
Each function raises ValueError for a time that cannot exist.
"""

import math
from datetime import UTC, date, datetime, time, timedelta, tzinfo

EPOCH_1970 = datetime(1970, 1, 1)
EPOCH_1990 = datetime(1990, 1, 1)


def digits(number: float, decimals: int = 0) -> tuple[int, int, int]:
    """Cut a number into its last two pairs of digits, and all those before them.

    It is rounded first: 1429.53 is held as 1429.5299..., and truncating would lose a second.
    """
    if not math.isfinite(number) or not 0 <= number < 1e7:
        raise ValueError(f"{number} is not a date or a time")
    head, last = divmod(round(number * 10**decimals), 100)
    return head // 100, head % 100, last


def unpack_date(number: float, year_base: int) -> date:
    """From MMDDYY, where YY counts from `year_base`."""
    month, day, year = digits(number)
    return date(year_base + year, month, day)


def unpack_time(number: float, decimals: int = 0) -> time:
    """From HHMMSS, or from HHMM.SS with two decimals."""
    return time(*digits(number, decimals))


def unpack_duration(number: float) -> int:
    """Seconds, from MMMM.SS."""
    hundreds, minutes, seconds = digits(number, 2)
    if seconds >= 60:
        raise ValueError(f"{number} is not minutes and seconds")
    return (hundreds * 100 + minutes) * 60 + seconds


def to_utc(local: datetime, zone: tzinfo, *, standard: bool = False) -> float:
    """`standard`: the clock ignores daylight saving. In a repeated hour `local.fold` picks the turn."""
    aware = local.replace(tzinfo=zone)
    return aware.timestamp() + (_saving(aware).total_seconds() if standard else 0)


def to_utc_near(local: datetime, zone: tzinfo, near: float, *, standard: bool = False) -> float:
    """As `to_utc`, taking the turn of a repeated hour that is closer to a known time."""
    turns = (to_utc(local.replace(fold=fold), zone, standard=standard) for fold in (0, 1))
    return min(turns, key=lambda turn: abs(turn - near))


def to_local(moment: float, zone: tzinfo, *, standard: bool = False) -> datetime:
    """What a meter's clock should read at this moment."""
    aware = datetime.fromtimestamp(moment, zone)
    local = aware.replace(tzinfo=None)
    return local - _saving(aware) if standard else local


def is_skipped(local: datetime, zone: tzinfo) -> bool:
    """Whether it lies in the hour that spring leaves out."""
    return to_utc(local.replace(fold=1), zone) < to_utc(local.replace(fold=0), zone)


def is_repeated(local: datetime, zone: tzinfo) -> bool:
    """Whether it lies in the hour that autumn has twice."""
    return to_utc(local.replace(fold=1), zone) > to_utc(local.replace(fold=0), zone)


def has_saving(zone: tzinfo, near: float) -> bool:
    """Whether the zone has daylight saving in the year around this time."""
    return any(datetime.fromtimestamp(near + days * 86400, zone).dst() for days in (-120, 0, 120))


def lead(seconds: float) -> str:
    """As in "2 h 0 min ahead of" and "42 s behind"."""
    minutes, rest = divmod(round(abs(seconds)), 60)
    if minutes >= 48 * 60:
        amount = f"{round(minutes / 1440)} days"
    elif minutes >= 59:
        amount = "{} h {} min".format(*divmod(round(abs(seconds) / 60), 60))
    else:
        amount = f"{minutes} min {rest} s" if minutes else f"{rest} s"
    return f"{amount} {'behind' if seconds < 0 else 'ahead of'}"


def iso_utc(moment: float) -> str:
    """ISO 8601, with milliseconds only when the time has a fraction."""
    precision = "milliseconds" if moment % 1 else "seconds"
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec=precision).replace("+00:00", "Z")


def _saving(aware: datetime) -> timedelta:
    return aware.dst() or timedelta()
