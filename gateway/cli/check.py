"""`wellgate check`: validate a site file, and show what it would ask of each line."""

from collections.abc import Iterator
from pathlib import Path

import click

from gateway.cli.check_hosts import describe_hosts, host_warnings
from gateway.cli.common import print_table, site_argument
from gateway.config.brokers import BrokerSettings
from gateway.config.line import LineSettings
from gateway.config.load import load_site
from gateway.config.site import Device, Site
from gateway.field.groups.load import group_reads
from gateway.field.meter.blocks import Block
from gateway.field.meter.planner import METER_TURNAROUND, Costs, Rules, plan
from gateway.field.meter.polled import polled_points
from gateway.outputs.mqtt import advice
from gateway.profiles.points import Bank, Rate
from gateway.wire.requests import describe_request

_BUSY = 0.8


@click.command("check")
@site_argument
def check(site_file: Path) -> None:
    """Validate a site file, and print the read plan, each line's load and the data use."""
    site = load_site(site_file)
    warnings = [*_site_warnings(site), *host_warnings(site)]
    for line in site.lines:
        devices = [device for device in site.devices if device.line is line]
        click.echo(f"line {line.name}: {line.port}, {line.baud} {line.format} {line.framing.upper()}")
        load = sum(map(_show_device, devices)) + _waking_load(line, devices)
        assumed = f"with {METER_TURNAROUND * 1000:g} ms for a meter to answer, and without archives"
        click.echo(f"  load on line {line.name}: {load:.1%} ({assumed})\n")
        if load > _BUSY:
            state = "overloaded, so its meters will take turns" if load > 1 else "nearly full"
            warnings.append(
                f"line {line.name} is {state}; poll less often or fewer points, or raise the baud rate"
            )
    for text in describe_hosts(site):
        click.echo(text)
    for name, settings in _broker_tables(site).items():
        _show_month(site, name, settings)
        warnings += (f"{name}: {warning}" for warning in advice.warnings(site, settings))
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"{site_file} is valid: {len(site.devices)} device(s) on {len(site.lines)} line(s)")


def _broker_tables(site: Site) -> dict[str, BrokerSettings]:
    return {name: table for name, table in (("mqtt", site.mqtt), ("sparkplug", site.sparkplug)) if table}


def _show_month(site: Site, name: str, settings: BrokerSettings) -> None:
    month = advice.Month.of(site, settings)
    click.echo(f"{name}: about {_mb(month.total)} MB a month, with TCP{' and TLS' * settings.url[0].tls}")
    click.echo(f"  records, status and one reconnect a day: {_mb(month.essential)} MB of that")
    if settings.points:
        pace = f"every {month.live_interval:.0f} s" if month.live_interval >= 1 else "at every poll"
        why = ", to fit mb_per_month" if month.live_interval > settings.interval else ""
        click.echo(f"  live values: {pace}{why}")
    click.echo(f"  a first backfill of full logs: {_mb(month.backfill)} MB, once\n")


def _mb(number: float) -> str:
    return f"{number:.0f}" if number >= 100 else f"{number:.1f}"


def _show_device(device: Device) -> float:
    """Returns its share of the line."""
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
    about = (
        f"{device.profile.name}, address {device.address}, unit {device.unit}, {len(device.points)} points"
    )
    click.echo(f"  device {device.name}: {about}, archives: {', '.join(device.archives) or 'none'}")
    print_table(
        ("poll", "registers", "points", "function", "on the wire", "bytes", "ms"), rows, indent="    "
    )
    return load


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


def _waking_load(line: LineSettings, devices: list[Device]) -> float:
    """Each radio group is woken for its most frequent poll."""
    periods = {d.radio_group: d.poll for d in sorted(devices, key=lambda d: -d.poll) if d.radio_group}
    return sum(line.duty_cycle / period for period in periods.values() if period)


def _site_warnings(site: Site) -> Iterator[str]:
    tables = _broker_tables(site)
    may_write = any(each.writes for each in site.modbus) or any(each.writes for each in tables.values())
    for device in site.devices:
        if device.stale_after <= device.poll:
            yield f"{device.subject} will go stale between polls; set stale_after above poll"
        if device.writable and not may_write:
            yield f"{device.subject} has writable points, but no listener has writes = true"
    if len({bool(table.mb_per_month) for table in tables.values()}) > 1:
        yield "mb_per_month counts only its own table's traffic; give [mqtt] and [sparkplug] a share each"
    if not (site.modbus or site.mqtt or site.sparkplug or site.web):
        yield "the site has no output; add [[modbus]], [mqtt], [sparkplug] or [web]"
