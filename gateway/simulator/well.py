"""A flowing gas well, as a function of time.

Pressure, temperature and flow are sums of sine waves, so the mean over any period has a closed form.
Rates, totals and records therefore agree with each other however seldom the meter is asked.
Units are psia, inH2O, degF, MCF and MMBTU; rates are per hour.
"""

import math
import random
from dataclasses import dataclass

HOUR = 3600
DAY = 86400
HEATING_VALUE = 1068.0
BASE_PRESSURE = 14.73
BAROMETRIC_PRESSURE = 14.4
C_PRIME = 425.0
"""SCF an hour for each root of (inH2O times psia), about right for a 1.25 inch plate."""
FPV = 1.04
PULSES_PER_ACF = 10.0
_RANKINE = 459.67
_BARRELS_PER_MCF = 0.012


class Wave:
    def __init__(self, level: float, swings: dict[float, float], chance: random.Random) -> None:
        """`swings` gives an amplitude for each period in seconds."""
        self._level = level
        self._parts = [
            (size, math.tau / period, chance.uniform(0, math.tau)) for period, size in swings.items()
        ]
        self.reach = sum(swings.values())

    def mean(self, start: float, end: float) -> float:
        middle, half = (start + end) / 2, max(end - start, 1) / 2
        mean = self._level
        for size, speed, phase in self._parts:
            mean += size * math.sin(speed * middle + phase) * math.sin(speed * half) / (speed * half)
        return mean


class Well:
    def __init__(self, chance: random.Random) -> None:
        pressure, flow = chance.uniform(420, 580), chance.uniform(50, 70)
        self.pressure = Wave(pressure, {95_000: 14, 310: 1.5}, chance)
        self.flow = Wave(flow, {53_000: flow * 0.06, 170: flow * 0.012}, chance)
        self.temperature = Wave(chance.uniform(62, 74), {DAY: 7, 700: 0.2}, chance)
        self.sunshine = Wave(0.5, {DAY: 0.5}, chance)


@dataclass(frozen=True, slots=True)
class Span:
    """What the well did between two moments. Each property is named as the profiles name it."""

    well: Well
    start: float
    end: float

    @property
    def period_time(self) -> float:
        return max(self.end - self.start, 0)

    @property
    def static_pressure(self) -> float:
        return self.well.pressure.mean(self.start, self.end)

    @property
    def differential_pressure(self) -> float:
        return (self.flow_rate * 1000 / C_PRIME) ** 2 / self.static_pressure

    @property
    def temperature(self) -> float:
        return self.well.temperature.mean(self.start, self.end)

    @property
    def flow_rate(self) -> float:
        return self.well.flow.mean(self.start, self.end)

    @property
    def energy_rate(self) -> float:
        return self.flow_rate * HEATING_VALUE / 1000

    @property
    def uncorrected_flow_rate(self) -> float:
        warmth = (self.temperature + _RANKINE) / (60 + _RANKINE)
        return self.flow_rate * BASE_PRESSURE / self.static_pressure * warmth / FPV**2

    @property
    def volume(self) -> float:
        return self.flow_rate * self.period_time / HOUR

    @property
    def energy(self) -> float:
        return self.volume * HEATING_VALUE / 1000

    @property
    def uncorrected_volume(self) -> float:
        return self.uncorrected_flow_rate * self.period_time / HOUR

    @property
    def extension(self) -> float:
        return self.volume * 1000 / C_PRIME

    @property
    def pulse_count(self) -> float:
        return round(self.uncorrected_volume * 1000 * PULSES_PER_ACF)

    @property
    def casing_pressure(self) -> float:
        return self.static_pressure * 1.35

    @property
    def water_rate(self) -> float:
        """Barrels an hour."""
        return self.flow_rate * _BARRELS_PER_MCF

    @property
    def water_volume(self) -> float:
        return self.volume * _BARRELS_PER_MCF

    @property
    def battery_voltage(self) -> float:
        return 12.5 + self.well.sunshine.mean(self.start, self.end)

    @property
    def charger_voltage(self) -> float:
        return 13 + 5 * self.well.sunshine.mean(self.start, self.end)
