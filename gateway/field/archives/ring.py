"""Collecting an Enron ring: records stay in their slots, and a pointer says which is the newest."""

from gateway.field.archives.recorder import Found, Loss, Recorder
from gateway.field.archives.search import LogChanged, find_oldest
from gateway.field.archives.source import Source, Unusable
from gateway.store.records import GapReason

_LONGEST_RUN = 128


class RingCollector:
    """Slots are counted from 0 here, whatever the meter's first index."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._first = source.log.first_index
        self._depth = source.log.depth
        self._pointer: int | None = None
        self._learnt: int | None = None

    async def collect(self, recorder: Recorder) -> None:
        self._depth = await self._source.depth()
        newest = self._pointer = await self._newest_slot()
        if newest is not None and not await self._source.stated_depth():
            await self._measure(recorder, newest)
        at = None if newest is None else await self._resume(recorder, newest)
        if newest is None or at is None:
            await recorder.found_empty()
            return
        await self._walk(recorder, at, newest)
        await recorder.found_no_more()
        if self._pointer != newest:
            raise LogChanged

    async def _measure(self, recorder: Recorder, newest: int) -> None:
        """A ring that has wrapped sooner than the profile says ends at its last written slot."""
        anchor = recorder.cursor.anchor
        if anchor and 0 <= (slot := anchor.sequence - self._first) <= newest:
            raw = await self._read(slot)
            if raw and raw.hex() == anchor.raw:
                return  # What is new lies between the two, wherever the ring ends.
        if newest + 1 == self._depth or await self._read(self._depth - 1):
            return
        if await self._read(newest + 1):
            last = await find_oldest(self._depth - newest, lambda step: self._read(newest + step))
            if last and not await self._lacks_slots(newest + last[0] + 1, last[1]):
                self._depth = self._learnt = newest + last[0] + 1
        elif self._learnt == newest + 1:
            self._depth = self._learnt

    async def _lacks_slots(self, depth: int, last: bytes) -> bool:
        """Whether the time between its last slot and its first is that of slots which it has, but refuses."""
        codec, period, first = self._source.codec, await self._source.period(), await self._read(0)
        ends = codec.local_time(last), codec.local_time(first) if first else None
        if period is None or ends[0] is None or ends[1] is None:
            return False
        return round((ends[1] - ends[0]).total_seconds() / period) - 1 == self._depth - depth

    async def _resume(self, recorder: Recorder, newest: int) -> int | None:
        """The slot of the last record that needs no reading. None when the ring is empty."""
        # The pointer alone proves nothing: it is the same after a whole lap, and may be on another meter.
        anchor = recorder.cursor.anchor
        if anchor and 0 <= (slot := anchor.sequence - self._first) < self._depth:
            raw = await self._read(slot)
            if raw and raw.hex() == anchor.raw:
                return slot
            if not recorder.cursor.emptied:
                await self._source.confirm_loss(vague=raw is None)
        elif recorder.cursor.last:
            await self._source.confirm_identity()
        oldest = await find_oldest(self._depth, lambda age: self._read((newest - age) % self._depth))
        if oldest is None:
            return None
        age, raw = oldest
        slot = (newest - age) % self._depth
        await self._check_not_overwritten({slot: raw})
        found = Found(raw, slot + self._first, newest=age == 0)
        await recorder.start_over(found, full=age == self._depth - 1, modulus=self._depth)
        return slot

    async def _walk(self, recorder: Recorder, at: int, newest: int) -> None:
        """Runs start short: the oldest slots are the next to go, and a poor link breaks off a long run."""
        slots = [(at + step) % self._depth for step in range(1, (newest - at) % self._depth + 1)]
        length, skipped = 2, 0
        while slots:
            run = {slot: await self._read(slot) for slot in slots[:length]}
            await self._check_not_overwritten(run)
            found: list[Found] = []
            for slot, raw in run.items():
                if raw is None:
                    skipped += 1
                elif skipped:
                    await recorder.add(found)
                    loss = Loss(
                        GapReason.UNREADABLE, f"the meter refused {skipped} slots of its ring", skipped
                    )
                    await recorder.add([Found(raw, slot + self._first, slot == newest)], loss)
                    found, skipped = [], 0
                else:
                    found.append(Found(raw, slot + self._first, slot == newest))
            await recorder.add(found)
            slots, length = slots[length:], min(4 * length, _LONGEST_RUN)

    async def _check_not_overwritten(self, run: dict[int, bytes | None]) -> None:
        """A slot that the pointer has passed since it was last read may hold a record of the next lap."""
        before, self._pointer = self._pointer, await self._newest_slot()
        if before == self._pointer:
            return
        if before is None or self._pointer is None or None in run.values():
            raise LogChanged
        if any(0 < (slot - before) % self._depth <= (self._pointer - before) % self._depth for slot in run):
            raise LogChanged

    async def _newest_slot(self) -> int | None:
        log = self._source.log
        (pointer,) = await self._source.numbers(log.position_point)
        if pointer is None or not 0 <= pointer <= self._depth + self._first:
            reads = "is refused or no number" if pointer is None else f"reads {pointer}"
            text = f"its pointer, {log.position_point}, {reads}, and the ring has {self._depth} slots"
            raise Unusable(text, f"check {self._source.archive}.position_point and depth")
        if pointer < self._first:
            return None
        return (pointer - self._first - (log.pointer == "next")) % self._depth

    async def _read(self, slot: int) -> bytes | None:
        return await self._source.read_one(0, slot + self._first)
