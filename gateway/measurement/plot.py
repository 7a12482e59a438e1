"""The statement's plot: a bar of volume for each gas day. No I/O."""

import math
from dataclasses import dataclass

from gateway.measurement.month import Month


@dataclass(frozen=True, slots=True)
class Plot:
    """Heights are shares of the plot's own, from 0 to 1."""

    unit: str
    levels: list[tuple[float, str]]
    bars: list[tuple[int, float | None]]
    """By day of the month. None for a day that adds nothing to this unit's total."""


def plots_of(month: Month) -> list[Plot]:
    """One for each unit of volume."""
    return [_plot(month, unit) for unit in month.totals("volume")]


def _plot(month: Month, unit: str) -> Plot:
    volumes: dict[int, float | None] = {}
    for day in month.days:
        own = (r.values.get("volume") for r in day.records if r.sound and r.units.get("volume", "") == unit)
        numbers = [volume for volume in own if volume is not None]
        volumes[day.date.day] = max(0, sum(numbers)) if numbers else None
    highest = max(filter(None, volumes.values()), default=1)
    size = 10 ** math.floor(math.log10(highest / 4))
    step = next(size * n for n in (1, 2, 5, 10, 20) if size * n * 4 >= highest)
    count = math.ceil(highest / step)
    levels = [(n / count, f"{n * step:.7g}") for n in range(count + 1)]
    return Plot(unit, levels, [(day, v and v / (count * step)) for day, v in volumes.items()])
