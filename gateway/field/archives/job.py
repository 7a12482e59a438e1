"""An archive's job: a round at each `archive_poll`, and sooner after a failure."""

import logging
from collections.abc import Callable, Mapping
from typing import Protocol

from gateway.field.archives.configuration import ConfigurationLog
from gateway.field.archives.queue import QueueCollector
from gateway.field.archives.recorder import Recorder
from gateway.field.archives.ring import RingCollector
from gateway.field.archives.search import LogChanged
from gateway.field.archives.sequence import SequenceCollector
from gateway.field.archives.source import Source, Unusable
from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.store import Progress, Store, StoreError
from gateway.wire.errors import LineError, Silence, WrongLength

_log = logging.getLogger("wellgate")

_BACKFILL = 10
"""So many records in one go are worth a line in the log."""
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
        if archive == "events" and meter.device.host_owns_events:
            continue
        meter.add_job(f"{archive} records", _Job(meter, store, site, archive).run)
    if meter.device.profile.configuration:
        meter.add_job("configuration log", ConfigurationLog(meter, store, site).run)


class _Job:
    def __init__(self, meter: Meter, store: Store, site: str, archive: str) -> None:
        self._meter = meter
        self._store = store
        self._site = site
        self._source = Source(meter, archive)
        self._collector = _COLLECTORS[self._source.log.kind](self._source)
        self._kind = f"{archive} records"
        self._backoff = Backoff(_FIRST_RETRY, meter.device.archive_poll)
        self._deadline = meter.deadline(self._kind, f"no {self._kind} have been collected")
        self._collected = 0
        """Since it last had all that the meter holds."""
        self._source.on_read = self._note_read

    async def run(self) -> None:
        meter, stop_watching = self._meter, self._store.watch(self._note_progress)
        try:
            while True:
                self._deadline.start()
                await meter.ready()
                if await self._round():
                    await meter.tick(meter.device.archive_poll)
                else:
                    await self._backoff.wait()
        finally:
            stop_watching()

    def _note_read(self) -> None:
        """The search for the oldest record can take minutes on a busy line. A repeat of it is no progress."""
        if not self._backoff.failures:
            self._deadline.met()

    def _note_progress(self, step: Progress) -> None:
        if (step.device, step.archive) == (self._meter.device.name, self._source.archive) and step.entries:
            self._collected += len(step.entries)
            self._deadline.met()

    async def _round(self) -> bool:
        """False when it is worth trying again soon."""
        problems, subject, recorder = self._meter.problems, self._meter.device.subject, None
        try:
            await self._meter.confirm_identity(Priority.BACKGROUND, within=1)
            recorder = await self._open()
            await self._collector.collect(recorder)
        except Unusable as error:
            self._deadline.done()
            problems.report(subject, self._kind, f"cannot collect {self._kind}: {error}", error.cure)
            return True
        except (LineError, StoreError, LogChanged) as error:
            if recorder and recorder.progressed:
                self._backoff.reset()
            cause = self._cause(error)
            self._deadline.failed(cause)
            # A silent meter and a failing store each have an alarm of their own.
            lasting = self._backoff.failures >= _FAILURES_TOLD and not self._deadline.overdue
            if lasting and isinstance(error, LineError) and self._meter.is_ready:
                problems.report(subject, self._kind, f"cannot collect {self._kind}: {error}", cause.cure)
            return False
        self._backoff.reset()
        self._deadline.done()
        problems.clear(subject, self._kind)
        if self._collected >= _BACKFILL:
            _log.info("%s: backfill done, %d %s", subject, self._collected, self._kind)
        self._collected = 0
        return True

    def _cause(self, error: LineError | StoreError | LogChanged) -> Cause:
        if isinstance(error, StoreError):
            return Cause(str(error), "put the store right first")
        if isinstance(error, LogChanged):
            return Cause(
                "the log keeps changing while it is read", "check that no two meters share the address"
            )
        settings = f"{self._source.archive}.base and layouts"
        if isinstance(error, Silence | WrongLength):
            return Cause(str(error), f"retrying; if it lasts, check the line, and {settings}")
        return Cause(str(error), error.cure)

    async def _open(self) -> Recorder:
        if self._store.failing:
            await self._store.prove_writable()
        recorder = await Recorder.open(self._store, self._source, self._site)
        await self._source.begin()
        await recorder.review_flagged()
        return recorder
