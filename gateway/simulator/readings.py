"""Which measurement a point's name stands for, and its value in that point's unit."""

import functools

from gateway.profiles.points import Format, Point
from gateway.simulator.memory import Memory
from gateway.simulator.periods import Periods
from gateway.simulator.well import BAROMETRIC_PRESSURE, Span

_WINDOWS = {
    "_last_hour": "last_hour",
    "_today": "today",
    "_yesterday": "yesterday",
    "_yesterday_copy": "yesterday",
    "_last_calc": "last_calc",
    "_total": "total",
    "_this_month": "this_month",
    "_this_month_no_reset": "this_month",
    "_last_month": "last_month",
    "_last_month_no_reset": "last_month",
    "_unfiltered": "now",
    "_per_day": "now",
    "_mmcf_per_day": "now",
    "": "now",
}
_QUANTITIES = {name: name for name, member in vars(Span).items() if isinstance(member, property)} | {
    "flow_time": "period_time",
    "station_flow_rate": "flow_rate",
    "station_volume": "volume",
    "pressure_2": "casing_pressure",
    "pressure_sensor_temperature_1": "temperature",
    "pressure_sensor_temperature_2": "temperature",
    "turbine_1_rate": "water_rate",
    "turbine_1_volume": "water_volume",
}
_KPA = 6.894757
_INCHES_A_PSI = 27.707
_SCALES = {
    "psi": 1 / _INCHES_A_PSI,
    "kPa": _KPA / _INCHES_A_PSI,
    "kPaa": _KPA,
    "kPag": _KPA,
    "degC": 1 / 1.8,
    "SCF": 1000,
    "ACF": 1000,
    "MMCF": 0.001,
    "e3m3": 0.0283168,
    "GJ": 1.055056,
    "gal": 42,
    "L": 158.987,
    "m3": 0.158987,
    "min": 1 / 60,
}
_ZEROS = {"psig": BAROMETRIC_PRESSURE, "kPag": BAROMETRIC_PRESSURE, "degC": 32}
_HOURS = {"s": 1 / 3600, "min": 1 / 60, "day": 24}


def convert(value: float, unit: str) -> float:
    """From the well's own units."""
    amount, _, per = unit.partition("/")
    return (value - _ZEROS.get(amount, 0)) * _SCALES.get(amount, 1) * _HOURS.get(per, 1)


def minutes_and_seconds(seconds: float) -> float:
    """MMMM.SS."""
    minutes, rest = divmod(round(seconds), 60)
    return minutes + rest / 100


def measure(point: Point, *, periods: Periods, memory: Memory, meter_type: str) -> float | None:
    """None for a point that is no measurement."""
    meaning = _meaning(point.name)
    if meaning is None or point.meter not in ("", meter_type):
        return None
    quantity, window = meaning
    value = float(getattr(periods.window(window), quantity))
    if point.format is Format.MINUTES_SECONDS:
        return minutes_and_seconds(value)
    return convert(value, memory.unit(point))


@functools.cache
def _meaning(name: str) -> tuple[str, str] | None:
    if name == "turbine_1_volume":
        return "water_volume", "today"
    for suffix, window in _WINDOWS.items():
        if name.endswith(suffix) and (quantity := _QUANTITIES.get(name.removesuffix(suffix))):
            return quantity, window
    return None
