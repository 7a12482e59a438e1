"""A probe's report as a site file, with what was found and what is unsure in its comments."""

import json
import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from gateway.config.line import LineSettings
from gateway.field.probe.plan import describe
from gateway.field.probe.report import MeterReport, Report
from gateway.profiles.values import printable
from gateway.wire import telnet

_WIDTH = 110
_MARGIN = 3
"""The timeout is this many times what the slowest meter takes."""


def write_site(report: Report, *, evidence: bool = False) -> str:
    """For a report with at least one identified meter. `evidence` gives all of it, in place of a summary."""
    assert report.line
    zones = Counter(meter.zone for meter in report.identified if meter.zone)
    zone = zones.most_common(1)[0][0] if zones else "UTC"
    lines = [
        *_comment("Written by `wellgate probe`. Read each line marked UNSURE, then run `wellgate check`."),
        *([] if report.finished else _comment("UNSURE: the probe was cut short; there may be more meters.")),
        *_comment("Choose the names of the site and the devices now: topics and stored records go by them."),
        *_keys({"site": "my-site"}),
        *_offset_doubt(zone, report.identified),
        *_keys({"timezone": zone}),
        'data_dir = "data"  # "/var/lib/wellgate" under systemd, "/data" in the container',
        "",
        *_line(report, report.line),
    ]
    ids = Counter(meter.meter_id for meter in report.meters)
    for meter in sorted(report.meters, key=lambda meter: meter.address):
        lines += ["", *_device(meter, zone, evidence, shares_id=ids[meter.meter_id] > 1)]
    lines += [
        "",
        *_comment('For a PLC on another machine, listen on "0.0.0.0:5020" and add allow = ["its address"].'),
    ]
    return "\n".join([*lines, "[[modbus]]", 'listen = "127.0.0.1:5020"', ""])


def port_remark(line: LineSettings) -> str | None:
    if line.server:
        return "baud and format are set on the terminal server; here they only estimate time on the wire"
    return "this is a pty: it has no character format, so none is searched" if line.is_pty else None


def _line(report: Report, line: LineSettings) -> Iterator[str]:
    keys: dict[str, Any] = {"name": "bus1", "port": line.port, "baud": line.baud, "format": line.format}
    keys["framing"] = line.framing
    if remark := port_remark(line):
        yield from _comment(remark)
    if report.telnet:
        yield from _comment(f"UNSURE: the terminal server is in telnet mode; {telnet.CURE}")
    if report.echo:
        yield from _comment("the adapter hears its own requests")
        keys["echo"] = True
    yield from _comment(f"the slowest meter answers in {report.reply_delay:.2f} s")
    keys["timeout"] = max(line.timeout, float(math.ceil(_MARGIN * report.reply_delay)))
    if noisy := report.noise.get(describe(line), set()) - {meter.address for meter in report.meters}:
        addresses = ", ".join(map(str, sorted(noisy)))
        yield from _comment(
            f"UNSURE: only garbled bytes came from address {addresses}; do two meters share it?"
        )
    yield "[[line]]"
    yield from _keys(keys)


def _offset_doubt(zone: str, meters: list[MeterReport]) -> list[str]:
    """One reading of a clock cannot show whether someone moves it in spring and autumn."""
    if zone != "UTC" and zone[0] not in "+-":
        return []
    named = next((meter.saving_zone for meter in meters if meter.zone == zone and meter.saving_zone), None)
    example = f', such as "{named}"' if named else ""
    return _comment(
        f"UNSURE: {zone} is a fixed offset from UTC, right only for a clock that stays the same all year. "
        f"If the meter's clock is moved for daylight saving, write the zone's name{example}."
    )


def _summary(meter: MeterReport) -> Iterator[str]:
    """What a technician can compare with the meter's own display."""
    keys = ("meter_id", "location", "meter_type", "software_revision")
    if said := [f"{key.replace('_', ' ')} {meter.said[key]!a}" for key in keys if meter.said.get(key)]:
        yield ", ".join(said)
    if meter.clock:
        yield f"its clock read {meter.clock}"
    if stamps := [f"{log} {stamp:%Y-%m-%d %H:%M}" for log, stamp in meter.newest.items() if stamp]:
        yield f"newest records: {', '.join(stamps)}"


def _device(meter: MeterReport, zone: str, evidence: bool, *, shares_id: bool) -> Iterator[str]:
    yield from _comment(f"Address {meter.address}: {meter.profile.title if meter.profile else 'left out'}")
    for finding in meter.evidence if evidence else _summary(meter):
        yield from _comment(f"- {finding}")
    for remark in (
        *meter.unsure,
        *(
            []
            if meter.finished
            else ["it was not examined to the end, so its profile, zone and dialect may be wrong"]
        ),
    ):
        yield from _comment(f"UNSURE: {remark}")
    if meter.profile is None:
        return
    meter_id = meter.meter_id if meter.meter_id and meter.meter_id.isprintable() else None
    if meter_id and shares_id:
        yield from _comment("another meter has the same id, so a swap would go unseen; give each its own")
    if meter.zone and meter.zone != zone:
        yield from _offset_doubt(meter.zone, [meter])
    yield "[[device]]"
    yield from _keys(
        {
            "name": f"meter-{meter.address}",
            "line": "bus1",
            "profile": meter.profile.name,
            "address": meter.address,
            "meter_id": None if shares_id else meter_id,
            "rp16": meter.rp16 if meter.profile.dialect.has_rp16 else None,
            "timezone": meter.zone if meter.zone != zone else None,
            "archives": meter.archives,
        }
    )
    if meter.dialect:
        yield from ("", "[device.dialect]", *_keys(meter.dialect))


def _keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _keys(value, f"{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}"


def _comment(text: str) -> list[str]:
    """Whatever a meter said, it stays inside the comment."""
    plain = printable(text, "?")
    return textwrap.wrap(plain, _WIDTH, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)
