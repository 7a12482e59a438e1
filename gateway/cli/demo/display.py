"""What the demo prints: the commands to try, and then the live values."""

import asyncio
import shlex
import shutil
import sys
import sysconfig
import time
from collections.abc import Callable

import click
from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table

from gateway import register_map
from gateway.cli.demo.pad import HISTORY_WEEKS, HOST, Ports
from gateway.config.site import Site
from gateway.outputs.web.wording import rounded
from gateway.state.life import Status
from gateway.state.live import DeviceState, Quality
from gateway.state.site import SiteState

_COLUMNS = {"static_pressure": "Static", "differential_pressure": "Differential", "flow_rate": "Flow rate"}
_TABLE_SECONDS, _LINES_SECONDS = 1.0, 5.0


def introduce(site: Site, ports: Ports, moves: list[str]) -> None:
    first = site.devices[0]
    summary = register_map.US_SUMMARY
    mbpoll = f"mbpoll -1 -0 -p {ports.modbus} -a {first.unit}"
    tries = [
        f"{mbpoll} -r {summary.start} -c {len(summary) // 2} -t 4:float -B {HOST}",
        f"{mbpoll} -r 4001 -c 3 {HOST}",
        f"{mbpoll} -r 9001 -c 3 -t 4:float -B {HOST}",
        f"mosquitto_sub -h {HOST} -p {ports.mqtt} -v -t 'wellgate/{site.name}/#'",
        f"{_own_command()} peek {HOST}:{ports.modbus} --unit 5",
    ]
    lines = [
        f"Wellgate demo: {len(site.devices)} simulated meters, with {HISTORY_WEEKS} weeks of records. "
        "Ctrl-C stops it.",
        *moves,
        "",
        f"  Status page  http://{HOST}:{ports.web}/",
        f"  Modbus TCP   {HOST}:{ports.modbus}, units {first.unit} to {site.devices[-1].unit}",
        f"  MQTT broker  {HOST}:{ports.mqtt}",
        f"  SCADA host   {HOST}:{ports.host}, Modbus TCP passed on to the meters themselves",
        f"  Site file    {site.path}",
        "",
        "Try these in another terminal. The mbpoll lines read unit 1: its summary block (flow rate,",
        "pressures, temperature, volumes, energy and battery, the same for every model), its integer",
        "group, and its float group.",
        "",
        *(f"  {command}" for command in tries),
        "",
        f"One fault is planted in the records of {first.name}. See it under Findings, and get the month's",
        f"report, at http://{HOST}:{ports.web}/devices/{first.name}#findings",
        "",
        "To be the SCADA host, ask a meter for its own registers and watch the status page:",
        "",
        f"    mbpoll -1 -0 -p {ports.host} -a {first.address} -r 3001 -c 9 {HOST}",
        "",
    ]
    click.echo("\n".join(lines))


def _own_command() -> str:
    """As another terminal must type it, where this virtual environment is not active."""
    script = shutil.which("wellgate", path=sysconfig.get_path("scripts"))
    return shlex.join([script] if script else [sys.executable, "-m", "gateway"])


async def show_values(state: SiteState, until: asyncio.Future[int]) -> None:
    console = Console()
    if not sys.stdout.isatty() or console.is_dumb_terminal:
        await asyncio.wait([until], timeout=_TABLE_SECONDS)
        await _repeat(lambda: _print_lines(state), _LINES_SECONDS, until)
        return
    with Live(console=console, auto_refresh=False) as live:
        await _repeat(lambda: live.update(_table(state), refresh=True), _TABLE_SECONDS, until)


async def _repeat(show: Callable[[], None], seconds: float, until: asyncio.Future[int]) -> None:
    while not until.done():
        show()
        await asyncio.wait([until], timeout=seconds)


def _table(state: SiteState) -> Table:
    table = Table(
        "Unit",
        "Profile",
        "Status",
        box=box.SIMPLE_HEAD,
        caption=_delivery(state),
        show_edge=False,
        padding=(0, 1, 0, 0),
    )
    for heading in _COLUMNS.values():
        table.add_column(heading, justify="right")
    for each in state.devices.values():
        status = f"[{'green' if each.status is Status.ONLINE else 'red'}]{_status(each)}"
        table.add_row(
            str(each.device.unit),
            each.device.profile.name,
            status,
            *(_value(each, name) for name in _COLUMNS),
        )
    return table


def _print_lines(state: SiteState) -> None:
    now = time.strftime("%H:%M:%S")
    for each in state.devices.values():
        values = ", ".join(f"{name} {_value(each, name)}" for name in _COLUMNS)
        click.echo(f"{now} unit {each.device.unit} {each.device.profile.name} {_status(each)}: {values}")
    click.echo(f"{now} {_delivery(state)}")


def _status(state: DeviceState) -> str:
    return state.status.name.lower().replace("_", " ")


def _value(state: DeviceState, name: str) -> str:
    point = state.device.profile.points[name]
    sample = state.sample(point)
    return f"{rounded(sample.value)} {state.unit(point)}" if sample.quality is Quality.GOOD else "-"


def _delivery(state: SiteState) -> str:
    broker = state.brokers["mqtt"]
    link = "connected" if broker.connected else broker.reason
    return f"MQTT {link}: {broker.published} messages sent, {state.store.backlog.entries} records waiting"
