"""Decoding stored records again under today's settings, for `redecode` and for flagged records.

A corrected record gets the id that collecting it today would give it, so the meter's copy never comes in
beside it. Gaps and cursors follow the records that they name.
"""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from gateway.config.site import Device
from gateway.field.archives.cursor import Cursor, Mark
from gateway.field.archives.decoding import Decoder, Origin, suffixed
from gateway.runtime.clock import DAY
from gateway.store import Reader, Revision
from gateway.store.integrity import DAMAGED, seal
from gateway.store.records import Edge, Gap, GapReason, Record
from gateway.store.writer import CursorEdits

_OTHER = {"hourly": "daily", "daily": "hourly"}
_LONGEST_RUN = 1000
_ALL = 1 << 62


@dataclass(slots=True)
class Plan:
    """For `Writer.revise`."""

    revisions: list[Revision] = field(default_factory=list)
    cursors: CursorEdits = field(default_factory=dict)
    unfit: int = 0
    """Records that no layout of today's fits, or that are damaged beyond mending. They are left alone."""


def is_swapped(device: Device, archive: str, base: int | None) -> bool:
    """Whether what was read from this register as one archive is the other, by today's settings."""
    logs = device.dialect.logs
    other = logs.get(_OTHER.get(archive, ""))
    return other is not None and base == other.base != logs[archive].base


class Corrector:
    """`now` gives the box's time at which a record was collected, as best it is known today."""

    def __init__(self, reader: Reader, device: Device, now: Callable[[Origin], int | None]) -> None:
        self._reader = reader
        self._device = device
        self._now = now
        self._changed: list[tuple[Record, Record, str | None]] = []
        """Old, new, and the key of its new id if it needs one."""
        self._unfit = 0
        self._units: dict[object, Mapping[str, str]] = {}

    def consider(
        self, archive: str, records: Iterable[Record], wanted: Callable[[Record, Record], bool]
    ) -> None:
        """Records of one archive, oldest first. `wanted` chooses among the old and new forms that differ."""
        cursor = Cursor.load(self._reader.cursor(self._device.name, archive))
        previous: dict[str, float | None] = {}
        for old, base in self._with_bases(archive, records):
            target = _OTHER[archive] if is_swapped(self._device, archive, base) else archive
            decoder = Decoder(self._device, target, self._origin(old, cursor))
            new = _decoded(decoder, old, previous.get(target))
            if new is None:
                self._unfit += 1
                continue
            previous[target] = None if new.flag else new.time
            key = f"{old.id.rsplit('/', 3)[0]}/{decoder.codec.key(old.raw, new.sequence)}"
            stands = decoder.codec.log.kind == "queue" or old.id == key or old.id.startswith(f"{key}-")
            if (new != old or not stands) and wanted(old, new):
                old, new = self._sharing(old, new)
                self._changed.append((old, new, None if stands else key))

    def _sharing(self, old: Record, new: Record) -> tuple[Record, Record]:
        """Years of records are held at once, on a small box. So what is equal is held only once."""
        fields = {sys.intern(name): value for name, value in old.fields.items()}
        units = self._units.setdefault(tuple(old.units.items()), old.units)
        old = replace(old, fields=fields, units=units, origin={})
        fields = fields if new.fields == fields else dict(new.fields)
        return old, replace(new, fields=fields, units=units if new.units == units else new.units)

    def plan(self) -> Plan:
        revisions, heirs = self._with_ids()
        revisions += self._gaps(heirs) if heirs else []
        archives = {record.archive for old, new, _ in self._changed for record in (old, new)}
        cursors = {(self._device.name, name): partial(self._cursor, name, heirs) for name in archives}
        return Plan(revisions, cursors, self._unfit)

    def _origin(self, old: Record, cursor: Cursor) -> Origin:
        origin = Origin.of(old)
        if origin.base is None:  # Of format 1: what the meter has said since must do.
            kind = "turbine" if "pulse_count" in old.fields else "orifice"
            kind = kind if old.fields and old.archive != "events" else cursor.meter_type or kind
            origin = replace(
                origin, meter_type=kind, standard=cursor.standard, units=origin.units or cursor.units
            )
        return replace(origin, now=self._now(origin))

    def _with_bases(self, archive: str, records: Iterable[Record]) -> Iterator[tuple[Record, int | None]]:
        """Format 1 did not note a record's register. There, a run shows its kind by its spacing."""
        logs, kind = self._device.dialect.logs, archive
        other = logs.get(_OTHER.get(archive, ""))
        alike = other is not None and other.kind == "ring" and other.layouts == logs[archive].layouts
        for run in _runs(records):
            kind = (_kind_of(run) if alike else None) or kind
            yield from ((record, record.origin.get("base", logs[kind].base)) for record in run)

    def _with_ids(self) -> tuple[list[Revision], dict[str, Record]]:
        """The revisions, and by each old id the record that stands for it from now on."""
        taken: dict[str, Record | None] = {old.id: None if key else new for old, new, key in self._changed}
        claimed: set[str] = set()
        revisions, heirs = [], {}
        for old, new, key in self._changed:
            holder = None
            for id_ in suffixed(key) if key else [old.id]:
                holder = taken[id_] if id_ in taken else self._reader.record(id_)
                if holder is None or (_is_same(holder, old) and id_ not in claimed):
                    break
            if key and holder:  # It has been collected a second time, under the right id.
                revisions.append(Revision(old, None))
            else:
                holder = taken[id_] = replace(new, id=id_)
                revisions.append(Revision(old, holder))
            claimed.update([id_] if key and old.archive == "events" else [])
            heirs[old.id] = holder
        return revisions, heirs

    def _gaps(self, heirs: Mapping[str, Record]) -> Iterable[Revision]:
        by_edge = {
            (old.archive, Edge(old.sequence, moment)): (old, heirs[old.id])
            for old, _, _ in self._changed
            for moment in (old.time, None if old.flag else old.time)
        }
        for gap in self._reader.gaps(self._device.name, _ALL):
            sides = [by_edge.get((gap.archive, edge)) if edge else None for edge in (gap.after, gap.before)]
            if any(side and _was_false(gap, *side) for side in sides):
                yield Revision(gap, None)
                continue
            after, before = (side and side[1].edge for side in sides)
            if (new := replace(gap, after=after or gap.after, before=before or gap.before)) != gap:
                yield Revision(gap, new)

    def _cursor(self, archive: str, heirs: Mapping[str, Record], state: str) -> str:
        cursor = Cursor.load(state)

        def followed(mark: Mark | None) -> Mark | None:
            heir = heirs.get(mark.id) if mark else None
            return (
                replace(mark, id=heir.id, sequence=heir.sequence, time=heir.edge.time)
                if mark and heir
                else mark
            )

        marked = [heirs[mark.id] for mark in (cursor.anchor, cursor.tip) if mark and mark.id in heirs]
        changed = [(old, new) for old, new, _ in self._changed if archive in (old.archive, new.archive)]
        unknown = cursor.base is None and cursor.last is None
        swapped = unknown and any(old.archive != new.archive for old, new in changed)
        if swapped or any(heir.archive != archive for heir in marked):
            # The collector sees from this that it has been reading the other log, and starts afresh.
            return replace(cursor, base=self._device.dialect.logs[_OTHER[archive]].base).dump()
        cursor = replace(cursor, anchor=followed(cursor.anchor), tip=followed(cursor.tip))
        if any(old.sequence != new.sequence for old, new in changed):  # They were put in order by those.
            cursor = replace(cursor, anchor=None, caught_up=False, reorders=True)
        return cursor.dump()


