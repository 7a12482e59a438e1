"""The month's audit package: a zip of the statement, the entries that it rests on, and their checksums."""

import hashlib
import itertools
import json
import time
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from functools import partial
from typing import IO, Any

from gateway.config.site import Device
from gateway.measurement import statement
from gateway.measurement.month import Month
from gateway.measurement.periods import MEASURED
from gateway.profiles.dialect import ARCHIVES
from gateway.store import Reader
from gateway.store.records_csv import csv_lines
from gateway.store.secrets import without_secrets

_FLOW = ("gas_day", "local_time", "volume", "volume_unit", "energy", "energy_unit", "flow_seconds", *MEASURED)
_LEFT = {
    "hourly": (*_FLOW, "closed", "flag", "time"),
    "daily": (*_FLOW, "closed", "flag", "time"),
    "events": ("local_time", "description", "old", "new", "flag", "time"),
    "configuration": ("local_time", "changed", "time"),
    "checks": ("local_time", "check", "detail", "time"),
    "gaps": ("local_time", "archive", "reason", "count", "detail", "after_time", "before_time", "time"),
    "writes": ("local_time", "point", "old", "new", "outcome", "who", "detail", "time"),
}
"""Each CSV file, with the columns that people read first."""
_UTF8_MARK = "\ufeff"


def write_package(
    file: IO[bytes], reader: Reader, site: str, device: Device, first: date, *, decimal_comma: bool = False
) -> Month:
    """Blocks. Entries are read as they are written, so that few are in memory at a time."""
    with reader.unchanging(), zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as package:
        month = Month(reader, device, first, time.time())
        entries, sums = _Entries(reader, month), []

        def add(name: str, chunks: Iterable[bytes]) -> None:
            digest, info = hashlib.sha256(), zipfile.ZipInfo(name, _zip_time(month))
            info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
            with package.open(info, "w") as member:
                for chunk in chunks:
                    digest.update(chunk)
                    member.write(chunk)
            sums.append(f"{digest.hexdigest()}  {name}\n".encode())

        logs = {topic: entries.of(topic) for topic in ("gaps", "writes")}
        logs["events"] = (event for event in entries.of("events") if "value" not in event["fields"])
        logs["logged_alarms"] = (event for event in entries.of("events") if "value" in event["fields"])
        add("statement.html", [statement.render(month, site, logs)])
        for topic, left in _LEFT.items():
            lines = csv_lines(partial(entries.for_people, topic), decimal_comma=decimal_comma, first=left)
            add(f"{topic}.csv", _encoded(itertools.chain([_UTF8_MARK], lines)))
        records = ({"device": device.name, "archive": a, **body} for a in ARCHIVES for body in entries.of(a))
        add("records.jsonl", _encoded(json.dumps(record) + "\n" for record in records))
        add("SHA256SUMS", list(sums))
    return month


class _Entries:
    """The JSON form of the month's entries, with secrets hidden."""

    def __init__(self, reader: Reader, month: Month) -> None:
        self._reader = reader
        self._month = month
        self._gas_days = {hour.id: day.date.isoformat() for day in month.days for hour in day.hours}

    def of(self, topic: str) -> Iterator[dict[str, Any]]:
        return without_secrets(self._month.device.profile, self._stored(topic))

    def for_people(self, topic: str) -> Iterator[dict[str, Any]]:
        device = self._month.device
        for body in self.of(topic):
            extra = {
                f"{n}_unit": body["units"][n] for n in ("volume", "energy") if n in body.get("units", ())
            }
            if topic == "hourly":
                extra["gas_day"] = self._gas_days.get(body["id"])
            if "local_time" not in body:
                moment = datetime.fromisoformat(body["time"]).astimezone(device.zone)
                extra["local_time"] = moment.replace(tzinfo=None).isoformat(timespec="seconds")
            yield {**body, **extra, "device": device.name}

    def _stored(self, topic: str) -> Iterable[dict[str, Any]]:
        reader, month, name = self._reader, self._month, self._month.device.name
        match topic:
            case "hourly" | "daily":
                periods = month.hours if topic == "hourly" else month.records
                return self._by_id([*(period.id for period in periods), *month.strays(topic)])
            case "configuration":
                return (entry.to_json() for entry in month.configurations)
            case "checks":
                return (finding.to_json() for finding in month.findings)
            case "gaps":
                return reader.between(name, topic, month.since, month.until)
            case _:
                return (row.body for row in reader.during(name, topic, month.since, month.until))

    def _by_id(self, ids: Sequence[str]) -> Iterator[dict[str, Any]]:
        return (row.body for row in map(self._reader.entry, ids) if row)


def _encoded(lines: Iterable[str]) -> Iterator[bytes]:
    return (line.encode(errors="replace") for line in lines)


def _zip_time(month: Month) -> tuple[int, int, int, int, int, int]:
    """A zip holds only the years from 1980 to 2107, and a box's clock can be anywhere."""
    at = datetime.fromtimestamp(month.made_at, month.device.zone)
    return min(max(at.year, 1980), 2107), at.month, at.day, at.hour, at.minute, at.second
