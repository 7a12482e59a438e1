"""`wellgate redecode`: decode stored records again under today's settings."""

import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import click

from gateway.cli.changing import who, yes_option
from gateway.cli.common import shown, site_argument
from gateway.cli.selection import Selection, selection_options
from gateway.config.site import Device, Site
from gateway.field.archives.corrections import Corrector, Plan
from gateway.field.archives.cursor import Cursor
from gateway.measurement.review import check_now
from gateway.runtime.clock import BoxClock
from gateway.store import Reader, Revision, open_reader, open_writer
from gateway.store.records import Record
from gateway.store.writer import CursorMoved

_SHOWN = 3
_TRIES = 5
_Range = tuple[float | None, float | None]


@click.command("redecode")
@site_argument
@selection_options
@yes_option
def redecode(
    site_file: Path, devices: tuple[str, ...], since: str | None, until: str | None, yes: bool
) -> None:
    """Decode stored records again under today's settings, and send those that change."""
    selection = Selection.of(site_file, devices, since, until)
    site = selection.site
    work = [(site.device(name), (start, end)) for name, start, end in selection.ranges()]
    changing = []
    for device, range_ in work:
        with open_reader(site.data_dir) as reader:
            plan = _plan(reader, device, range_)
            _preview(reader, device, plan)
        if plan.revisions:
            changing.append((device, range_))
            if yes:
                _apply(site, device, range_, plan)
        del plan
    if changing and not yes:
        if not click.confirm("Make these changes?"):
            raise click.ClickException("nothing was changed")
        for device, range_ in changing:
            _apply(site, device, range_, None)
    if changing:
        click.echo("If a gateway is still running with the old settings, reload it and run this again.")


def _apply(site: Site, device: Device, range_: _Range, plan: Plan | None) -> None:
    with open_writer(site.data_dir) as writer:
        for _ in range(_TRIES):
            plan = plan or _plan(writer, device, range_)
            try:
                writer.revise(plan.revisions, f"redecode, {who()}", plan.cursors)
            except CursorMoved:  # The gateway has just collected one of them again.
                plan = None
            else:
                click.echo(f"{device.name}: {len(plan.revisions)} changed, and queued to be sent")
                made, withdrawn = check_now(writer, device)
                if made or withdrawn:
                    click.echo(f"{device.name}: checked again: {made} findings made, {withdrawn} retracted")
                return
    raise click.ClickException(f"{device.name}: its records keep changing; stop the gateway first")


def _plan(reader: Reader, device: Device, range_: _Range) -> Plan:
    clock = BoxClock()
    clock.newest_record = reader.newest_time()
    today = int(time.time()) if clock.believable else None
    corrector = Corrector(reader, device, lambda origin: origin.now if origin.base else today)

    def in_range(old: Record, new: Record) -> bool:
        """By the time that it has, or the one that it should have."""
        since, until = range_
        moments = [moment for moment in (old.time, new.time) if moment is not None]
        inside = any((since is None or since <= m) and (until is None or m < until) for m in moments)
        return inside or range_ == (None, None)

    for archive in device.dialect.logs:
        stored = (row.record() for row in reader.rows(device.name, archive) if not row.body.get("retracted"))
        corrector.consider(archive, stored, in_range)
    return corrector.plan()


def _preview(reader: Reader, device: Device, plan: Plan) -> None:
    listed = Counter[str]()
    totals = Counter(old.topic for old, _ in plan.revisions)
    for revision in plan.revisions:
        topic = revision.old.topic
        if not listed[topic]:
            click.echo(f"{device.name}: {totals[topic]} {topic} would change, such as")
        listed[topic] += 1
        if listed[topic] <= _SHOWN:
            click.echo(f"  {shown(revision.old.id)}")
            click.echo("\n".join(f"    {line}" for line in _differences(revision)))
    standing = {new.id for _, new in plan.revisions if new}
    if retracted := sum(old.id not in standing for old, _ in plan.revisions):
        click.echo(f"{device.name}: {retracted} ids would be retracted or merged")
    if flagged := sum(isinstance(new, Record) and bool(new.flag) for _, new in plan.revisions):
        click.echo(f"{device.name}: {flagged} of the new records would be flagged")
    if not plan.revisions:
        click.echo(f"{device.name}: nothing would change")
    if plan.unfit:
        click.echo(
            f"{device.name}: {plan.unfit} records are damaged or fit no layout, and stay as they are",
            err=True,
        )
    cursors = (Cursor.load(reader.cursor(device.name, archive)) for archive in device.dialect.logs)
    if device.dialect.saving_point and any(cursor.last and cursor.base is None for cursor in cursors):
        note = "the store does not yet know its daylight saving setting; run the gateway, then this again"
        click.echo(f"{device.name}: {note}", err=True)


def _differences(revision: Revision) -> Iterator[str]:
    if revision.new is None:
        yield "retracted: " + ("it is stored twice" if isinstance(revision.old, Record) else "it was no gap")
        return
    old, new = (_flat(entry.to_json()) for entry in (revision.old, revision.new))
    for key in old | new:
        if old.get(key) != new.get(key):
            yield f"{key}: {old.get(key, '-')} -> {new.get(key, '-')}"


def _flat(body: dict[str, object], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in body.items():
        if isinstance(value, dict):
            flat |= _flat(value, "" if key == "fields" else f"{prefix}{key}.")
        else:
            flat[prefix + key] = shown("-" if value is None else str(value))
    return flat
