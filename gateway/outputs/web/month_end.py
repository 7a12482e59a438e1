"""The month's report as a download, and the months that a device's page offers."""

import io
import math
from datetime import date, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.responses import Response

from gateway.config.site import Device
from gateway.inputs.errors import InputError
from gateway.store import Reader, open_reader

_OFFERED = 12


def months_of(reader: Reader, device: Device) -> list[date]:
    """The first day of the latest months that have records, newest first."""
    months: list[date] = []
    until = math.inf
    while len(months) < _OFFERED:
        rows = (
            row for archive in ("hourly", "daily") for row in reader.before(device.name, archive, until, 1)
        )
        if not (moments := [row.record().time or 0 for row in rows]):
            break
        latest = datetime.fromtimestamp(max(moments), device.zone)
        months.append(latest.date().replace(day=1))
        until = (latest - timedelta(latest.day - 1)).replace(hour=0, minute=0, second=0, fold=0).timestamp()
    return months


def report_response(folder: Path, site: str, device: Device, month: str) -> Response:
    """Blocks. It has a connection to the store of its own, so it holds up no collector."""
    from gateway.measurement.month import parse_month
    from gateway.measurement.package import write_package

    if not {"hourly", "daily"} & device.dialect.logs.keys():
        raise HTTPException(404, f"{device.profile.name} keeps no records, so there is no month to report\n")
    try:
        first = parse_month(month)
    except ValueError as error:
        raise HTTPException(400, f"month: {error}\n") from None
    package = io.BytesIO()
    try:
        with open_reader(folder) as reader:
            write_package(package, reader, site, device, first)
    except InputError as error:
        raise HTTPException(503, f"{error}\n") from None
    name = quote(f"{site}-{device.name}-{first:%Y-%m}.zip", safe="")
    headers = {"content-disposition": f"attachment; filename*=UTF-8''{name}"}
    return Response(package.getvalue(), headers=headers, media_type="application/zip")
