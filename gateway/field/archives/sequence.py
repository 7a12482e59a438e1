"""Collecting a Totalflow log: position 0 is the newest record, so all move along when one is logged.

A position is only ever a guess. What counts is the sequence number in the record that comes back.
"""

import itertools
from dataclasses import replace

from gateway.field.archives.cursor import Mark
from gateway.field.archives.recorder import Found, Loss, Recorder
from gateway.field.archives.search import LogChanged, find_oldest
from gateway.field.archives.source import Source, Unusable
from gateway.profiles.records import is_blank
from gateway.store.records import GapReason
from gateway.wire.errors import Code, CutOff, LinkDown, Refused, Silence, WrongLength

_MODULUS = 0x10000
_MOST_MISSES = 20
_MOST_SILENCES = 3


def _ahead(sequence: int, of: int) -> int:
    """How far one sequence number is ahead of another, across the wrap."""
    return (sequence - of + _MODULUS // 2) % _MODULUS - _MODULUS // 2


def _oldest_first(found: list[Found]) -> list[Found]:
    """Positions run newest first, but a meter may reverse a whole reply along with its records."""
    steps = [_ahead(later.sequence, earlier.sequence) for earlier, later in itertools.pairwise(found)]
    if sum(map(abs, steps)) <= len(found) ** 2:
        # Records that bear the same number are left in the order of their positions.
        return sorted(found, key=lambda each: -_ahead(each.sequence, found[0].sequence))[::-1]
    return found if steps.count(1) > steps.count(-1) else found[::-1]


class SequenceCollector:
    def __init__(self, source: Source) -> None:
        device = source.device
        self._source = source
        self._step = 2 if source.log.rp16_pairs and device.addressing.pairs else 1
        self._size = max(source.codec.sizes)
        fitting = device.dialect.max_bytes(device.line.framing) // self._size
        self._most = max(1, fitting) if source.log.several else 1
        self._silences = 0
        self._cuts: list[int | None] = []
        """The data bytes that came of each long read in a row that broke off; None if the link went."""
        self._twins = source.archive == "events"
        """Events of one second can bear one number, and even be equal to the byte."""
        self._settled: bytes | None = None
        """The newest record, once a later look has shown that no twin of it has followed."""

    async def collect(self, recorder: Recorder) -> None:
        head = await self._read_one(0)
        if head is None:
            await recorder.found_empty()
            await self._check_empty()
            return
        cursor = recorder.cursor
        unchanged = cursor.last and cursor.last.raw == head.hex() and cursor.caught_up
        if not unchanged or (self._twins and head != self._settled):
            anchor, newest = cursor.anchor, self._source.codec.sequence(head)
            at = await self._find(anchor, _ahead(newest, anchor.sequence)) if anchor else None
            if at is None and cursor.last and not cursor.emptied:
                await self._source.confirm_loss(vague=self._source.refused)
            await self._walk(recorder, await self._start_over(recorder) if at is None else at, newest)
        self._settled = head if unchanged else None
        await recorder.found_no_more()

    async def _check_empty(self) -> None:
        """An empty log and a wrong base look alike, until the meter's own counter says there are records."""
        source = self._source
        if source.refused and (await source.numbers(source.log.position_point))[0]:
            text = f"the meter refuses register {source.log.base}; the log is empty, moved or disabled"
            raise Unusable(text, f"if this lasts, set {source.archive}.base, or drop it from archives")

    async def _find(self, mark: Mark, guess: int) -> int | None:
        """The position of a collected record, if the meter still has it."""
        tried = set()
        while guess not in tried and (raw := await self._read_held(guess)):
            tried.add(guess)
            if raw.hex() == mark.raw and not self._twins:
                return guess
            if (step := _ahead(self._source.codec.sequence(raw), mark.sequence)) == 0:
                return await self._find_among_namesakes(mark, guess, raw)
            guess += step
        return None

    async def _find_among_namesakes(self, mark: Mark, at: int, raw: bytes) -> int | None:
        """Among the neighbours that bear the same number as the record at this position."""
        run, sequence = {at: raw}, self._source.codec.sequence
        for direction in (1, -1):
            for position in itertools.count(at + direction, direction):
                other = await self._read_held(position)
                if other is None or sequence(other) != mark.sequence:
                    break
                run[position] = other
                if other.hex() == mark.raw and not self._twins:
                    return position
        # A record that was logged meanwhile would make one look like two.
        if len(run) > 1 and await self._read_held(max(run) + 1) == run[max(run)]:
            raise LogChanged
        equal = sorted((position for position, other in run.items() if other.hex() == mark.raw), reverse=True)
        return equal[min(mark.twins, len(equal) - 1)] if equal else None

    async def _read_held(self, position: int) -> bytes | None:
        return await self._read_one(position) if 0 <= position < await self._depth() else None

    async def _start_over(self, recorder: Recorder) -> int:
        """Collect the meter's oldest record, and return its position."""
        depth = await self._depth()
        oldest = await find_oldest(depth, self._read_one)
        if oldest is None:
            raise LogChanged
        at, raw = oldest
        # A record logged during the search has pushed the oldest further on.
        while at + 1 < depth and (older := await self._read_one(at + 1)):
            at, raw = at + 1, older
        found = Found(raw, self._source.codec.sequence(raw), newest=at == 0)
        await recorder.start_over(found, full=at == depth - 1, modulus=_MODULUS)
        return at

    async def _walk(self, recorder: Recorder, at: int, newest: int) -> None:
        """From the anchor, which is at this position, to the newest record, which bears this number."""
        misses, unread = 0, at
        while unread > 0 and (anchor := recorder.cursor.anchor):
            # After a miss the read takes in the anchor too, and so survives one more shift.
            # So does a read of events: a shift could hide the first of several that bear one number.
            overlaps = (misses > 0 or self._twins) and self._most > 1
            first, batch = await self._read_down_from(unread - (not overlaps))
            if self._twins and overlaps:
                fresh = _following_if_unmoved(anchor, batch, newest - first)
            else:
                fresh = _following(anchor, batch)
            if fresh is None and (now := await self._find(anchor, at)) != at:
                if now is None or misses >= _MOST_MISSES:
                    raise LogChanged
                at, unread, misses, newest = now, now, misses + 1, newest + now - at
                continue
            # If the anchor has not moved, the batch does follow it, and the meter's numbers have a hole.
            if fresh is None:
                fresh = batch[1:] if batch and first + len(batch) > at else batch
            await self._add(recorder, anchor.sequence, fresh)
            at, unread, misses = first if fresh else at, first, 0

    async def _add(self, recorder: Recorder, previous: int, found: list[Found]) -> None:
        start, losses = 0, list[Loss]()
        for index, each in enumerate(found):
            missing = _ahead(each.sequence, previous) - 1
            skips_zero = (previous, each.sequence) == (_MODULUS - 1, 1)
            if missing > 0 and not skips_zero:
                await recorder.add(found[start:index], *losses)
                detail = f"the meter's log lacks {missing} sequence numbers"
                start, losses = index, [Loss(GapReason.UNREADABLE, detail, missing)]
            previous = each.sequence
        await recorder.add(found[start:], *losses)

    async def _read_down_from(self, deepest: int) -> tuple[int, list[Found]]:
        """As many records as one reply holds, oldest first, and the lowest position that was read."""
        first = max(0, deepest - self._most + 1)
        raws = await self._read_several(first, deepest - first + 1) if first < deepest else None
        # Among blanks, only a single read tells at which position a record is.
        if raws is None or 0 < sum(map(is_blank, raws)) < len(raws):
            first, raws = deepest, [await self._read_one(deepest) or b""]
        sequence = self._source.codec.sequence
        found = _oldest_first([Found(raw, sequence(raw)) for raw in raws if not is_blank(raw)])
        if found and first == 0:
            found[-1] = replace(found[-1], newest=True)
        return first, found

    async def _read_several(self, first: int, count: int) -> list[bytes] | None:
        """None when the meter turns out to give only one record a request."""
        try:
            data = await self._source.read(first * self._step, count * self._step, [count * self._size])
        except Refused as refusal:
            if refusal.code > Code.DEVICE_FAILURE:
                raise
        except WrongLength:
            pass
        except (CutOff, LinkDown) as error:
            self._note_cut(count, error.data_bytes if isinstance(error, CutOff) else None)
            raise
        except Silence:
            self._silences += 1
            if self._silences < _MOST_SILENCES:
                raise
        else:
            self._silences, self._cuts = 0, []
            return self._source.codec.split(data)
        self._most = 1
        return None

    def _note_cut(self, count: int, data_bytes: int | None) -> None:
        """Something on the line may pass only so many bytes. The same length twice tells how many."""
        if data_bytes is not None and self._cuts[-1:] == [data_bytes]:
            self._most, self._cuts = max(1, min(data_bytes // self._size, count - 1)), []
        elif len(self._cuts) + 1 >= _MOST_SILENCES:
            self._most, self._cuts = max(1, count // 2), []
        else:
            self._cuts.append(data_bytes)

    async def _read_one(self, position: int) -> bytes | None:
        return await self._source.read_one(position * self._step, self._step)

    async def _depth(self) -> int:
        """A log that is deeper than its range of registers can only be read as far as the next log's base."""
        base = self._source.log.base
        others = [log.base for log in self._source.device.dialect.logs.values() if log.base > base]
        return min(await self._source.depth(), (min(others, default=_MODULUS) - base) // self._step)


def _following(anchor: Mark, batch: list[Found]) -> list[Found] | None:
    """The part of a batch that comes straight after the anchor. None when that cannot be told."""
    raws = [each.raw.hex() for each in batch]
    if anchor.raw in raws[:-1]:
        return batch[raws.index(anchor.raw) + 1 :]
    return batch if batch and _ahead(batch[0].sequence, anchor.sequence) == 1 else None


def _following_if_unmoved(anchor: Mark, batch: list[Found], last: int) -> list[Found] | None:
    """The same for events. After a shift, what looks like the anchor could be its twin.

    `last` is the number that the batch ends with if the log has not moved, and has no twins further on.
    """
    begins = len(batch) > 1 and batch[0].raw.hex() == anchor.raw and batch[1].sequence != anchor.sequence
    return batch[1:] if begins and _ahead(batch[-1].sequence, last) == 0 else None
