"""Log records, packed field by field from the manuals' tables.

This shares nothing with the gateway's decoder, so that one cannot hide a mistake of the other.
Each function gives a record's fields in the manual's order, each high byte first.
"""

import struct
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime

from gateway.profiles.dialect import Log
from gateway.profiles.records_layout import Layout
from gateway.profiles.times import EPOCH_1970
from gateway.simulator.memory import pack_float
from gateway.simulator.readings import minutes_and_seconds

Fields = list[bytes]

# The verification byte's algorithm is unpublished, so it is a constant here.
_VERIFICATION = b"\x5a"
_EVENT_VALUE_SIZES = {"u8": 1, "bool": 1, "u16": 2, "text": 2, "u32": 4}


@dataclass(frozen=True, slots=True)
class Flow:
    """One period, in the units of its record."""

    stamp: datetime
    static_pressure: float
    differential_pressure: float
    temperature: float
    volume: float
    energy: float
    flow_seconds: int
    period_seconds: int = 0
    extension: float = 0
    uncorrected_volume: float = 0
    pulse_count: float = 0
    alarms: int = 0


@dataclass(frozen=True, slots=True)
class Spread:
    """How far a quantity ranged in a day, and the percent of it spent past each limit."""

    least: float
    most: float
    high: float = 0
    low: float = 0


@dataclass(frozen=True, slots=True)
class Day:
    """What a Totalflow daily record has beyond the flow."""

    event_sequence: int
    first_log: int
    last_log: int
    contract_hour: int
    static_pressure: Spread
    primary: Spread
    """Of the differential pressure, or of a turbine's pulse count."""
    temperature: Spread
    backflow_seconds: int = 0


@dataclass(frozen=True, slots=True)
class Event:
    stamp: datetime
    code: int
    """A Totalflow event code, or an Enron register."""
    old: float
    new: float
    flags: int = 0


def join(fields: Fields, log: Log) -> bytes:
    return b"".join(reversed(fields) if log.order == "reversed" else fields)


def totalflow_hour(flow: Flow, sequence: int, *, turbine: bool) -> Fields:
    primary, raw_volume = _by_meter_type(flow, turbine)
    return [
        _seconds(flow.stamp),
        _whole(sequence, 2),
        *_floats(primary, flow.static_pressure, flow.temperature, raw_volume, flow.volume, flow.energy),
        _whole(flow.flow_seconds, 4),
        _whole(flow.period_seconds, 4),
        _whole(flow.alarms, 3),
        _VERIFICATION,
    ]


def totalflow_day(flow: Flow, day: Day, sequence: int, *, turbine: bool) -> Fields:
    primary, raw_volume = _by_meter_type(flow, turbine)
    return [
        _seconds(flow.stamp),
        *(_whole(number, 2) for number in (sequence, day.event_sequence, day.first_log, day.last_log)),
        _whole(day.contract_hour, 1),
        *_floats(raw_volume, flow.volume, flow.energy),
        *(_whole(seconds, 4) for seconds in (flow.flow_seconds, day.backflow_seconds, flow.period_seconds)),
        _whole(flow.alarms, 3),
        *_statistics(flow.static_pressure, day.static_pressure),
        *_statistics(primary, day.primary),
        *_statistics(flow.temperature, day.temperature),
        _VERIFICATION,
    ]


def totalflow_event(event: Event, sequence: int, value_type: str, log: Log) -> Fields:
    def value(number: float) -> bytes:
        if value_type not in _EVENT_VALUE_SIZES:
            return pack_float(number)
        narrow = _whole(int(number), _EVENT_VALUE_SIZES[value_type])
        return narrow.rjust(4, b"\0") if log.narrow_values == "low" else narrow.ljust(4, b"\0")

    head = [_seconds(event.stamp), _whole(event.flags, 1), _whole(sequence, 2), _whole(event.code, 2)]
    return [*head, value(event.old), value(event.new), _VERIFICATION]


def enron_flow(flow: Flow, log: Log, *, turbine: bool) -> Fields:
    """The Totalflow Enron firmware's hourly or daily record."""
    differential = [] if turbine else [flow.differential_pressure]
    return _floats(*_date_and_time(flow.stamp, log), *differential, *_common(flow), _flow_time(flow, log))


def hawk_flow(flow: Flow, log: Log, *, short: bool) -> Fields:
    differential = [] if short else [flow.differential_pressure]
    return _floats(*_date_and_time(flow.stamp, log), _flow_time(flow, log), *_common(flow), *differential)


def enron_event(event: Event, log: Log, *, date_first: bool) -> Fields:
    date, time = _date_and_time(event.stamp, log)
    when = (date, time) if date_first else (time, date)
    return [_whole(event.flags, 2), _whole(event.code, 2), *_floats(*when, event.old, event.new)]


def by_layout(layout: Layout, stamp: datetime, numbers: Mapping[str, float], log: Log) -> Fields:
    """A record of a user's profile, for which there is no manual here. A field of an unknown name is 0."""
    date, time = _date_and_time(stamp, log)
    known = {"date": date, "time": time, "clock": int.from_bytes(_seconds(stamp)), **numbers}
    return [
        pack_float(value) if field.type == "float" else _whole(round(value), int(field.type[1:]) // 8)
        for field in layout.fields
        for value in [known.get(field.name, 0)]
    ]


def flow_numbers(flow: Flow, log: Log) -> dict[str, float]:
    named = {name: value for name, value in asdict(flow).items() if name != "stamp"}
    return named | {"flow_seconds": _flow_time(flow, log), "alarm_bits": flow.alarms}


def date_number(stamp: datetime, year_base: int) -> int:
    """MMDDYY."""
    return stamp.month * 10000 + stamp.day * 100 + (stamp.year - year_base) % 100


def time_number(stamp: datetime) -> int:
    """HHMMSS."""
    return stamp.hour * 10000 + stamp.minute * 100 + stamp.second


def _date_and_time(stamp: datetime, log: Log) -> tuple[float, float]:
    time = time_number(stamp)
    formats = {"hhmmss": time, "hhmm.ss": time / 100, "hhmm": time // 100}
    return date_number(stamp, log.year_base), formats[log.time_format]


def _flow_time(flow: Flow, log: Log) -> float:
    seconds = flow.flow_seconds
    return {"seconds": seconds, "minutes": seconds / 60, "mmmm.ss": minutes_and_seconds(seconds)}[
        log.flow_time
    ]


def _common(flow: Flow) -> tuple[float, ...]:
    return flow.static_pressure, flow.temperature, flow.uncorrected_volume, flow.volume, flow.energy


def _by_meter_type(flow: Flow, turbine: bool) -> tuple[float, float]:
    if turbine:
        return flow.pulse_count, flow.uncorrected_volume
    return flow.differential_pressure, flow.extension


def _statistics(average: float, spread: Spread) -> Fields:
    return _floats(average, spread.least, spread.most, spread.high, spread.low)


def _seconds(stamp: datetime) -> bytes:
    return _whole(int((stamp - EPOCH_1970).total_seconds()), 4)


def _whole(number: int, size: int) -> bytes:
    return struct.pack(">Q", number % (1 << 64))[-size:]


def _floats(*numbers: float) -> Fields:
    return [pack_float(number) for number in numbers]
