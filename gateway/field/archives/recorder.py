"""One archive's side of the store: it gives records their ids and times, and commits them with the cursor."""

import hashlib
import itertools
import logging
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from gateway.field.archives.cursor import Cursor, Mark, Unacknowledged
from gateway.field.archives.source import Source
from gateway.store import Progress, Reader, Store
from gateway.store.disk import SET_ASIDE
from gateway.store.records import Edge, Gap, GapReason, Record

_log = logging.getLogger("wellgate")

_MOST_REVIEWED = 10_000


@dataclass(frozen=True, slots=True)
class Found:
    """A record as it came from the meter."""

    raw: bytes
    sequence: int
    newest: bool = False


@dataclass(frozen=True, slots=True)
class Loss:
    reason: GapReason
    detail: str
    count: int | None = None
    within: int = 0
    """It may lie anywhere among this many of the newest collected records, and not only after them."""


RESTARTED = Loss(
    GapReason.RESTARTED,
    "the log was erased, or the meter was cold-started or swapped; whatever it logged after the last "
    "collected record is gone",
)


def digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()[:16]


class Recorder:
    def __init__(
        self, store: Store, source: Source, site: str, state: str | None, damage: str | None
    ) -> None:
        self.store = store
        self.cursor = Cursor.load(state)
        self.progressed = False
        """Whether it has committed any record."""
        self._source = source
        self._state = state
        self._damage = damage
        self._where = (source.device.name, source.archive)
        self._prefix = "/".join((site, *self._where))

    @classmethod
    async def open(cls, store: Store, source: Source, site: str) -> Self:
        state = await store.read(lambda reader: reader.cursor(source.device.name, source.archive))
        return cls(store, source, site, state, None if state else await store.value(SET_ASIDE))

    async def add(self, found: Sequence[Found], *losses: Loss) -> None:
        """Records of a ring or a sequence log that follow the anchor, oldest first."""
        await self._add(self.cursor, found, losses)

    async def start_over(self, oldest: Found, *, full: bool, modulus: int) -> None:
        """The anchor is no longer on the meter: go on from its oldest record, and say what lies between."""
        anchor, tip = self.cursor.anchor, self.cursor.tip
        is_tip = tip and self._is_tip(oldest, tip, None) and (full or anchor is None)
        if is_tip or (anchor and anchor.raw == oldest.raw.hex()):
            await self._add(Cursor(tip=tip), [oldest], [])
        else:
            loss = await self._loss_before(oldest, full, modulus)
            await self._add(Cursor(), [oldest], [loss] if loss else [])

    async def found_no_more(self) -> None:
        await self._commit(replace(self.cursor, caught_up=True, emptied=False), [], [])

    async def found_empty(self) -> None:
        """The marks are kept: a meter that was only too busy to answer will show the same records again."""
        if self.cursor.last is None:
            await self.found_no_more()
        elif not self.cursor.emptied:
            await self._commit(replace(self.cursor, emptied=True), [], [RESTARTED])

    async def add_events(self, events: Sequence[bytes], queue: Unacknowledged, *losses: Loss) -> None:
        """Events from a queue. Each is new, even if equal to the byte to a stored one."""
        last, records = self.cursor.anchor, []
        ids = await self.store.read(lambda reader: self._unused_ids(reader, events)) if events else []
        for raw, id_ in zip(events, ids, strict=True):
            records.append(await self._source.record(id_, raw, last.sequence + 1 if last else 1, last))
            last = self._mark(records[-1])
        hosts = self._source.device.served_hosts
        await self._commit(Cursor(last, caught_up=True, queue=queue), records, losses, hosts=hosts)

    async def review_flagged(self) -> None:
        """Decode flagged records again: the setting that they named may have been put right."""
        flagged = await self.store.read(lambda reader: reader.flagged(*self._where, _MOST_REVIEWED))
        cursor, previous, mended = self.cursor, None, []
        for old in reversed(flagged):
            if len(old.raw) in self._source.codec.sizes:
                new = await self._source.record(old.id, old.raw, old.sequence, previous, closed=old.closed)
                previous = self._mark(new)
                if new.flag is None:
                    mended.append(new)
                    cursor = _with_mark(cursor, previous)
        if mended:
            await self._commit(cursor, mended, (), revises=True)

    async def _add(self, cursor: Cursor, found: Sequence[Found], losses: Sequence[Loss]) -> None:
        records = []
        for each in found:
            record, changed = await self._to_record(each, cursor)
            records += [record] if changed else []
            mark = self._mark(record)
            if not each.newest:
                # The tip is still ahead when this is the anchor, found again as the meter's oldest record.
                cursor = Cursor(mark, cursor.tip if cursor.tip and cursor.tip.id != mark.id else None)
            elif self._source.may_be_filling:
                cursor = Cursor(cursor.anchor, mark, caught_up=True)
            else:
                cursor = Cursor(mark, caught_up=True)
        if found:
            await self._commit(cursor, records, losses)

    async def _to_record(self, found: Found, cursor: Cursor) -> tuple[Record, bool]:
        """The record, and whether the store lacks it as it now is."""
        anchor, tip = cursor.anchor, cursor.tip
        closed = not found.newest or await self._source.is_complete(found.raw)
        if tip and self._is_tip(found, tip, anchor):
            id_, changed = tip.id, (tip.raw, tip.closed) != (found.raw.hex(), closed)
        else:
            (id_, stored), changed = await self._place(found), True
            if stored and (stored.closed or not closed):
                return stored, False
        return await self._source.record(id_, found.raw, found.sequence, anchor, closed=closed), changed

    def _is_tip(self, found: Found, tip: Mark, anchor: Mark | None) -> bool:
        if found.sequence != tip.sequence:
            return False
        # The stamp of a filling record moves if it marks the period's end, or the clock is set.
        follows = self._source.log.kind == "sequence" and anchor is not None and not tip.closed
        return follows or self._source.codec.stamp(found.raw).hex() == tip.stamp

    async def _place(self, found: Found) -> tuple[str, Record | None]:
        """The id comes from the record's number and stamp, which stay as they are while it fills.

        Another meter's record can have both the same, and then takes the next free suffix.
        """
        key = f"{self._prefix}/{found.sequence}/{self._source.codec.stamp(found.raw).hex()}"

        def look(reader: Reader) -> tuple[str, Record | None]:
            places = ((id_, reader.record(id_)) for id_ in _suffixed(key))
            return next((id_, stored) for id_, stored in places if stored is None or stored.raw == found.raw)

        return await self.store.read(look)

    def _unused_ids(self, reader: Reader, events: Sequence[bytes]) -> list[str]:
        ids: list[str] = []
        for raw in events:
            candidates = _suffixed(f"{self._prefix}/{digest(raw)}")
            ids.append(next(id_ for id_ in candidates if id_ not in ids and reader.record(id_) is None))
        return ids

    async def _loss_before(self, oldest: Found, full: bool, modulus: int) -> Loss | None:
        last = self.cursor.last
        if last is None and self.cursor.caught_up and full and oldest.sequence > 1:
            return Loss(GapReason.OVERWRITTEN, "the log was empty when last read, and has overflowed since")
        if last is None or self.cursor.emptied:
            return None
        moment = (await self._source.record("", oldest.raw, oldest.sequence, last)).time
        elapsed = None if moment is None or last.time is None else moment - last.time
        if not full or (elapsed or 0) < 0:
            return RESTARTED
        missed = (oldest.sequence - last.sequence - 1) % modulus
        if elapsed and (period := await self._source.period()):
            # A ring's index says nothing of whole laps.
            missed += modulus * max(0, round((elapsed / period - 1 - missed) / modulus))
        if missed == 0 and last.closed:
            return None
        unfinished = "" if last.closed else ", and the final form of the one before them"
        detail = f"the meter overwrote {missed} records before they were collected{unfinished}"
        return Loss(GapReason.OVERWRITTEN, detail, missed)

    def _mark(self, record: Record) -> Mark:
        moment = None if record.flag else record.time
        stamp = self._source.codec.stamp(record.raw).hex()
        return Mark(record.id, record.sequence, moment, record.closed, record.raw.hex(), stamp)

    async def _commit(
        self,
        cursor: Cursor,
        records: Sequence[Record],
        losses: Sequence[Loss],
        *,
        revises: bool = False,
        hosts: Sequence[str] = (),
    ) -> None:
        if self._damage:
            detail = f"the store was damaged; records that the meter no longer has may be in {self._damage}"
            losses = [Loss(GapReason.STORE_DAMAGED, detail), *losses]
        if not (records or losses or cursor != self.cursor):
            return
        after = await self._edge_before(max((loss.within for loss in losses), default=0))
        before = Edge(records[0].sequence, records[0].time) if records else None
        gaps = [
            Gap(*self._where, uuid.uuid4().hex, int(time.time()), x.reason, x.detail, after, before, x.count)
            for x in losses
        ]
        state = cursor.dump()
        await self.store.commit(
            Progress(*self._where, [*gaps, *records], state, self._state, cursor.caught_up, revises, hosts)
        )
        self.cursor, self._state, self._damage = cursor, state, None
        for gap in gaps:
            _log.warning("%s: gap in %s records: %s", self._source.device.subject, gap.archive, gap.detail)
        if records:
            self.progressed = True
            self._tell_if_flagged(records[-1])

    async def _edge_before(self, newest: int) -> Edge | None:
        if not newest:
            return self.cursor.last.edge if self.cursor.last else None
        records = await self.store.read(lambda reader: reader.newest(*self._where, newest + 1))
        return Edge(records[-1].sequence, records[-1].time) if len(records) > newest else None

    def _tell_if_flagged(self, latest: Record) -> None:
        problems, subject = self._source.problems, self._source.device.subject
        kind = f"{latest.archive} stamps"
        if latest.flag:
            cure = "it is stored raw, and is decoded again once the device's dialect is put right"
            problems.report(subject, kind, f"{latest.archive} record {latest.sequence}: {latest.flag}", cure)
        else:
            problems.clear(subject, kind)


def _suffixed(key: str) -> Iterator[str]:
    return itertools.chain([key], (f"{key}-{n}" for n in itertools.count(2)))


def _with_mark(cursor: Cursor, mark: Mark) -> Cursor:
    if cursor.tip and cursor.tip.id == mark.id:
        return replace(cursor, tip=mark)
    return replace(cursor, anchor=mark) if cursor.anchor and cursor.anchor.id == mark.id else cursor
