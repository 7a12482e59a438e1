"""`wellgate simulate`: meters on a pty or a TCP port, and a site file that fits them."""

import asyncio
import contextlib
import dataclasses
import json
import re
import signal
from collections.abc import Iterable, Sequence
from datetime import timezone, tzinfo
from pathlib import Path
from typing import Any

import click

from gateway.config.devices import blamed
from gateway.config.line import LineSettings
from gateway.inputs.endpoints import parse_endpoint
from gateway.inputs.errors import InputError, quote, suggest, validate
from gateway.inputs.files import whole_number
from gateway.inputs.zones import parse_zone
from gateway.profiles.loader import MAPPINGS, builtin_names, load_profile
from gateway.profiles.profile import Profile
from gateway.profiles.values import encode
from gateway.runtime.event_loop import run_loop
from gateway.simulator import FAULT_KINDS, Faults, PtyServer, Quirks, SimulatedLine, SimulatedMeter, TcpServer
from gateway.wire.framing import Framing

_ADDRESSES = range(1, 248)
_SERIAL_FAULTS = ("noise_before", "noise_after", "flip", "echo", "babble")
_LONGEST_HISTORY = 24 * 1024
_ADDRESSED = re.compile(r"(.+):(\d{1,9})(?:-(\d{1,9}))?")
_SETTING = re.compile(r"(?:(\d{1,9}):)?([^=]+)=(.*)")


@click.command()
@click.option(
    "--profile",
    "profiles",
    multiple=True,
    metavar="NAME[:ADDRESS]",
    help="A meter, by profile name or folder. Repeat it, or give addresses as 1-10. Default: one of each.",
)
@click.option("--rp16", default=0, help="How the Totalflows are set: 0, 1, 2, 64, 65 or 66.")
@click.option(
    "--framing", type=click.Choice([each.value for each in Framing], case_sensitive=False), default="rtu"
)
@click.option("--turbine", is_flag=True, help="Turbine meters, not orifice meters.")
@click.option(
    "--tcp", metavar="[HOST:]PORT", help="Serve as a terminal server, not on a pty. 0 is any free port."
)
@click.option("--link", type=click.Path(path_type=Path), help="Make this a symbolic link to the pty.")
@click.option(
    "--baud", type=click.IntRange(50, 4_000_000), help="Pace the line at this rate. Default: no delay."
)
@click.option("--format", "character_format", default="8N1", show_default=True, help="For pacing.")
@click.option("--turnaround", default=0.0, help="Seconds from a request's end to its reply.")
@click.option(
    "--history",
    type=click.IntRange(0, _LONGEST_HISTORY),
    default=48,
    show_default=True,
    help="Hours already logged.",
)
@click.option("--timezone", "zone", default="UTC", show_default=True, help="Of the meters' clocks.")
@click.option("--seed", default=0, help="Chooses the wells and the faults.")
@click.option(
    "--set", "pins", multiple=True, metavar="[ADDRESS:]POINT=VALUE", help="Hold a point at a value."
)
@click.option(
    "--refuse", type=click.IntRange(0, 65535), multiple=True, help="A register that the meters lack."
)
@click.option(
    "--quirk",
    "quirks",
    multiple=True,
    metavar="NAME[=VALUE]",
    help=f"One of: {', '.join(field.name for field in dataclasses.fields(Quirks))}.",
)
@click.option(
    "--fault", "faults", multiple=True, metavar="KIND=PROBABILITY", help=f"One of: {', '.join(FAULT_KINDS)}."
)
@click.option("--timeout", default=1.0, show_default=True, help="The master's, by which a reply is late.")
def simulate(**options: Any) -> None:
    """Run simulated meters on a pty or a TCP port.

    The first line printed is the port. The rest is a site file for these meters.
    """
    _Options(**options).run()


