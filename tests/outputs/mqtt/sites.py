"""Small sites that poll fast and notice a dead link soon."""

from datetime import datetime

from gateway.config.load import build_site
from gateway.store import Progress
from gateway.store.records import Record
from tests.support.rig import meter, running

QUICK = {"timeout": 1.5, "retry": 0.2, "backlog_rate": 5000}
DEVICE = {"points": ["static_pressure", "temperature"], "poll": 0.1}
MORTAL = {"line": {"timeout": 0.1, "retries": 0}, "device": {"stale_after": 1.5}}
NOON = 1_750_000_000


def well(profile="totalflow-6400", address=1, **options):
    """A meter whose two values stand still until the test moves them."""
    simulated = meter(profile, address, **options)
    simulated.set("static_pressure", 103.14)
    simulated.set("temperature", 60.5)
    return simulated


def site(folder, *meters, device=None, **keys):
    for output in {"mqtt", "sparkplug"} & keys.keys():
        keys[output] = QUICK | keys[output]
    device = {key: value for key, value in (DEVICE | (device or {})).items() if value is not None}
    return running(folder, *(meters or [well()]), device=device, bus={"baud": None, "turnaround": 0}, **keys)


async def reload(rig, folder, **changes):
    await rig.gateway.reload(build_site(rig.document | changes, folder / "site.toml"))


async def store_records(rig, sequences, archive="hourly"):
    store = rig.gateway.state.store
    records = [
        Record(
            "m1", archive, f"{archive}/{n}", NOON + n, datetime(2025, 6, 15), n, True, {"volume": 1.5}, b""
        )
        for n in sequences
    ]
    previous = await store.read(lambda reader: reader.cursor("m1", archive))
    await store.commit(Progress("m1", archive, records, "cursor", previous))


def has(**values):
    return lambda body: values.items() <= body["values"].items()
