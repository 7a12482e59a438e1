"""The summary: a few values that every meter has, in the same units whatever its own are. No I/O.

Only units are converted. Base pressure and temperature stay the meter's.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

_KPA_IN_PSI = 6.894757293168
_KPA_IN_INCH = 0.24884
"""Of water at 60 degF, as the gas industry counts it."""
_E3M3_IN_MCF = 0.028316846592
_GJ_IN_MMBTU = 1.05505585262

_VOLUMES = {"mcf": 1, "mscf": 1, "scf": 1e-3, "mmcf": 1e3, "mmscf": 1e3} | {
    "e3m3": 1 / _E3M3_IN_MCF,
    "m3": 1e-3 / _E3M3_IN_MCF,
}
_IN_A_DAY = {"day": 1, "d": 1, "hour": 24, "hr": 24, "h": 24, "min": 1440, "s": 86400}
_RATES = {f"{volume}/{time}": size * n for volume, size in _VOLUMES.items() for time, n in _IN_A_DAY.items()}
_ENERGIES = {
    "mmbtu": 1,
    "dth": 1,
    "mbtu": 1e-3,
    "btu": 1e-6,
    "gj": 1 / _GJ_IN_MMBTU,
    "mj": 1e-3 / _GJ_IN_MMBTU,
}
_PSI = {"psi": 1, "kpa": 1 / _KPA_IN_PSI, "bar": 100 / _KPA_IN_PSI, "mpa": 1000 / _KPA_IN_PSI}
_LINE_PRESSURES = {f"{unit}{mode}": psi for unit, psi in _PSI.items() for mode in "ag"}
_DIFFERENTIALS = {"inh2o": 1, "mbar": 0.1 / _KPA_IN_INCH} | {
    unit: psi * _KPA_IN_PSI / _KPA_IN_INCH for unit, psi in _PSI.items()
}
_ATMOSPHERES = (9.0, 16.0)
"""In psia: from 4,000 m up, to below sea level."""

BAROMETER = "barometric_pressure"


class Quantity(NamedTuple):
    point: str
    us_unit: str
    metric_unit: str
    sizes: Mapping[str, float]
    """What one of each unit that a meter may use is in the US unit."""
    metric_size: float

    def to_us(self, number: float, unit: str) -> float:
        """NaN for a unit that is not known."""
        unit = unit.replace(" ", "").lower()
        return number * self.sizes.get(unit, math.nan) + 32 * (unit == "degc")

    def to_metric(self, us: float) -> float:
        return (us - 32 * (self.us_unit == "degF")) * self.metric_size


SUMMARY = (
    Quantity("flow_rate", "MCF/day", "e3m3/day", _RATES, _E3M3_IN_MCF),
    STATIC_PRESSURE := Quantity("static_pressure", "psia", "kPaa", _LINE_PRESSURES, _KPA_IN_PSI),
    Quantity("differential_pressure", "inH2O", "kPa", _DIFFERENTIALS, _KPA_IN_INCH),
    Quantity("temperature", "degF", "degC", {"degf": 1, "degc": 1.8}, 1 / 1.8),
    Quantity("volume_today", "MCF", "e3m3", _VOLUMES, _E3M3_IN_MCF),
    Quantity("volume_yesterday", "MCF", "e3m3", _VOLUMES, _E3M3_IN_MCF),
    Quantity("energy_today", "MMBTU", "GJ", _ENERGIES, _GJ_IN_MMBTU),
    Quantity("energy_yesterday", "MMBTU", "GJ", _ENERGIES, _GJ_IN_MMBTU),
    Quantity("battery_voltage", "V", "V", {"v": 1, "mv": 1e-3}, 1),
)


def is_gauge(unit: str) -> bool:
    return unit.replace(" ", "").lower() in _LINE_PRESSURES and unit.lower().endswith("g")


def atmosphere(number: float, unit: str) -> float:
    """In psia, or NaN. Where a manual gives no unit, only one of psi and kPa makes an atmosphere."""
    known = (_PSI | _LINE_PRESSURES).get(unit.lower(), math.nan)
    readings = (number * size for size in ([known] if unit else [_PSI["psi"], _PSI["kpa"]]))
    return next((psia for psia in readings if _ATMOSPHERES[0] <= psia <= _ATMOSPHERES[1]), math.nan)
