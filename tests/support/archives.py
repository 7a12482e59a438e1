"""A gateway that collects one simulated meter's archives, and what it has stored."""

import asyncio
import contextlib

from click.testing import CliRunner

from gateway.cli import main
from gateway.store import open_reader
from tests.support.programs import to_toml
from tests.support.rig import running, site_document

ARCHIVES = ["hourly", "daily", "events"]
POLL = 60


@contextlib.asynccontextmanager
async def collecting(folder, simulated, archives=ARCHIVES, device=None, **options):
    keys = {
        "archives": archives,
        "archive_poll": POLL,
        "points": ["static_pressure"],
        "poll": 10,
        **(device or {}),
    }
    async with running(folder, simulated, device=keys, **options) as rig:
        yield rig


async def collect(folder, simulated, archives=ARCHIVES, seconds=3 * POLL, **options):
    """One run of the gateway, on virtual time. Returns the problems that it had at the end, by kind."""
    async with collecting(folder, simulated, archives, **options) as rig:
        await asyncio.sleep(seconds)
        return {kind: problem for (_, kind), problem in rig.problems().items()}


def stored(folder, archive, device="m1"):
    """Oldest first."""
    with open_reader(folder / "data") as reader:
        return reader.newest(device, archive, 1_000_000)[::-1]


def raws(folder, archive, device="m1"):
    return [record.raw for record in stored(folder, archive, device) if record.closed]


def gaps(folder, device="m1"):
    """Each as its archive, reason and count, oldest first."""
    with open_reader(folder / "data") as reader:
        return [(gap.archive, gap.reason.value, gap.count) for gap in reader.gaps(device, 1000)[::-1]]


def command(folder, simulated, name, *arguments, device=None, answer=None, **site):
    """Run a `wellgate` command on the store, with a site file for this meter."""
    (folder / "site.toml").write_text(to_toml(site_document([simulated], "none", device=device, **site)))
    line = [name, str(folder / "site.toml"), *arguments]
    return CliRunner().invoke(main, line, input=answer, catch_exceptions=False)


def before_answering(simulated, action):
    """Call `action(pdu)` before each of the meter's answers. What it returns, if anything, is the reply."""
    answer = simulated.answer
    simulated.answer = lambda pdu: action(pdu) or answer(pdu)


def address_of(pdu):
    return int.from_bytes(pdu[1:3])
