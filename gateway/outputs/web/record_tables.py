"""Hourly and daily records as a table, and their age."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.store.records import Record

_FIELDS = (
    "volume",
    "energy",
    "static_pressure",
    "differential_pressure",
    "temperature",
    "flow_seconds",
)
_ROWS = {"hourly": 48, "daily": 35}
_USUAL_SECONDS = {"hourly": 3600, "daily": 86400}


@dataclass(frozen=True, slots=True)
class RecordTable:
    units: dict[str, str]
    """The columns, each with the unit of the newest record that has the field."""
    records: Sequence[Record]


def table_of(archive: str, records: Sequence[Record]) -> RecordTable:
    """From an archive's records, newest first."""
    shown = records[: _ROWS[archive]]
    having = ((name, next((record for record in shown if name in record.fields), None)) for name in _FIELDS)
    return RecordTable({name: record.units.get(name, "") for name, record in having if record}, shown)


def end_of(record: Record) -> float:
    """When a flow record's period ended. Most meters stamp its start."""
    seconds = record.fields.get("period_seconds")
    length = seconds if isinstance(seconds, int | float) else _USUAL_SECONDS[record.archive]
    return (record.time or 0) + (0 if record.stamp == "end" else length)
