"""An archive's job: a round at each `archive_poll`, and sooner after a failure."""

from collections.abc import Callable, Mapping
from typing import Protocol

from gateway.field.archives.queue import QueueCollector
from gateway.field.archives.recorder import Recorder
from gateway.field.archives.ring import RingCollector
from gateway.field.archives.search import LogChanged
from gateway.field.archives.sequence import SequenceCollector
from gateway.field.archives.source import Source, Unusable
from gateway.field.meter.meter import Meter
from gateway.runtime.backoff import Backoff
from gateway.store import Store, StoreError
from gateway.wire.errors import LineError

_FIRST_RETRY = 0.25
_FAILURES_TOLD = 3
"""Rounds in a row that fail without progress before that is a problem, and not just a poor link."""


class Collector(Protocol):
    async def collect(self, recorder: Recorder) -> None:
        """Bring the store up to the meter's newest record."""


_COLLECTORS: Mapping[str, Callable[[Source], Collector]] = {
    "sequence": SequenceCollector,
    "ring": RingCollector,
    "queue": QueueCollector,
}


def attach_collectors(meter: Meter, store: Store, site: str) -> None:
    """A job each, so that an archive that fails, or has years to give, does not hold up the others."""
    for archive in meter.device.archives:
        meter.add_job(f"{archive} records", _Job(meter, store, site, archive).run)


class _Job:
    def __init__(self, meter: Meter, store: Store, site: str, archive: str) -> None:
        self._meter = meter
        self._store = store
        self._site = site
        self._source = Source(meter, archive)
        self._collector = _COLLECTORS[self._source.log.kind](self._source)
        self._kind = f"{archive} records"
        self._reviewed = False
        self._backoff = Backoff(_FIRST_RETRY, meter.device.archive_poll)

    async def run(self) -> None:
        meter, period = self._meter, self._meter.device.archive_poll
        while True:
            await meter.ready()
            if await self._round():
                await meter.tick(period)
            else:
                await self._backoff.wait()

    async def _round(self) -> bool:
        """False when it is worth trying again soon."""
        problems, subject, recorder = self._meter.problems, self._meter.device.subject, None
        try:
            recorder = await self._open()
            await self._collector.collect(recorder)
        except Unusable as error:
            problems.report(subject, self._kind, f"cannot collect {self._kind}: {error}", error.cure)
            return True
        except (LineError, StoreError, LogChanged) as error:
            if recorder and recorder.progressed:
                self._backoff.reset()
            # A silent meter and a failing store each have an alarm of their own.
            if (
                self._backoff.failures >= _FAILURES_TOLD
                and isinstance(error, LineError)
                and self._meter.is_ready
            ):
                cure = f"retrying; if it lasts, check the line, and {self._source.archive}.base and layouts"
                problems.report(subject, self._kind, f"cannot collect {self._kind}: {error}", cure)
            return False
        self._backoff.reset()
        problems.clear(subject, self._kind)
        return True

    async def _open(self) -> Recorder:
        if self._store.failing:
            await self._store.prove_writable()
        recorder = await Recorder.open(self._store, self._source, self._site)
        await self._source.begin()
        if not self._reviewed:
            await recorder.review_flagged()
            self._reviewed = True
        return recorder
