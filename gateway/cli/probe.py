"""`wellgate probe`: find the meters on a port, and print a site file for them."""

import asyncio
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from gateway.cli.common import start_logging, trace_option
from gateway.cli.target import port_cure
from gateway.config.line import LineSettings
from gateway.field.probe.plan import Sweep, describe, plan_sweeps
from gateway.field.probe.report import MeterReport, Report
from gateway.field.probe.site_file import port_remark, write_site
from gateway.field.probe.survey import Survey
from gateway.inputs.errors import InputError, validate
from gateway.wire import telnet
from gateway.wire.errors import LinkDown

_ADDRESSES = range(1, 256)


def _addresses(_context: click.Context, _option: click.Parameter, text: str) -> list[int]:
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span[0] not in _ADDRESSES or span[-1] not in _ADDRESSES:
            raise click.BadParameter("give addresses from 1 to 255, as in 1-20 or 1,5,30-35")
        found += span
    return list(dict.fromkeys(found))


@click.command("probe")
@click.argument("port")
@click.option("--addresses", default="1-20", show_default=True, callback=_addresses, help="As in 1,5,30-35.")
@click.option("--baud", type=int, help="Try only this speed.")
@click.option("--format", help="Try only this character format, such as 8N1.")
@click.option("--framing", help="Try only this one: rtu, ascii or tcp.")
@click.option(
    "--timeout",
    "wait",
    type=click.FloatRange(0.01, 30),
    default=0.2,
    show_default=True,
    help="Seconds to wait at each address. Raise it for a radio.",
)
@click.option(
    "--evidence", is_flag=True, help="Put all the evidence for each finding in the file's comments."
)
@trace_option
def probe(addresses: list[int], wait: float, evidence: bool, trace: bool, **options: Any) -> None:
    """Find the meters on PORT, and print a site file for them. It only reads.

    PORT is a serial port, or socket://HOST:PORT for a terminal server. Ctrl-C prints what was found so far.
    """
    given = _given_line({key: value for key, value in options.items() if value is not None}, wait)
    sweeps = plan_sweeps(given, addresses, wait)
    start_logging(logging.ERROR)
    with _Display() as display:
        if remark := port_remark(given):
            display.say(remark)
        display.say(_forecast(sweeps, addresses))
        survey = Survey(display, (lambda traced: display.say(str(traced))) if trace else None)
        try:
            asyncio.run(survey.run(sweeps))
        except KeyboardInterrupt:
            display.say("interrupted")
        except LinkDown as error:
            if not survey.report.identified:
                raise click.ClickException(f"{error}; {port_cure(error, given)}") from None
            display.say(str(error))
    if not survey.report.identified:
        raise click.ClickException("\n  - ".join(_what_to_try(survey.report, given, addresses)))
    click.echo(write_site(survey.report, evidence=evidence), nl=False)


def _given_line(keys: dict[str, Any], wait: float) -> LineSettings:
    if keys.get("format", "").strip().startswith("7"):
        keys.setdefault("framing", "ascii")
    if not 0 < wait <= 30:  # FloatRange lets NaN through.
        raise click.BadParameter("give seconds from 0.01 to 30", param_hint="--timeout")
    try:
        return validate(LineSettings, {"name": "probe", "timeout": max(1.0, 2 * wait), **keys}, "--")
    except InputError as error:
        raise InputError(str(error).replace("--port", "PORT")) from None


def _forecast(sweeps: Sequence[Sweep], addresses: Sequence[int]) -> str:
    seconds = sum(sweep.seconds for sweep in sweeps)
    longest = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} minutes"
    settings = len({sweep.line for sweep in sweeps})
    return f"trying {settings} line setting(s) and {len(addresses)} address(es): {longest} if nothing answers"


def _what_to_try(report: Report, given: LineSettings, addresses: Sequence[int]) -> Iterator[str]:
    if report.line:
        yield f"something answers at {describe(report.line)}, but was not identified"
        for meter in report.meters:
            yield f"address {meter.address}: {'; '.join(meter.unsure) or 'interrupted'}"
        return
    yield f"no meter answered on {given.port}{'' if report.finished else ' so far'}. What to try:"
    if report.telnet:
        yield f"the terminal server is in telnet mode: {telnet.CURE}"
    elif report.noise:
        where = ", ".join(list(report.noise)[:3])
        yield f"garbled bytes came at {where}: swapped A and B, another speed, or two meters at one address"
    if report.echo:
        yield "the adapter hears itself, so it works; look at the wiring beyond it"
    if len(addresses) < 247:
        yield "other addresses: --addresses 1-247, with --baud if you know it"
    if fixed := [f"--{key}" for key in ("baud", "format", "framing") if key in given.model_fields_set]:
        yield f"leave out {' and '.join(fixed)}"
    if not given.server and "baud" not in given.model_fields_set:
        yield "a speed that is not searched: --baud 300, or --baud 600"
    if given.server:
        yield "set the terminal server to raw TCP or Modbus TCP, at the meter's baud rate and format"
    yield "behind a radio, wait longer: --timeout 2"
    yield "swap A and B on RS-485, or transmit and receive on RS-232, and connect the grounds"
    yield "set the meter's port to Modbus and always on: one that sleeps in a radio group is not woken"


class _Display(Progress):
    """The progress bar and running remarks, on standard error."""

    def __init__(self) -> None:
        doing = TextColumn("{task.description}", markup=False)
        columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), doing
        super().__init__(*columns, console=Console(stderr=True), redirect_stdout=False)
        self._bar = self.add_task("")

    def say(self, text: str) -> None:
        self.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def stage(self, seconds: float) -> None:
        self.update(self._bar, total=seconds, completed=0)

    def step(self, doing: str, seconds: float) -> None:
        self.update(self._bar, description=doing, advance=seconds)

    def examined(self, meter: MeterReport) -> None:
        unsure = f", unsure of {len(meter.unsure)} thing(s)" if meter.unsure else ""
        self.say(
            f"address {meter.address}: {meter.profile.name if meter.profile else 'not identified'}{unsure}"
        )
