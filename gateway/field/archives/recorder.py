"""One archive's side of the store: it gives records their ids and times, and commits them with the cursor."""

import itertools
import logging
import math
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gateway.field.archives import flagged
from gateway.field.archives.corrections import is_swapped
from gateway.field.archives.cursor import Cursor, Mark, Unacknowledged
from gateway.field.archives.decoding import Decoder, Origin, digest, suffixed
from gateway.field.archives.source import Source
from gateway.store import Progress, Reader, Store
from gateway.store.disk import SET_ASIDE
from gateway.store.records import Edge, Gap, GapReason, Record
from gateway.wire.errors import LineError

_log = logging.getLogger("wellgate")

_MOST_TWINS = 100
_MONTH = 31 * 86_400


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
_MISREAD = Loss(
    GapReason.OVERWRITTEN, "it was read with wrong settings until now, so older records may be gone"
)


class Recorder:
    def __init__(
        self, store: Store, source: Source, site: str, state: str | None, damage: str | None
    ) -> None:
        self.store = store
        self.progressed = False
        """Whether it has committed any record."""
        self.is_first = state is None
        """Nothing has ever been asked of this archive."""
        self._source = source
        self._unanswered = False
        self._damage = damage
        self._where = (source.device.name, source.archive)
        self._prefix = f"{site}/{source.device.name}"
        self._load(state)
        self._units = self.cursor.units

    def _load(self, state: str | None) -> None:
        self.cursor, self._state = Cursor.load(state), state
        self._swapped = is_swapped(self._source.device, self._source.archive, self.cursor.base)
        if self._swapped:
            self.cursor = Cursor(reorders=True)

    @classmethod
    async def open(cls, store: Store, source: Source, site: str) -> Self:
        state = await store.read(lambda reader: reader.cursor(source.device.name, source.archive))
        recorder = cls(store, source, site, state, None if state else await store.value(SET_ASIDE))
        if recorder.cursor.last and recorder.cursor.base is None:  # Format 1 kept units only in records.
            newest = await store.read(lambda reader: reader.newest(*recorder._where, 1))
            recorder._units = newest[0].units if newest else {}
        return recorder

    async def add(self, found: Sequence[Found], *losses: Loss) -> None:
        """Records of a ring or a sequence log that follow the anchor, oldest first."""
        await self._add(self.cursor, found, losses)

    async def start_over(self, oldest: Found, *, full: bool, modulus: int) -> None:
        """The anchor is no longer on the meter: go on from its oldest record, and say what lies between."""
        anchor, tip = self.cursor.anchor, self.cursor.tip
        self._source.found_place()
        is_tip = tip and self._is_tip(oldest, tip, None) and (full or anchor is None)
        if self.cursor.reorders and anchor is None:
            whole = not full or (not self._swapped and (await self._place(oldest, 0, []))[1] is not None)
            await self._add(Cursor(tip=tip), [oldest], [] if whole else [_MISREAD])
        elif is_tip or (anchor and anchor.raw == oldest.raw.hex()):
            await self._add(Cursor(tip=tip), [oldest], [])
        else:
            loss = await self._loss_before(oldest, full, modulus)
            await self._add(Cursor(), [oldest], [loss] if loss else [])

    async def found_no_more(self) -> None:
        self._source.found_place()
        await self._commit(replace(self.cursor, caught_up=True, emptied=False), [], [])

    async def note_contact(self) -> None:
        """Before the first read of a queue, so that a restart knows that there was one."""
        await self._commit(self.cursor, [], [])

    async def found_empty(self) -> None:
        """The marks are kept: a meter that was only too busy to answer will show the same records again."""
        if self.cursor.last is None:
            await self.found_no_more()
        elif not self.cursor.emptied:
            await self._source.confirm_loss(vague=True)
            await self._commit(replace(self.cursor, emptied=True), [], [RESTARTED])

    async def add_events(self, events: Sequence[bytes], queue: Unacknowledged, *losses: Loss) -> None:
        """Events from a queue. Each is new, even if equal to the byte to a stored one."""
        last, records = self.cursor.anchor, []
        ids = await self.store.read(lambda reader: self._unused_ids(reader, events)) if events else []
        for raw, id_ in zip(events, ids, strict=True):
            records.append(await self._record(id_, raw, last.sequence + 1 if last else 1, last))
            last = self._mark(records[-1])
        hosts = self._source.device.served_hosts
        await self._commit(Cursor(last, caught_up=True, queue=queue), records, losses, hosts=hosts)

    async def review_flagged(self) -> None:
        """At the start of a round: the setting or the clock that got records flagged may be right now."""
        if await flagged.review(self.store, self._source):
            self._load(await self.store.read(lambda reader: reader.cursor(*self._where)))
        await flagged.tell(self.store, self._source)

    async def _add(self, cursor: Cursor, found: Sequence[Found], losses: Sequence[Loss]) -> None:
        records: list[Record] = []
        for each in found:
            twins = await self._twins(each, cursor.anchor, records)
            record, changed = await self._to_record(each, cursor, twins, records)
            records += [record] if changed or self.cursor.reorders else []
            mark = self._mark(record, twins)
            if not each.newest:
                # The tip is still ahead when this is the anchor, found again as the meter's oldest record.
                cursor = Cursor(mark, cursor.tip if cursor.tip and cursor.tip.id != mark.id else None)
            elif self._source.may_be_filling:
                cursor = Cursor(cursor.anchor, mark, caught_up=True)
            else:
                cursor = Cursor(mark, caught_up=True)
        if found:
            await self._commit(cursor, records, losses)

    async def _twins(self, found: Found, anchor: Mark | None, pending: Sequence[Record]) -> int:
        """How many events that are equal to this one the log has before it. They share its second."""
        if anchor is None or self._source.archive != "events" or anchor.sequence != found.sequence:
            return 0
        if anchor.raw == found.raw.hex():
            return anchor.twins + 1
        stored = await self.store.read(lambda reader: reader.newest(*self._where, _MOST_TWINS))
        earlier = [*reversed(pending), *stored]
        up_to_anchor = itertools.dropwhile(lambda record: record.id != anchor.id, earlier)
        run = itertools.takewhile(lambda record: record.sequence == found.sequence, up_to_anchor)
        return sum(record.raw == found.raw for record in run)

    async def _to_record(
        self, found: Found, cursor: Cursor, twins: int, pending: Sequence[Record]
    ) -> tuple[Record, bool]:
        """The record, and whether the store lacks it as it now is."""
        anchor, tip = cursor.anchor, cursor.tip
        closed = not found.newest or await self._source.is_complete(found.raw, self.store.clock)
        if tip and self._is_tip(found, tip, anchor):
            id_, changed = tip.id, (tip.raw, tip.closed) != (found.raw.hex(), closed)
        else:
            (id_, stored), changed = await self._place(found, twins, pending), True
            if stored and stored.raw == found.raw and (stored.closed or not closed):
                return stored, False
        if not changed and tip and (stored := await self.store.read(lambda reader: reader.record(tip.id))):
            return stored, False
        return await self._record(id_, found.raw, found.sequence, anchor, closed=closed), changed

    async def _record(
        self, id_: str, raw: bytes, sequence: int, previous: Mark | None, *, closed: bool = True
    ) -> Record:
        source, before = self._source, previous.time if previous else None
        for afresh in (False, True):
            origin = await self._origin(afresh=afresh)
            changed = tuple(
                name for name, unit in origin.units.items() if self._units.get(name, unit) != unit
            )
            decoder = Decoder(source.device, source.archive, replace(origin, units_changed=changed))
            record = decoder.record(id_, raw, sequence, before, closed=closed, meter_id=source.meter_id)
            # The meter's clock may have been set since it was read.
            if not (record.flag and 0 < (record.time or 0) - (decoder.meter_time or math.inf) < _MONTH):
                break
        return record

    async def _origin(self, *, afresh: bool = False) -> Origin:
        """A queue may give its events only once, so they are stored even if the meter then falls silent."""
        if not self._unanswered:
            try:
                return await self._source.origin(self.store.clock, afresh=afresh)
            except LineError:
                if self._source.log.kind != "queue":
                    raise
                self._unanswered = True
        return replace(self._source.origin_unasked(self.store.clock), standard=self.cursor.standard)

    def _is_tip(self, found: Found, tip: Mark, anchor: Mark | None) -> bool:
        if found.sequence != tip.sequence:
            return False
        # The stamp of a filling record moves if it marks the period's end, or the clock is set.
        follows = self._source.log.kind == "sequence" and anchor is not None and not tip.closed
        return follows or self._source.codec.same_stamp(found.raw, bytes.fromhex(tip.raw))

    async def _place(self, found: Found, twins: int, pending: Sequence[Record]) -> tuple[str, Record | None]:
        """Its id, and what is stored under it. Another with the same key takes the next free suffix."""
        source, waiting = self._source, {record.id: record for record in pending}
        key = f"{self._prefix}/{source.codec.key(found.raw, found.sequence)}"

        def is_it(stored: Record) -> bool:
            filling = not stored.closed and stored.meter_id is not None and stored.meter_id == source.meter_id
            return filling or stored.raw == found.raw

        def look(reader: Reader) -> tuple[str, Record | None]:
            passed = itertools.count()
            places = ((id_, waiting.get(id_) or reader.record(id_)) for id_ in suffixed(key))
            return next(
                (id_, it) for id_, it in places if it is None or (is_it(it) and next(passed) == twins)
            )

        return await self.store.read(look)

    def _unused_ids(self, reader: Reader, events: Sequence[bytes]) -> list[str]:
        ids: list[str] = []
        for raw in events:
            candidates = suffixed(f"{self._prefix}/events/{digest(self._source.codec.without_secret(raw))}")
            ids.append(next(id_ for id_ in candidates if id_ not in ids and reader.record(id_) is None))
        return ids

    async def _loss_before(self, oldest: Found, full: bool, modulus: int) -> Loss | None:
        last = self.cursor.last
        if last is None and self.cursor.caught_up and full and oldest.sequence > 1:
            return Loss(GapReason.OVERWRITTEN, "the log was empty when last read, and has overflowed since")
        if last is None or self.cursor.emptied:
            return None
        moment = (await self._record("", oldest.raw, oldest.sequence, last)).time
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

    def _mark(self, record: Record, twins: int = 0) -> Mark:
        return Mark(record.id, record.sequence, record.edge.time, record.closed, record.raw.hex(), twins)

    async def _as_things_stand(self, cursor: Cursor, *, has_records: bool) -> Cursor:
        source = self._source
        units, standard = self._units, self.cursor.standard
        if source.log.kind != "queue":
            units, standard = await source.units(), await source.ignores_saving()
        elif has_records or (self.cursor.base is None and self.cursor.last):
            standard = (await self._origin()).standard
        return replace(
            cursor,
            reorders=self.cursor.reorders and not cursor.caught_up,
            base=source.log.base,
            meter_type=source.codec.meter_type,
            standard=standard,
            units={**self._units, **units} if cursor.caught_up else {**units, **self._units},
        )

    async def _commit(
        self, cursor: Cursor, records: Sequence[Record], losses: Sequence[Loss], *, hosts: Sequence[str] = ()
    ) -> None:
        cursor = await self._as_things_stand(cursor, has_records=bool(records))
        if self._damage:
            detail = f"the store was damaged; records that the meter no longer has may be in {self._damage}"
            losses = [Loss(GapReason.STORE_DAMAGED, detail), *losses]
        if not (records or losses or cursor != self.cursor):
            return
        after = await self._edge_before(max((loss.within for loss in losses), default=0))
        before = records[0].edge if records else None
        gaps = [
            Gap(*self._where, uuid.uuid4().hex, int(time.time()), x.reason, x.detail, after, before, x.count)
            for x in losses
        ]
        state = cursor.dump()
        step = Progress(*self._where, [*gaps, *records], state, self._state, cursor.caught_up, hosts=hosts)
        await self.store.commit(replace(step, reorders=True, revises=True) if self.cursor.reorders else step)
        self.cursor, self._state, self._damage, self._units = cursor, state, None, cursor.units
        for gap in gaps:
            _log.warning("%s: gap in %s records: %s", self._source.device.subject, gap.archive, gap.detail)
        self.progressed |= bool(records)
        if any(record.flag for record in records):
            self._source.may_have_flagged = True
            await flagged.tell(self.store, self._source)

    async def _edge_before(self, newest: int) -> Edge | None:
        if not newest:
            return self.cursor.last.edge if self.cursor.last else None
        records = await self.store.read(lambda reader: reader.newest(*self._where, newest + 1))
        return records[-1].edge if len(records) > newest else None
