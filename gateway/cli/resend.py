"""`wellgate resend`: queue stored records for the broker again. A running gateway notices by itself."""

from pathlib import Path

import click

from gateway.cli.common import site_argument
from gateway.cli.selection import TOPICS, Selection, selection_options
from gateway.store import open_reader, open_writer


@click.command("resend")
@site_argument
@selection_options
@click.option(
    "--archive",
    "topics",
    type=click.Choice(TOPICS, case_sensitive=False),
    multiple=True,
    help="Repeat it. Default: all.",
)
def resend(
    site_file: Path, devices: tuple[str, ...], since: str | None, until: str | None, topics: tuple[str, ...]
) -> None:
    """Queue stored records for the broker again, under the same ids."""
    selection = Selection.of(site_file, devices, since, until)
    with open_reader(selection.site.data_dir) as reader:
        selection.check_devices(reader)
    with open_writer(selection.site.data_dir) as writer:
        for device, start, end in selection.ranges():
            counts = {
                topic: writer.resend(device, topic, start, end) for topic in dict.fromkeys(topics or TOPICS)
            }
            queued = ", ".join(f"{count} {topic}" for topic, count in counts.items() if count)
            click.echo(
                f"{device}: queued {queued}" if queued else f"{device}: nothing stored for that selection"
            )
    if not (selection.site.mqtt or selection.site.sparkplug):
        click.echo("warning: the site file has no [mqtt], so they wait until it has", err=True)