def _decoded(decoder: Decoder, old: Record, previous: float | None) -> Record | None:
    codec = decoder.codec
    try:
        sequence = codec.sequence(old.raw) if codec.log.kind == "sequence" else old.sequence
        decode = partial(decoder.record, old.id, old.raw, sequence, closed=old.closed, meter_id=old.meter_id)
        new = decode(previous)
    except ValueError:
        return None
    if old.time is not None and new.time != old.time and new.local_time == old.local_time:
        # In the repeated hour of autumn, it keeps the turn that the log's order gave it.
        turns = (decode(before) for before in (None, old.time))
        new = next((turn for turn in turns if turn.time == old.time), new) if previous is None else new
    if old.flag == DAMAGED and seal(new).checksum != old.origin["checksum"]:
        return None
    return new


def _is_same(holder: Record, old: Record) -> bool:
    return holder.raw == old.raw or (not old.closed and holder.meter_id == old.meter_id)


def _was_false(gap: Gap, old: Record, new: Record) -> bool:
    """It was found by reading the wrong log, or by sequence numbers that were none."""
    misnumbered = old.sequence != new.sequence and gap.reason in (GapReason.UNREADABLE, GapReason.RESTARTED)
    return gap.reason is not GapReason.STORE_DAMAGED and (old.archive != new.archive or misnumbered)


def _runs(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Records whose numbers run on."""
    for _, run in itertools.groupby(enumerate(records), lambda pair: pair[1].sequence - pair[0]):
        while part := [record for _, record in itertools.islice(run, _LONGEST_RUN)]:
            yield part


def _kind_of(run: Sequence[Record]) -> str | None:
    stamps = [record.time for record in run if record.time is not None]
    steps = [later - earlier for earlier, later in itertools.pairwise(stamps)]
    flowed = run[0].fields.get("flow_seconds")
    if not steps:
        return "daily" if isinstance(flowed, int) and flowed > 2 * 3600 else None
    step = sorted(steps)[len(steps) // 2]
    return "daily" if abs(step - DAY) <= 3600 else "hourly" if step == 3600 else None
