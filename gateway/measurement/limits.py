"""Values that no meter can measure. The limits are far outside any transmitter's range. No I/O."""

import math
from collections.abc import Iterator

from gateway.measurement.periods import MEASURED, TOTALS, Period
from gateway.profiles.summary import SUMMARY, is_gauge

_LARGEST = 1e12
"""For a unit that is not known, and for times and counts."""
_QUANTITIES = {quantity.point.removesuffix("_today"): quantity for quantity in SUMMARY}
_LIMITS = {
    "static_pressure": (-1.0, 30_000.0),  # psia; a transmitter in a vacuum may read a little below zero
    "differential_pressure": (-30_000.0, 30_000.0),  # inH2O; below zero in backflow
    "temperature": (-150.0, 600.0),  # degF
    "volume": (-0.001, 1e7),  # MCF
    "energy": (-0.001, 1e7),  # MMBTU
}
_ATMOSPHERE = 14.7
_JUDGED = (*TOTALS, *MEASURED, "uncorrected_volume", "extension", "pulse_count", "flow_seconds")


def impossible_fields(period: Period) -> Iterator[str]:
    for name in _JUDGED:
        if name in period.values and not _is_possible(period, name, period.values[name]):
            yield name


def _is_possible(period: Period, name: str, value: float | None) -> bool:
    if not value and name in MEASURED and not period.has_flow:
        return True  # An average over no flow at all.
    if value is None:
        return False
    unit = period.units.get(name, "")
    usual = _QUANTITIES[name].to_us(value, unit) if name in _LIMITS else math.nan
    if math.isnan(usual):
        return (-_LARGEST if name in MEASURED else -0.001) <= value <= _LARGEST
    least, most = _LIMITS[name]
    return least <= usual + _ATMOSPHERE * is_gauge(unit) <= most
