"""`wellgate check`: validate a site file, and say what it would ask of each line."""

import os
from pathlib import Path
from typing import NamedTuple

import click

from gateway.cli.check_hosts import describe_hosts, host_warnings
from gateway.cli.common import print_table, site_argument
from gateway.config.brokers import BrokerSettings
from gateway.config.line import LineSettings
from gateway.config.load import load_site
from gateway.config.site import Device, Site
from gateway.config.warnings import broker_tables, site_warnings
from gateway.field.groups.load import group_reads
from gateway.field.meter.blocks import Block
from gateway.field.meter.planner import METER_TURNAROUND, Costs, Rules, plan
from gateway.field.meter.polled import polled_points
from gateway.outputs.mqtt import advice
from gateway.profiles.points import Bank, Rate
from gateway.wire.requests import describe_request

_BUSY = 0.8
_COLUMNS = ("poll", "registers", "points", "function", "on the wire", "bytes", "ms")


class _Reads(NamedTuple):
    """One meter's read plan, and its share of the line."""

    rows: list[tuple[object, ...]]
    load: float


@click.command("check")
@site_argument
@click.option("--plan", "with_plan", is_flag=True, help="Also list each read that the gateway would make.")
def check(site_file: Path, with_plan: bool) -> None:
    """Check a site file, and show each line's load and the data use."""
    site = load_site(site_file)
    plans = {device.name: _reads(device) for device in site.devices}
    loads = {
        line: sum(plans[device.name].load for device in _devices(site, line)) + _waking_load(site, line)
        for line in site.lines
    }
    warnings = _warnings(site, loads)
    doubts = f", with {len(warnings)} warning(s)" if warnings else ""
    click.echo(f"{site_file} is valid: {len(site.devices)} device(s) on {len(site.lines)} line(s){doubts}")
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    for line, load in loads.items():
        absent = "" if line.server or os.path.exists(line.port) else " (not on this computer now)"
        settings = f"{line.baud} {line.format} {line.framing.upper()}"
        click.echo(f"line {line.name}: {line.port}{absent}, {settings}, load {load:.1%}")
        for device in _devices(site, line):
            click.echo(f"  {_about(device)}")
            if with_plan:
                print_table(_COLUMNS, plans[device.name].rows, indent="    ")
        if with_plan:
            assumed = f"with {METER_TURNAROUND * 1000:g} ms for a meter to answer, and without archives"
            click.echo(f"  load on line {line.name}: {load:.1%} ({assumed})")
    for text in describe_hosts(site):
        click.echo(text)
    for name, table in broker_tables(site).items():
        _show_month(site, name, table)


def _devices(site: Site, line: LineSettings) -> list[Device]:
    return [device for device in site.devices if device.line is line]


def _warnings(site: Site, loads: dict[LineSettings, float]) -> list[str]:
    warnings = [*site_warnings(site), *host_warnings(site)]
    for line, load in loads.items():
        if load > _BUSY:
            state = "overloaded, so its meters will take turns" if load > 1 else "nearly full"
            warnings.append(
                f"line {line.name} is {state}; poll less often or fewer points, or raise the baud rate"
            )
    for name, table in broker_tables(site).items():
        warnings += (f"{name}: {warning}" for warning in advice.warnings(site, table))
    return warnings


def _about(device: Device) -> str:
    return (
        f"device {device.name}: {device.profile.name}, address {device.address}, unit {device.unit}, "
        f"{len(device.points)} points, archives: {', '.join(device.archives) or 'none'}"
    )


def _show_month(site: Site, name: str, settings: BrokerSettings) -> None:
    month = advice.Month.of(site, settings)
    click.echo(f"{name}: about {_mb(month.total)} MB a month, with TCP{' and TLS' * settings.url[0].tls}")
    click.echo(f"  records, status and one reconnect a day: {_mb(month.essential)} MB of that")
    if settings.points:
        pace = f"every {month.live_interval:.0f} s" if month.live_interval >= 1 else "at every poll"
        why = ", to fit mb_per_month" if month.live_interval > settings.interval else ""
        click.echo(f"  live values: {pace}{why}")
    click.echo(f"  a first backfill of full logs: {_mb(month.backfill)} MB, once")


def _mb(number: float) -> str:
    return f"{number:.0f}" if number >= 100 else f"{number:.1f}"


def _reads(device: Device) -> _Reads:
    costs, rules = Costs.of(device.line), Rules.of(device)
    rows, load = [], 0.0
    for rate, points in polled_points(device).items():
        blocks, period = plan(points, rules, costs), device.period(rate)
        seconds = sum(costs.read(block.size) for block in blocks)
        load += seconds / period if period else 1.0
        rows += [_row(block, rate, period, costs) for block in blocks]
    for subject, size in group_reads(device):
        load += costs.read(size) / device.poll if device.poll else 0
        rows.append((f"live {device.poll:g} s", "-", "-", 3, subject, size, round(1000 * costs.read(size))))
    return _Reads(rows, load)


def _row(block: Block, rate: Rate, period: float, costs: Costs) -> tuple[object, ...]:
    registers = "-" if block.bank is Bank.STATUS else f"{block.registers.start}-{block.registers[-1]}"
    request, time = block.request, round(1000 * costs.read(block.size))
    return (
        f"{rate} {period:g} s",
        registers,
        len(block.points),
        request.function,
        describe_request(request.pdu),
        block.size,
        time,
    )


def _waking_load(site: Site, line: LineSettings) -> float:
    """Each radio group is woken for its most frequent poll."""
    periods = {
        d.radio_group: d.poll for d in sorted(_devices(site, line), key=lambda d: -d.poll) if d.radio_group
    }
    return sum(line.duty_cycle / period for period in periods.values() if period)
