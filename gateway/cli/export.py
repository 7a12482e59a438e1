"""`wellgate export`: stored records as CSV or JSON Lines, whether or not the gateway is running."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import click

from gateway.cli.common import site_argument
from gateway.cli.omissions import omissions
from gateway.cli.selection import TOPICS, Selection, check_output, selection_options
from gateway.inputs.errors import InputError
from gateway.store import open_damaged, open_reader
from gateway.store.records_csv import csv_lines


@click.command("export")
@site_argument
@selection_options
@click.option(
    "--archive", type=click.Choice(TOPICS, case_sensitive=False), default="hourly", show_default=True
)
@click.option("--format", "format_", type=click.Choice(["csv", "jsonl"], case_sensitive=False), default="csv")
@click.option("--decimal-comma", is_flag=True, help="CSV for a spreadsheet that writes 1,5: with semicolons.")
@click.option(
    "--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="Default: standard output."
)
@click.option(
    "--damaged", type=click.Path(path_type=Path), help="Read what is left of a store that was set aside."
)
@click.option("--secrets", is_flag=True, help="Show the values and bytes of events about security codes.")
@click.option("--replaced", is_flag=True, help="For an audit: entries as they were before each correction.")
def export(
    site_file: Path,
    devices: tuple[str, ...],
    since: str | None,
    until: str | None,
    archive: str,
    format_: str,
    decimal_comma: bool,
    output: Path | None,
    damaged: Path | None,
    secrets: bool,
    replaced: bool,
) -> None:
    """Print stored records as CSV or JSON Lines, oldest first."""
    selection = Selection.of(site_file, devices, since, until)
    with open_damaged(damaged) if damaged else open_reader(selection.site.data_dir) as reader:
        selection.check_devices(reader)

        def entries() -> Iterator[dict[str, object]]:
            read = reader.replaced if replaced else reader.between
            for device, start, end in selection.ranges():
                yield from (
                    {"device": device, **body} for body in read(device, archive, start, end, secrets=secrets)
                )

        if format_ == "csv":
            lines = csv_lines(entries, decimal_comma=decimal_comma)
        else:
            lines = (json.dumps(entry) + "\n" for entry in entries())
        with _opened(output, selection) as file:
            # The mark is how Excel knows UTF-8. It would trip a program that reads from a pipe.
            file.write("\ufeff" if output and format_ == "csv" else "")
            file.writelines(lines)
        if next(entries(), None) is None:
            click.echo(f"no {archive} records are stored for that selection", err=True)
        for note in (
            () if damaged or replaced else omissions(reader, selection, archive, whole_site=not devices)
        ):
            click.echo(f"warning: {note}", err=True)


@contextlib.contextmanager
def _opened(output: Path | None, selection: Selection) -> Iterator[TextIO]:
    if output:
        check_output(output, selection.site)
    try:
        if output:
            with output.open("w", encoding="utf-8", newline="") as file:
                yield file
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            yield sys.stdout
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        where = output or "standard output"
        raise InputError(
            f"cannot write to {where} ({error.strerror}); check the path and the free space"
        ) from None
