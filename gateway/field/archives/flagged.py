"""Flagged records: decoding them again when their cause may be gone, and the problem that they raise."""

import time

from gateway.field.archives.corrections import Corrector, Plan
from gateway.field.archives.decoding import REPLACED, Origin
from gateway.field.archives.source import Source
from gateway.runtime.clock import DAY, BoxClock, boot_time
from gateway.store import Reader, Store
from gateway.store.integrity import DAMAGED
from gateway.store.records import Record

_MOST_REVIEWED = 10_000
_STEP = 60


async def review(store: Store, source: Source) -> bool:
    """Once after a start or a reload, and after each step of the box's clock. True if any was corrected."""
    clock, device, boot = store.clock, source.device, boot_time()
    if source.reviewed_at is not None and (abs(boot - source.reviewed_at) < _STEP or not clock.believable):
        return False

    def collected_at(origin: Origin) -> int | None:
        if clock.believable and origin.run == clock.run:
            return round(boot + origin.uptime)
        return int(time.time()) if clock.believable and origin.base is None else origin.now

    def plan(reader: Reader) -> Plan:
        corrector = Corrector(reader, device, collected_at)
        flagged = reader.flagged(device.name, source.archive, _MOST_REVIEWED)[::-1]
        corrector.consider(source.archive, flagged, _is_progress)
        return corrector.plan()

    found = await store.read(plan)
    if found.revisions:
        await store.revise(found.revisions, "a flagged record was decoded again", found.cursors)
    source.reviewed_at, source.may_have_flagged = boot, True
    return bool(found.revisions)


def _is_progress(old: Record, new: Record) -> bool:
    """Other changes, and moves between archives, wait for the user's `redecode`."""
    return new.flag != old.flag and new.archive == old.archive


async def tell(store: Store, source: Source) -> None:
    """The problem stands for a day after the last, and for as long as a setting would mend the newest."""
    if not source.may_have_flagged:
        return
    where, clock = (source.device.name, source.archive), store.clock
    flagged, newest = await store.read(lambda r: (r.flagged(*where, 100), r.newest(*where, 1)))
    # A replaced meter and a damaged store each have a problem of their own.
    shown = [record for record in flagged if record.flag and record.flag not in (REPLACED, DAMAGED)]
    mendable = bool(shown and shown[:1] == newest and "would explain" in (shown[0].flag or ""))
    subject, kind = source.device.subject, f"{source.archive} stamps"
    if shown and (mendable or _age(Origin.of(shown[0]), clock) < DAY):
        more = f" (and {'at least ' * (len(flagged) == 100)}{len(shown) - 1} more)" if shown[1:] else ""
        text = f"{source.archive} record {shown[0].sequence}{more} is flagged: {shown[0].flag}"
        cure = "change the setting that the flag names, and it is decoded again; if none, check the meter"
        source.problems.report(subject, kind, text, cure)
    else:
        source.problems.clear(subject, kind)
        source.may_have_flagged = False


def _age(origin: Origin, clock: BoxClock) -> float:
    if origin.run == clock.run:
        return time.monotonic() - origin.uptime
    return abs(time.time() - origin.now) if origin.now else DAY
