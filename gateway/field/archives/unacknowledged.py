"""The bookkeeping of an Enron event queue: which events have left it, and which of a batch are new. No I/O.

Events have no numbers, and two can be equal to the byte. So a digest is kept of each stored event that the
meter still holds, and the meter's counters tell when those have gone.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gateway.field.archives.cursor import Unacknowledged
from gateway.field.archives.decoding import digest
from gateway.field.archives.recorder import RESTARTED, Loss
from gateway.store.records import GapReason

_MODULUS = 0x10000
_MOST_STRIKES = 2


@dataclass(frozen=True, slots=True)
class Counters:
    waiting: int
    full: bool
    gone: int | None = None
    """The number of the newest event that has left the queue."""
    given: int = 0
    """How many of the waiting events an acknowledgement would cover; 0 also when the meter does not say."""

    @classmethod
    def of(
        cls, depth: int, waiting: int, logged: int | None, read: int | None, acknowledged: int | None
    ) -> Self:
        """Sequence counters are believed only while they add up to the number waiting."""
        full = waiting >= depth
        if logged is None or read is None or acknowledged is None:
            return cls(waiting, full)
        behind = (logged - acknowledged) % _MODULUS
        if behind != waiting and not (full and behind > waiting):
            return cls(waiting, full)
        gone = (logged - waiting) % _MODULUS
        given = (read - gone) % _MODULUS
        return cls(waiting, full, gone, given if given <= waiting else 0)


@dataclass(frozen=True, slots=True)
class Batch:
    events: list[bytes]
    counters: Counters
    """As they were just before it was read."""
    whole: bool
    """It is as long as a batch that starts at the head of the queue would be."""
    same_second: bool
    """It begins in the second of the last stored event, so it could hold that event's twins."""
    stuck: int | None = None
    """The count that the meter gave, when it proves nothing. `counters` are then empty."""

    def repeats(self, queue: Unacknowledged) -> bool:
        digests = tuple(map(digest, self.events[: len(queue.stored)]))
        return bool(digests) and digests == queue.stored[: len(digests)]


def settle(queue: Unacknowledged, batch: Batch, depth: int) -> tuple[Unacknowledged, Loss | None]:
    """Strike off the events that have left the meter since the last look. Any not stored are lost."""
    now = batch.counters
    if batch.stuck is not None and queue.stuck is None:  # What was concluded from the count no longer holds.
        queue = replace(queue, waiting=0, gone=None, lost=0)
    if queue.gone is not None and now.gone is not None:
        left = (now.gone - queue.gone) % _MODULUS
    else:
        left = max(0, queue.waiting - now.waiting)
        if queue.asked and (left or _was_acknowledged(queue, batch)):
            left = max(left, queue.accounted)
        elif batch.repeats(queue):
            left = 0
    struck = min(len(queue.stored), max(0, left - queue.lost))
    overtaken = _overtaken(queue, batch, struck) if now.full and not queue.asked else 0
    unchanged = now.waiting >= queue.waiting and (batch.repeats(queue) if batch.events else now.waiting > 0)
    settled = Unacknowledged(
        stored=queue.stored[struck - overtaken :],
        lost=max(0, queue.lost - left),
        waiting=now.waiting,
        gone=now.gone,
        stuck=batch.stuck,
        strikes=(queue.strikes + 1) * unchanged if queue.confirmed else queue.strikes,
    )
    return settled, _loss(queue, now, max(0, left - queue.accounted) + overtaken, depth)


def _overtaken(queue: Unacknowledged, batch: Batch, struck: int) -> int:
    """How many of the stored events that the counters strike off are still there.

    A full queue can drop events between a count and its read. Those were what left, and they are lost.
    """
    starts = (at for at in range(struck) if batch.repeats(replace(queue, stored=queue.stored[at:])))
    return struck - next(starts, struck)


def _was_acknowledged(queue: Unacknowledged, batch: Batch) -> bool:
    """The count has not fallen: either the acknowledgement failed, or as many events have come since."""
    if not queue.confirmed:
        # A short batch is the rest of an unacknowledged queue, unless a lost reply took its beginning.
        return (batch.whole or queue.reads > 1) and not batch.repeats(queue)
    if batch.events and not batch.repeats(queue):
        return True
    return (batch.same_second or not batch.events) and queue.strikes < _MOST_STRIKES


def _loss(queue: Unacknowledged, now: Counters, missed: int, depth: int) -> Loss | None:
    if missed > _MODULUS // 2:
        return RESTARTED
    if missed > 0 and (now.full or queue.waiting >= depth):
        return Loss(GapReason.OVERWRITTEN, f"the meter overwrote {missed} unread events", missed)
    if missed > 0:
        detail = f"{missed} events left the meter unread: another collector took them, or it was erased"
        return Loss(GapReason.ACKNOWLEDGED, detail, missed)
    if now.gone is None and now.full and queue.waiting < depth:
        return Loss(GapReason.OVERWRITTEN, "the event log has filled, and may have overwritten some")
    return None


def unseen(queue: Unacknowledged, events: Sequence[bytes]) -> list[bytes]:
    """The events that are not stored. Each stored one accounts for one equal event, not for all of them."""
    stored, fresh = Counter(queue.stored), []
    for event in events:
        stored[digest(event)] -= 1
        if stored[digest(event)] < 0:
            fresh.append(event)
    return fresh


def with_stored(queue: Unacknowledged, fresh: Sequence[bytes], batch: Batch, most: int) -> Unacknowledged:
    """The queue held `most` events at most, so older digests are of events that it has dropped."""
    stored = (*queue.stored, *map(digest, fresh))
    room = max(most, len(batch.events)) + len(fresh)
    stored = stored[max(0, len(stored) - room) :]
    return replace(queue, stored=stored)