@dataclasses.dataclass(frozen=True, slots=True)
class _Options:
    profiles: Sequence[str]
    rp16: int
    framing: str
    turbine: bool
    tcp: str | None
    link: Path | None
    baud: int | None
    character_format: str
    turnaround: float
    history: int
    zone: str
    seed: int
    pins: Sequence[str]
    refuse: Sequence[int]
    quirks: Sequence[str]
    faults: Sequence[str]
    timeout: float

    def run(self) -> None:
        settings = self._line_settings()
        faults = Faults(timeout=settings.timeout, seed=self.seed)
        for text in self.faults:
            with blamed("--fault"):
                kind, chance = _fault(text)
                if settings.framing is Framing.TCP and kind in _SERIAL_FAULTS:
                    raise ValueError(f"{kind} cannot happen to Modbus TCP; use --framing rtu or ascii")
                setattr(faults, kind, chance)
        with blamed("--timezone"):
            zone = parse_zone(self.zone)
        line = SimulatedLine(
            self._meters(settings.framing, zone),
            settings.framing,
            baud=self.baud,
            character_format=settings.format,
            turnaround=settings.turnaround,
            faults=faults,
        )
        with contextlib.suppress(KeyboardInterrupt):
            run_loop(_serve(self._server(line), settings, zone))
        injected = "".join(f", {count} {kind}" for kind, count in faults.counts.items())
        click.echo(f"stopped after {line.requests} requests and {line.replies} replies{injected}", err=True)

    def _line_settings(self) -> LineSettings:
        """Checked as a site file's would be."""
        if self.framing == Framing.TCP and self.tcp is None:
            raise InputError("--framing tcp needs a TCP port; add --tcp 5502, or --tcp 0 for any free one")
        table = {
            "name": "bus1",
            "port": "socket://simulator:1",
            "framing": self.framing,
            "format": self.character_format,
        }
        timing = {"baud": self.baud or 9600, "timeout": self.timeout, "turnaround": self.turnaround}
        return validate(LineSettings, table | timing, "--")

    def _meters(self, framing: Framing, zone: tzinfo) -> list[SimulatedMeter]:
        with blamed("--profile"):
            profiles = _by_address(self.profiles, framing) if self.profiles else _one_of_each(framing)
        with blamed("--quirk"):
            quirks = dataclasses.replace(Quirks(), **dict(map(_quirk, self.quirks)))
        # On a mixed line rp16 is for those that have it. With none, each meter refuses it.
        mixed = any(profile.dialect.has_rp16 for profile in profiles.values())
        meters = [
            SimulatedMeter(
                profile,
                address,
                rp16=self.rp16 if profile.dialect.has_rp16 or not mixed else 0,
                framing=framing,
                turbine=self.turbine,
                zone=zone,
                seed=self.seed,
                history=self.history,
                quirks=quirks,
            )
            for address, profile in profiles.items()
        ]
        for meter in meters:
            meter.refused = set(self.refuse)
        for text in self.pins:
            with blamed("--set"):
                _pin(meters, text)
        return meters

    def _server(self, line: SimulatedLine) -> PtyServer | TcpServer:
        if self.tcp is None:
            return PtyServer(line, self.link)
        if self.link:
            raise InputError("--link names a pty and --tcp a TCP port; use one of them")
        if self.tcp == "0" or self.tcp.endswith(":0"):
            return TcpServer(line, self.tcp[:-2].strip("[]") or "127.0.0.1")
        with blamed("--tcp"):
            endpoint = parse_endpoint(self.tcp)
        return TcpServer(line, endpoint.host, endpoint.port)


def _one_of_each(framing: Framing) -> dict[int, Profile]:
    """The Totalflows come first, so that each keeps its address on an ASCII line, which has no Hawks."""
    profiles = sorted(
        map(load_profile, builtin_names()),
        key=lambda each: (not each.dialect.has_rp16, -len(each.dialect.framings)),
    )
    return {address: each for address, each in enumerate(profiles, 1) if each.dialect.speaks(framing)}


