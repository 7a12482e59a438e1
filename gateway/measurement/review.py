"""Bringing the stored findings into line with the stored records, a few days at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gateway.config.site import Device
from gateway.measurement.checks import find_faults
from gateway.measurement.stored import FLOW_ARCHIVES, REACH, Stretch
from gateway.runtime.clock import DAY
from gateway.store import Reader, Writer, locks
from gateway.store.records import Finding
from gateway.store.writer import REVISED

_STEP = 10 * DAY


class Verdict(NamedTuple):
    made: list[Finding]
    withdrawn: list[Finding]


@dataclass(slots=True)
class Review:
    """One pass over the records that are new since the last; after a correction, over all of them."""

    device: Device
    since: float
    until: float
    mark: dict[str, object]
    """To be stored under `name` when it is over, so that the next pass begins there."""

    @classmethod
    def begin(cls, reader: Reader, device: Device) -> "Review | None":
        """None when no record is new."""
        basis = [reader.value(REVISED), *device.checks]
        last, mark = reader.value(_name(device)), {"basis": basis, "serial": reader.serial()}
        if last is None or last["basis"] != basis:
            return cls(device, -math.inf, math.inf, mark) if _next_time(reader, device, -math.inf) else None
        if (times := reader.changed_times(device.name, last["serial"])) is None:
            return None
        # A hole before the new records is found at its start, however long ago that was.
        before = (
            row.record().time for a in FLOW_ARCHIVES for row in reader.before(device.name, a, times[0], 1)
        )
        return cls(device, min([times[0], *filter(None, before)]) - REACH, times[1] + REACH, mark)

    @property
    def name(self) -> str:
        return _name(self.device)

    def step(self, reader: Reader) -> Verdict | None:
        """None when it is over."""
        device, upcoming = self.device, _next_time(reader, self.device, self.since - REACH)
        if upcoming is None or (since := max(self.since, upcoming - REACH)) >= self.until:
            return None
        self.since = until = min(since + _STEP, self.until)
        since = max(since, _whole_from(reader, device))
        faults = find_faults(Stretch(reader, device, since, until).records(), device) if since < until else []
        found = {f.id: f for fault in faults if since <= (f := fault.finding(device.name)).time < until}
        rows = reader.during(device.name, Finding.topic, since, until)
        stored = {finding.id: finding for finding in (row.finding() for row in rows)}
        return Verdict(
            [finding for finding in found.values() if stored.get(finding.id) != finding],
            [old for old in stored.values() if old.id not in found and old.check in device.checks],
        )


def check_now(writer: Writer, device: Device) -> tuple[int, int]:
    """For a command. Returns how many findings were made, and how many retracted."""
    made = withdrawn = 0
    if device.checks and (review := Review.begin(writer, device)):
        while verdict := review.step(writer):
            if any(verdict):
                writer.replace_findings(*verdict)
                locks.let_others_write()
            made, withdrawn = made + len(verdict.made), withdrawn + len(verdict.withdrawn)
        writer.set_value(review.name, review.mark)
    return made, withdrawn


def _name(device: Device) -> str:
    return f"checked/{device.name}"


def _next_time(reader: Reader, device: Device, since: float) -> float | None:
    times = (reader.time_from(device.name, topic, since) for topic in (*FLOW_ARCHIVES, Finding.topic))
    return min((moment for moment in times if moment is not None), default=None)


def _whole_from(reader: Reader, device: Device) -> float:
    """Findings near pruned records are left as they are: what they rest on is gone, not corrected."""
    pruned = filter(None, (reader.pruned(device.name, archive) for archive in FLOW_ARCHIVES))
    return max((each.last + DAY / 2 for each in pruned if each.last is not None), default=-math.inf)
