"""What several commands share: arguments, the log, the trace and plain tables."""

import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from gateway.profiles.values import Value, printable
from gateway.state.traffic import Traced

site_argument = click.argument("site_file", metavar="SITE.toml", type=click.Path(path_type=Path))
trace_option = click.option("--trace", is_flag=True, help="Show each frame on standard error.")


def start_logging(level: int = logging.INFO) -> None:
    """To standard error. Libraries are heard only when something is wrong."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for name in ("wellgate", "gateway"):
        logging.getLogger(name).setLevel(level)
    # A port that vanishes is reported by its line, in words.
    logging.getLogger("asyncio").addFilter(lambda record: "serial transport" not in str(record.msg))


def print_frame(traced: Traced) -> None:
    print(traced, file=sys.stderr, flush=True)


def shown(value: Value) -> str:
    """A value in a table. A meter's text may hold anything, and must not steer the terminal."""
    if isinstance(value, list):
        return ", ".join(value) or "(none)"
    text = "-" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return printable(text, "?")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Aligned, and never wrapped or cut, so that it can be searched and pasted."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo(indent + "  ".join(map(str.ljust, line, widths)).rstrip())
