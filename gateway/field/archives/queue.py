"""Collecting an Enron event queue: read, commit, and only then acknowledge.

An acknowledgement covers whatever the meter has handed out, also in a reply that never arrived. Some meters
repeat a batch until it is acknowledged and some move on, so neither is assumed.
"""

import contextlib
from dataclasses import replace

from gateway.field.archives import unacknowledged
from gateway.field.archives.cursor import Unacknowledged
from gateway.field.archives.recorder import Loss, Recorder
from gateway.field.archives.source import Source, Unusable
from gateway.field.archives.unacknowledged import Batch, Counters
from gateway.profiles.batches import batch_sizes, looks_like_batch, split_batch
from gateway.store.records import GapReason
from gateway.wire.errors import LineError, LinkClosed, WrongLength

_MOST_IDLE_READS = 40
"""Reads that bring nothing new, from a meter that has gone back to the head of its queue."""


class QueueCollector:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._acknowledges = source.device.acknowledge_events
        self._sizes = batch_sizes(source.codec)
        self._odd_reply = b""
        self._unanswered = False
        """A read went unanswered, and no count has been seen since that could tell what it held."""
        self._lost_one = False
        self._jammed = False
        """A full batch has come twice, from a meter whose count proves nothing."""

    async def collect(self, recorder: Recorder) -> None:
        clean = False
        while await self._drain(recorder, clean) and self._acknowledges and recorder.cursor.queue.accounted:
            await self._source.confirm_identity()
            await recorder.add_events([], replace(recorder.cursor.queue, asked=True))
            await self._source.acknowledge()
            await recorder.add_events([], replace(recorder.cursor.queue, confirmed=True))
            clean = True
        self._tell_if_waiting(recorder.cursor.queue)

    async def _drain(self, recorder: Recorder, clean: bool) -> bool:
        """Read until all that the meter has handed out is stored or reported, and say whether it is.

        `clean`: nothing has been handed out, since an acknowledgement has only just been confirmed.
        """
        previous, idle = None, 0
        while idle < _MOST_IDLE_READS:
            batch, clean = await self._read_despite_closing(recorder, clean)
            fresh = await self.store_batch(recorder, batch)
            accounted, counters = recorder.cursor.queue.accounted, batch.counters
            self._jammed = batch.stuck is not None and len(batch.events) >= self._source.log.batch
            if self._jammed and fresh and not self._acknowledges:
                continue  # The next read shows whether the meter moves on.
            if batch.stuck is not None and self._unanswered:
                if not fresh:
                    await self._settle_unanswered(recorder, batch)
                    return True
                continue
            # Events logged since the count could make up for as many in a lost reply, so count again.
            if accounted >= counters.waiting and (
                clean or not fresh or batch.stuck is not None or accounted >= (await self.count()).waiting
            ):
                return True
            if not fresh and batch.events and (batch.events == previous or not self._acknowledges):
                return True  # The meter repeats itself, so it has handed out no more than this.
            if batch.events and self._acknowledges and (clean or 0 < counters.given <= accounted - fresh):
                return True
            if batch.events == previous == []:
                await self.report_lost(
                    recorder, counters.waiting - accounted, ours=self._may_have_lost(recorder)
                )
                return True
            previous, idle, clean = batch.events, 0 if fresh else idle + 1, False
        return False

    async def _read_despite_closing(self, recorder: Recorder, clean: bool) -> tuple[Batch, bool]:
        """A converter that closes every few replies could hit the read at the same point of every round."""
        with contextlib.suppress(LinkClosed):
            return await self._read(recorder, clean), clean
        self._lost_one = True
        return await self._read(recorder, False), False

    def _may_have_lost(self, recorder: Recorder) -> bool:
        return self._lost_one or not recorder.is_first

    async def _read(self, recorder: Recorder, clean: bool) -> Batch:
        source, queue = self._source, recorder.cursor.queue
        counters = await self.count()
        events: list[bytes] = []
        if counters.waiting or not (clean and queue.waiting):
            if recorder.is_first:
                await recorder.note_contact()
            if queue.asked and not queue.confirmed:
                await recorder.add_events([], replace(queue, reads=queue.reads + 1))
            elif recorder.store.failing or (counters.waiting, counters.gone) != (queue.waiting, queue.gone):
                await recorder.store.prove_writable()  # A meter that moves on gives each event only once.
            earlier, self._unanswered = self._unanswered, True
            events = split_batch(source.codec, await self._read_batch())
            self._unanswered = earlier
        return await self.batch_of(recorder, events, counters, clean=clean)

    async def _read_batch(self) -> bytes:
        """A reply that no layouts add up to counts if it begins as an event does, or comes twice."""
        try:
            return await self._source.read(0, 1, self._sizes, once=True)
        except WrongLength as error:
            before, self._odd_reply = self._odd_reply, error.data
            if error.data == before or looks_like_batch(self._source.codec, error.data):
                return error.data
            raise

    async def batch_of(
        self, recorder: Recorder, events: list[bytes], counters: Counters, *, clean: bool = False
    ) -> Batch:
        """What a read has brought, the gateway's or a host's. `counters` are from just before it."""
        source, last, count = self._source, recorder.cursor.anchor, counters.waiting
        stuck = count if await self._is_stuck(recorder.cursor.queue, events, counters, clean) else None
        if stuck is not None:
            counters = Counters(0, full=False)
        elif count:
            self._unanswered = False
        same_second = bool(events and last and source.codec.same_stamp(events[0], bytes.fromhex(last.raw)))
        return Batch(
            events, counters, len(events) >= min(counters.waiting, source.log.batch), same_second, stuck
        )

    async def _is_stuck(self, queue: Unacknowledged, events: list[bytes], now: Counters, clean: bool) -> bool:
        """Whether the count stays as it is, whatever the meter holds."""
        if now.waiting == queue.stuck:
            return True
        if len(events) > now.waiting:
            # They may have been logged since the count. A failed recount must not lose them.
            with contextlib.suppress(LineError):
                return (await self.count()).waiting == now.waiting
        # Straight after an acknowledgement nothing is handed out, so a meter that has events gives some.
        return clean and not events and now.gone is None and now.waiting == queue.waiting > 0

    async def store_batch(self, recorder: Recorder, batch: Batch) -> int:
        """Commit a batch. Returns how many of its events were new."""
        before, depth = recorder.cursor.queue, await self._source.depth()
        queue, loss = unacknowledged.settle(before, batch, depth)
        fresh = unacknowledged.unseen(queue, batch.events)
        if len(fresh) < len(batch.events) and await self._moved_on(queue, batch):
            fresh = batch.events
        # What a meter lost before first contact is no gap in what we collect.
        losses = [loss] if loss and recorder.cursor.caught_up else []
        most = depth if batch.stuck is not None else batch.counters.waiting
        if losses:
            await self._confirm_loss(fresh)
        await recorder.add_events(fresh, unacknowledged.with_stored(queue, fresh, batch, most), *losses)
        if before.confirmed and queue.accounted == before.accounted:
            cure = "check events.base, or set acknowledge_events = false"
            raise Unusable("the meter confirms an acknowledgement, but keeps its events", cure)
        return len(fresh)

    async def _confirm_loss(self, fresh: list[bytes]) -> None:
        """Another meter at the address would explain it. But a meter that moves on gives events only once."""
        if not fresh:
            await self._source.confirm_identity()

    async def _moved_on(self, queue: Unacknowledged, batch: Batch) -> bool:
        """Whether the counters prove that events equal to stored ones are their twins, and not repeats."""
        before = batch.counters
        expected = replace(before, given=before.given + len(batch.events))
        if batch.same_second and before.given >= len(queue.stored) and expected.given <= before.waiting:
            with contextlib.suppress(LineError):
                after = await self.count()
                return (after.gone, after.given) == (expected.gone, expected.given)
        return False

    async def count(self) -> Counters:
        log, depth = self._source.log, await self._source.depth()
        names = (log.position_point, log.logged_point, log.read_point, log.acknowledged_point)
        # They take two requests, and disagree if an event is logged between those.
        for _ in range(2):
            waiting, logged, read, acknowledged = await self._source.numbers(*names)
            counters = Counters.of(depth, waiting or 0, logged, read, acknowledged)
            if counters.gone is not None or not logged:
                break
        return counters

    async def _settle_unanswered(self, recorder: Recorder, last: Batch) -> None:
        """With no count, only a repeated batch shows that the unanswered read lost nothing."""
        queue = recorder.cursor.queue
        if not last.events:
            if not queue.accounted:
                return  # An empty queue does not show which kind of meter this is.
            detail = "a reply never arrived, and the meter neither counts its events nor repeats them"
            await recorder.add_events([], queue, Loss(GapReason.REPLY_LOST, detail, within=len(queue.stored)))
        self._unanswered = False

    async def report_lost(self, recorder: Recorder, count: int, *, ours: bool = True) -> None:
        """Not `ours`: they went before first contact, or the count is wrong. Neither is a gap."""
        queue = recorder.cursor.queue
        detail = f"{count} events were in a reply that never arrived, and the meter does not repeat them"
        losses = [Loss(GapReason.REPLY_LOST, detail, count, within=len(queue.stored))] if ours else []
        await recorder.add_events([], replace(queue, lost=queue.lost + count), *losses)

    def _tell_if_waiting(self, queue: Unacknowledged) -> None:
        problems, subject = self._source.problems, self._source.device.subject
        if ((beyond := queue.waiting - queue.accounted) > 0 or self._jammed) and not self._acknowledges:
            some = (
                f"{beyond} events wait" if beyond > 0 else "its count of events is stuck, and more may wait"
            )
            text = f"{some} beyond the first batch, which the meter repeats until acknowledged"
            cure = "set acknowledge_events = true, unless another collector needs these events"
            problems.report(subject, "events waiting", text, cure)
        else:
            problems.clear(subject, "events waiting")
