"""`statement.html`: the month for people to read, on a screen or on paper."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import jinja2

from gateway.measurement.month import GasDay, Month
from gateway.measurement.periods import HOUR, MEASURED, TOTALS, Period, local
from gateway.measurement.plot import plots_of
from gateway.profiles.values import Value, printable
from gateway.version import __version__

_MOST_LISTED = 300
"""Rows of one list. The CSV files have them all."""
_DECIMALS = {"volume": 3, "energy": 3, "static_pressure": 2, "differential_pressure": 2, "temperature": 1}
_SYMBOLS = {"degF": "°F", "degC": "°C"}
_NOTHING = "\u2014"


@dataclass(frozen=True, slots=True)
class Listing:
    rows: Sequence[Any]
    count: int

    @classmethod
    def of(cls, rows: Iterable[Any]) -> "Listing":
        rest = iter(rows)
        shown = list(itertools.islice(rest, _MOST_LISTED))
        return cls(shown, len(shown) + sum(1 for _ in rest))


def render(month: Month, site: str, logs: Mapping[str, Iterable[Mapping[str, Any]]]) -> bytes:
    """`logs` has the JSON form of the month's events, logged_alarms, gaps and writes, with secrets hidden."""
    zone, records = month.device.zone, month.records
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        text=_text,
        figure=_figure,
        symbol=lambda unit: _SYMBOLS.get(unit, _text(unit)) if unit else "unit unknown",
        words=lambda name: name.replace("_", " ").capitalize(),
        local=lambda moment: _NOTHING if moment is None else local(_seconds(moment), zone),
    )
    names = [name for name in (*TOTALS, *MEASURED) if any(name in record.values for record in records)]
    units = {name: {r.units.get(name, "") for r in records if name in r.values} for name in names}
    page = environment.get_template("statement.html").render(
        month=month,
        site=site,
        device=month.device,
        version=__version__,
        shortcomings=month.shortcomings(),
        meter_ids=list(dict.fromkeys(p.meter_id for p in (*records, *month.hours) if p.meter_id)),
        columns={name: next(iter(found)) if len(found) == 1 else None for name, found in units.items()},
        rows=[(day, record, _notes(month, day, record)) for day in month.days for record in _or_none(day)],
        totals={name: month.totals(name) for name in TOTALS},
        counted=len({record.gas_day for record in records if record.sound}),
        flow_hours=math.fsum(record.flow_seconds for record in records if record.sound) / HOUR,
        plots=plots_of(month),
        changes=Listing.of(_changes(month)),
        alarms=_alarms(month),
        findings=Listing.of(month.findings),
        **{name: Listing.of(entries) for name, entries in logs.items()},
    )
    return page.encode(errors="replace")


def _or_none(day: GasDay) -> Sequence[Period | None]:
    return day.records or [None]


def _notes(month: Month, day: GasDay, record: Period | None) -> list[str]:
    if record is None:
        return ["missing" if day.end <= month.now else "open" if day.start <= month.now else "to come"]
    notes = {
        "flagged, not counted": record.flag,
        "open, not counted": not record.closed,
        "hours missing": day.holes,
        "hours flagged": any(hour.flag for hour in day.hours),
        "alarm": record.alarms or any(hour.alarms for hour in day.hours),
    }
    return [*(note for note, holds in notes.items() if holds), *month.checks_failed(day)]


def _changes(month: Month) -> Iterator[tuple[float, str, Value, Value, str | None]]:
    """Each as its time, name, old and new value, and unit."""
    for old, new in itertools.pairwise(month.configurations):
        for name in new.changed:
            yield new.time, name, old.values.get(name), new.values.get(name), new.units.get(name)


def _alarms(month: Month) -> list[tuple[str, int, float, float]]:
    """Each alarm in the records, with how many have it, and the start of the first and the last."""
    periods = [period for day in month.days for period in day.hours or day.records]
    counts = Counter(name for period in periods for name in period.alarms)
    starts = {name: [period.start for period in periods if name in period.alarms] for name in counts}
    return [(name, count, min(starts[name]), max(starts[name])) for name, count in counts.items()]


def _seconds(moment: float | str) -> float:
    return datetime.fromisoformat(moment).timestamp() if isinstance(moment, str) else moment


def _text(value: Value) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        value = ", ".join(value) or "none"
    return _NOTHING if value is None else printable(str(value), "\ufffd")


def _figure(value: float | None, name: str) -> str:
    if value is None:
        return _NOTHING
    return f"{value:.{_DECIMALS.get(name, 2)}f}" if abs(value) < 1e12 else f"{value:.3e}"