def _by_address(references: Iterable[str], framing: Framing) -> dict[int, Profile]:
    placed: dict[int, Profile] = {}
    unplaced = []
    for reference in references:
        match = _ADDRESSED.fullmatch(reference)
        profile = load_profile(match[1] if match else reference)
        if not profile.dialect.speaks(framing):
            raise ValueError(
                f"{profile.name} does not speak {framing}; use --framing {profile.dialect.framings[0]}"
            )
        if not match:
            unplaced.append(profile)
            continue
        first, last = int(match[2]), int(match[3] or match[2])
        most = profile.dialect.max_address
        if not _ADDRESSES[0] <= first <= last <= most:
            raise ValueError(f"addresses run upward from 1 to {most}, not as in {quote(reference)}")
        for address in range(first, last + 1):
            if address in placed:
                raise ValueError(f"two meters have address {address}; change one")
            placed[address] = profile
    free = [address for address in _ADDRESSES if address not in placed]
    if len(unplaced) > len(free):
        raise ValueError("a line holds 247 meters at most; run a second simulator")
    return dict(sorted((placed | dict(zip(free, unplaced, strict=False))).items()))


def _fault(text: str) -> tuple[str, float]:
    kind, _, chance = text.lower().partition("=")
    if kind not in FAULT_KINDS:
        raise ValueError(f"unknown kind {quote(kind)}; {suggest(kind, FAULT_KINDS)}")
    with contextlib.suppress(ValueError):
        if 0 <= float(chance) <= 1:
            return kind, float(chance)
    raise ValueError(f"{quote(text)} needs a probability from 0 to 1, as in {kind}=0.05")


def _quirk(text: str) -> tuple[str, Any]:
    name, _, value = text.lower().partition("=")
    usual = dataclasses.asdict(Quirks())
    if name not in usual:
        raise ValueError(f"unknown quirk {quote(name)}; {suggest(name, usual)}")
    if not isinstance(usual[name], bool):
        return name, whole_number(value)
    if value not in ("", "true", "false"):
        raise ValueError(f"{name} is true or false, not {quote(value)}")
    return name, value != "false"


def _pin(meters: Sequence[SimulatedMeter], text: str) -> None:
    match = _SETTING.fullmatch(text)
    if not match:
        raise ValueError(f"{quote(text)} should be as in static_pressure=512.3, or 2:static_pressure=512.3")
    chosen = [meter for meter in meters if not match[1] or meter.address == int(match[1])]
    if not chosen:
        raise ValueError(f"no meter has address {match[1]}; add one with --profile")
    having = [meter for meter in chosen if match[2] in meter.profile.points]
    for meter in having or chosen:
        point = meter.profile.find(match[2])
        value: float | str = match[3]
        if not point.type.textual:
            with contextlib.suppress(ValueError):
                value = int(match[3], 16) if match[3].lower().startswith("0x") else float(value)
        encode(point, value)  # refuses what does not fit
        meter.set(point.name, value)


async def _serve(server: PtyServer | TcpServer, settings: LineSettings, zone: tzinfo) -> None:
    stop = asyncio.Event()
    with contextlib.suppress(NotImplementedError):  # Windows has only KeyboardInterrupt
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with server:
        click.echo(f"{server.port}\n{_site_file(server, settings, zone)}")
        await stop.wait()


def _site_file(server: PtyServer | TcpServer, settings: LineSettings, zone: tzinfo) -> str:
    zone_name = str(zone).removeprefix("UTC") or "UTC" if isinstance(zone, timezone) else str(zone)
    line = {"name": settings.name, "port": server.port}
    line |= settings.model_dump(include={"baud", "format", "framing", "timeout"}, exclude_defaults=True)
    tables = [
        _table("", {"site": "simulated", "timezone": zone_name}),
        _table("[[line]]", line | {"echo": server.line.faults.echo == 1}),
        *(_table("[[device]]", _device(meter, settings.name)) for meter in server.line.meters),
        _table("[[modbus]]", {"listen": "127.0.0.1:5020"}),
    ]
    return "\n\n".join(tables)


def _device(meter: SimulatedMeter, line: str) -> dict[str, object]:
    folder = meter.profile.folders[0]
    return {
        "name": f"well-{meter.address}",
        "line": line,
        "profile": folder.name if folder.parent == MAPPINGS else str(folder),
        "address": meter.address,
        "rp16": meter.rp16,
        "radio_group": meter.radio and meter.get("radio_group"),
    }


def _table(heading: str, keys: dict[str, Any]) -> str:
    """Keys that are zero or false are left to their defaults."""
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value)
    return "\n".join([heading, *lines])
