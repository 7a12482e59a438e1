"""What a device's page shows from the store."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from gateway.config.site import Device
from gateway.outputs.web.month_end import months_of
from gateway.store import Reader
from gateway.store.records import Entry, Finding, Gap, Record
from gateway.store.secrets import without_secrets

_PLOTTED = {"hourly": 7 * 24, "daily": 62}
LISTED = 50


@dataclass(frozen=True, slots=True)
class History:
    """All of it is newest first."""

    flow: dict[str, list[Record]]
    events: list[dict[str, Any]]
    gaps: list[Gap]
    writes: list[dict[str, Any]]
    findings: list[Finding]
    months: list[date]

    @classmethod
    def read(cls, reader: Reader, device: Device) -> Self:
        def listed(entries: Iterable[Entry]) -> list[dict[str, Any]]:
            return list(without_secrets(device.profile, (entry.to_json() for entry in entries)))

        flow = {archive: reader.newest(device.name, archive, count) for archive, count in _PLOTTED.items()}
        return cls(
            {archive: records for archive, records in flow.items() if records or archive in device.archives},
            listed(reader.newest(device.name, "events", LISTED)),
            reader.gaps(device.name, LISTED),
            listed(reader.writes(device.name, LISTED)),
            reader.findings(device.name, LISTED),
            months_of(reader, device),
        )
