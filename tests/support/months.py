"""A simulated meter's history put straight into a store, with faults planted in it on the way."""

import functools
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from gateway.config.load import build_site
from gateway.field.archives.decoding import Decoder, Origin
from gateway.measurement.review import check_now
from gateway.store import open_writer
from tests.support.rig import meter, site_document

ZONE = "America/Chicago"
NOW = datetime(2024, 12, 3, 14, 7, 33, tzinfo=ZoneInfo(ZONE)).timestamp()
WITH_RECORDS = ["totalflow-6400", "totalflow-enron", "hawk-enron"]
HAWK_UNITS = {
    "volume": "MCF",
    "energy": "MMBTU",
    "static_pressure": "psia",
    "differential_pressure": "inH2O",
    "temperature": "degF",
}


def chicago_meter(profile, days, now=NOW, **options):
    return meter(profile, zone=ZoneInfo(ZONE), history=24 * days, clock=lambda: now, **options)


def device_of(simulated, folder, **keys):
    document = site_document([simulated], "none", device={"archives": ["hourly", "daily"], **keys})
    return build_site(document | {"timezone": ZONE}, folder / "site.toml").devices[0]


def decoded(simulated, device):
    """All that it ever logged, by archive, as the gateway would store it."""
    found = {}
    for archive in ("hourly", "daily", "events"):
        origin = Origin(meter_type="turbine" if simulated.turbine else "orifice", units=HAWK_UNITS)
        decoder, records = Decoder(device, archive, origin), []
        for at, raw in enumerate(simulated.logged(archive)):
            number = decoder.codec.sequence(raw) if decoder.codec.log.kind == "sequence" else at % 970 + 1
            before, id_ = records[-1].time if records else None, f"pad/m1/{archive}/{at}"
            records.append(decoder.record(id_, raw, number, before, closed=True, meter_id="WELL-1"))
        found[archive] = records
    return found


@functools.cache
def _sound(profile, days, folder):
    simulated = chicago_meter(profile, days)
    return simulated, decoded(simulated, device_of(simulated, folder))


class History:
    """Sound to begin with. Change `hourly` and `daily`, then ask for the findings."""

    def __init__(self, folder, profile="totalflow-6400", days=8, simulated=None, **keys):
        self.folder = folder
        if simulated:
            self.meter, records = simulated, decoded(simulated, device_of(simulated, folder))
        else:
            self.meter, records = _sound(profile, days, folder.parent)
        self.device = device_of(self.meter, folder, **keys)
        self.hourly, self.daily, self.events = (list(each) for each in records.values())

    def change(self, archive, at, **fields):
        records = getattr(self, archive)
        records[at] = replace(records[at], fields={**records[at].fields, **fields})

    def store(self, *others):
        with open_writer(self.folder / "data") as writer:
            writer.add([*self.hourly, *self.daily, *self.events, *others])

    def findings(self, *others):
        """Oldest first."""
        with open_writer(self.folder / "data") as writer:
            writer.add([*self.hourly, *self.daily, *others])
            check_now(writer, self.device)
            return writer.findings("m1", 10_000)[::-1]
