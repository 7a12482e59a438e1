"""A whole probe: search until a meter answers, keep those line settings, and examine each meter there."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC
from typing import Protocol

from gateway.field.line.links import Connector, open_link
from gateway.field.line.master import Tracer
from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.clock import suggest_zone
from gateway.field.probe.firmware import choose_firmware
from gateway.field.probe.logs import LogTester
from gateway.field.probe.model import find_model
from gateway.field.probe.plan import HELLO, INPUT_HELLO, Sweep, describe
from gateway.field.probe.report import MeterReport, Report
from gateway.field.probe.search import AddressScanner
from gateway.profiles import values
from gateway.profiles.addressing import Addressing
from gateway.profiles.points import Format
from gateway.profiles.profile import Profile
from gateway.wire.errors import LineError, LinkDown, NoAnswer
from gateway.wire.framing import Framing


class Watcher(Protocol):
    """Is told of the probe's progress."""

    def stage(self, seconds: float) -> None:
        """A new stretch of work begins, which takes this long if no meter answers."""

    def step(self, doing: str, seconds: float) -> None: ...

    def examined(self, meter: MeterReport) -> None: ...


class Survey:
    """One run of the probe: it searches the line settings, and examines each meter found."""

    def __init__(
        self, watcher: Watcher, tracer: Tracer | None = None, connect: Connector = open_link
    ) -> None:
        self.report = Report()
        self._watcher = watcher
        self._tracer = tracer
        self._connect = connect

    async def run(self, sweeps: Sequence[Sweep]) -> None:
        """Raises LinkDown. However it ends, `report` holds what was found."""
        everyone = max((sweep.addresses for sweep in sweeps), key=len)
        self._watcher.stage(sum(sweep.seconds for sweep in sweeps))
        for sweep in sweeps:
            scanner = AddressScanner(sweep.line, self._tracer, self._connect)
            try:
                await scanner.line.open()
                await self._visit(scanner, sweep)
                if self.report.line:
                    await self._call_the_rest(
                        scanner, replace(sweep, addresses=everyone, lingers=True), sweep
                    )
                    break
            except LinkDown:
                # A server may hang up on frames that are not of its kind, which says nothing of the others.
                if self.report.line or not (sweep.line.server and scanner.line.state.up):
                    raise
            finally:
                self._note_line(scanner)
                await scanner.line.stop()
        self.report.finished = True

    async def _call_the_rest(self, scanner: AddressScanner, whole: Sweep, done: Sweep) -> None:
        """Each address is called twice in all, since one request can be lost."""
        second = HELLO if whole.line.framing is Framing.ASCII else INPUT_HELLO
        again = replace(whole, hello=second, wait=whole.wait / 2)
        sweeps = [again] if done == whole and done.hello == HELLO else [replace(whole, hello=HELLO), again]
        self._watcher.stage(sum(sweep.seconds for sweep in sweeps))
        for sweep in sweeps:
            await self._visit(scanner, sweep)

    async def _visit(self, scanner: AddressScanner, sweep: Sweep) -> None:
        for address in sweep.addresses:
            await scanner.call(sweep, address)
            self._watcher.step(f"{describe(sweep.line)}, address {address}", sweep.step)
            await self._examine_new(scanner)
        await scanner.linger(sweep)
        self._watcher.step(describe(sweep.line), sweep.linger)
        await self._examine_new(scanner)

    async def _examine_new(self, scanner: AddressScanner) -> None:
        while new := scanner.heard.keys() - {meter.address for meter in self.report.meters}:
            channel = ProbeChannel(scanner.line, min(new), scanner.heard[min(new)])
            try:
                await channel.ping()
            except NoAnswer as error:
                if isinstance(error, LinkDown):
                    raise
                if not self.report.line:  # It was a late reply to a request at other settings.
                    del scanner.heard[channel.address]
                    continue
            self.report.line = scanner.line.settings
            self.report.meters.append(meter := MeterReport(channel.address))
            self._watcher.step(f"{describe(scanner.line.settings)}, examining address {meter.address}", 0)
            await examine_meter(channel, meter)
            self._watcher.examined(meter)

    def _note_line(self, scanner: AddressScanner) -> None:
        report = self.report
        report.echo |= scanner.echoes
        report.telnet |= scanner.line.speaks_telnet
        report.reply_delay = scanner.reply_delay
        if noisy := scanner.noisy.difference(scanner.heard):
            report.noise.setdefault(describe(scanner.line.settings), set()).update(noisy)


async def examine_meter(channel: ProbeChannel, report: MeterReport) -> None:
    try:
        if guess := await find_model(channel, report):
            addressing = guess.addressing
            profile = await choose_firmware(channel, guess.profile, addressing, report)
            meter_type = await _describe(channel, profile, addressing, report)
            clock = await suggest_zone(channel, profile, addressing, report)
            await LogTester(channel, profile, addressing, meter_type, clock).test(report)
        report.finished = True
    except LinkDown:
        raise
    except LineError as error:
        report.unsure.append(f"it stopped answering ({error}); probe again, with a longer --timeout")


async def _describe(
    channel: ProbeChannel, profile: Profile, addressing: Addressing, report: MeterReport
) -> str:
    """Note what the meter says of itself. Returns its type."""
    said: dict[str, values.Value] = {}
    for point in filter(None, map(profile.points.get, (*profile.identity.points, "meter_type"))):
        if point.format is not Format.SECRET and (raw := await channel.raw(addressing, point)):
            with contextlib.suppress(ValueError):
                said[point.name] = values.decode(point, raw, UTC, 0)
    report.meter_id = str(said.get("meter_id") or "") or None
    report.said = dict(said)
    if said:
        report.evidence.append(", ".join(f"{name} {value!a}" for name, value in said.items()))
    if "meter_type" in profile.points and said.get("meter_type") not in ("orifice", "turbine"):
        report.unsure.append("it does not say whether it is orifice or turbine; set each log's layouts")
    return "turbine" if said.get("meter_type") == "turbine" else "orifice"
