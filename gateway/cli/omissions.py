"""What an export lacks or cannot vouch for. A short file must not pass for a whole one."""

from collections.abc import Iterator

from gateway.cli.common import shown
from gateway.cli.selection import Selection
from gateway.profiles.dialect import ARCHIVES
from gateway.profiles.times import iso_utc
from gateway.store import Reader
from gateway.store.records import Edge, Gap

_GAPS_LISTED = 10


def omissions(reader: Reader, selection: Selection, topic: str, *, whole_site: bool) -> Iterator[str]:
    for device, since, until in selection.ranges():
        notes = [
            *_flagged(reader, device, topic, since, until),
            *_pruned(reader, device, topic, since, until),
        ]
        if topic in ARCHIVES:
            notes = [*_gaps(reader, device, topic, since, until), *notes]
        yield from (f"{device}: {note}" for note in notes)
    for name in reader.devices() if whole_site else ():
        if name not in selection.devices and next(reader.between(name, topic), None):
            cure = f"export them with --device {shown(name)}"
            yield f"{shown(name)} is no longer in the site file, so its {topic} entries are left out; {cure}"


def _gaps(
    reader: Reader, device: str, archive: str, since: float | None, until: float | None
) -> Iterator[str]:
    stored = (Gap.from_json(device, body) for body in reader.between(device, Gap.topic, since, until))
    gaps = [gap for gap in stored if gap.archive == archive]
    for gap in gaps[:_GAPS_LISTED]:
        count = "may be" if gap.count is None else "are"
        sides = f"{_side('after', gap.after)}{_side('before', gap.before)}"
        yield f"gap: {gap.count or 'some'} {archive} records {count} missing{sides} ({gap.reason})"
    if more := gaps[_GAPS_LISTED:]:
        yield f"{len(more)} more gaps; `--archive gaps` lists them"


def _side(word: str, edge: Edge | None) -> str:
    if edge is None:
        return ""
    return f" {word} {f'record {edge.sequence}' if edge.time is None else iso_utc(edge.time)}"


def _flagged(
    reader: Reader, device: str, topic: str, since: float | None, until: float | None
) -> Iterator[str]:
    if inside := sum("flag" in body for body in reader.between(device, topic, since, until)):
        yield f"{inside} of the exported entries are flagged; see their flag"
    if topic in ARCHIVES and (outside := reader.count_flagged(device, topic, since, until)):
        cure = "export with no range to see them"
        yield f"{outside} flagged {topic} records are left out, and may belong in this range; {cure}"


def _pruned(
    reader: Reader, device: str, topic: str, since: float | None, until: float | None
) -> Iterator[str]:
    if pruned := reader.pruned(device, topic):
        first, last = pruned.first, pruned.last
        if first is None or last is None:
            yield f"{pruned.entries} {topic} entries were pruned from the store"
        elif (since is None or since <= last) and (until is None or first < until):
            span = f"from {iso_utc(first)} to {iso_utc(last)}"
            yield f"{pruned.entries} {topic} entries {span} were pruned, by keep_days or max_store_mb"
