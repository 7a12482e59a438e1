"""Kill the gateway at random moments while meters log, replies get lost and the broker's link dies silently.
The broker has a cloud's limits, and some of its acknowledgements never come.

In the end the broker must have every record that the meters logged, each under one id. For a long run:

    WELLGATE_KILLS=200 python -m pytest -s tests/test_kills.py
"""

import asyncio
import contextlib
import os
import random
from collections import Counter

from gateway.simulator import Faults, Quirks, SimulatedLine, TcpServer
from gateway.store import open_reader
from tests.support.archives import ARCHIVES
from tests.support.broker import Mosquitto, subscribed
from tests.support.broker_limits import DISCARD, NO_ACK, SWALLOW, BrokerLimits, LimitedLink
from tests.support.programs import WELLGATE, started, to_toml
from tests.support.rig import meter, site_document, until

KILLS = int(os.environ.get("WELLGATE_KILLS", "4"))
SEED = int(os.environ.get("WELLGATE_SEED", "1"))
MOVING_ON = "m4"
"""This meter gives each event only once, so one in a lost reply can only be reported."""
SHALLOW = {"hourly": {"depth": 200}}
"""So that the rings wrap in a long run."""


def fleet():
    return [
        meter("totalflow-6400", 1, history=60, quirks=Quirks(filling=True, first_sequence=65470)),
        meter("totalflow-monthly", 2, history=60, turbine=True, quirks=Quirks(several=False)),
        meter("totalflow-enron", 3, history=60, dialect=SHALLOW),
        meter("totalflow-enron", 4, history=60, dialect=SHALLOW, quirks=Quirks(events_move_on=True)),
        meter("hawk-enron", 5, history=60, dialect=SHALLOW),
    ]


async def keep_logging(lines, chance):
    logged = Counter()
    while True:
        await asyncio.sleep(chance.uniform(0, 0.1))
        line = chance.choice(lines)
        if logged[line] > 20 + line.requests / 8:
            continue  # On a loaded machine the meter would outrun the gateway, and rightly make a gap.
        [simulated] = line.meters
        logged[line] += 1
        if chance.random() < 0.7:
            simulated.log_hour()
        else:
            value = chance.random()
            for _ in range(chance.choice([1, 1, 2])):  # Twins are equal to the byte on an Enron meter.
                simulated.log_event(new=value)


async def keep_cutting(link, chance, counts):
    while True:
        await asyncio.sleep(chance.uniform(0.5, 4))
        link.cut()
        counts["cuts"] += 1
        await asyncio.sleep(chance.uniform(0.1, 2))
        link.mend()


def at_the_broker(subscriber, device, archive):
    """What a consumer that upserts by id would hold. A closed record must never change."""
    held = {}
    for record in subscriber.on(f"/{device}/{archive}"):
        earlier = held.get(record["id"], {"closed": False})
        assert not earlier["closed"] or earlier == record
        held[record["id"]] = record
    return Counter(bytes.fromhex(record["raw"]) for record in held.values() if record["closed"])


def differences(subscriber, meters):
    """Records doubled or unaccounted for, by device and archive."""
    found = {}
    for number, simulated in enumerate(meters, 1):
        device = f"m{number}"
        gaps = {gap["id"]: gap for gap in subscriber.on(f"/{device}/gaps")}.values()
        assert all((device, gap["reason"]) == (MOVING_ON, "reply_lost") for gap in gaps), gaps
        for archive in ARCHIVES:
            logged, held = Counter(simulated.logged(archive)), at_the_broker(subscriber, device, archive)
            reported = sum(gap["count"] for gap in gaps if gap["archive"] == archive)
            doubled, missing = (held - logged).total(), (logged - held).total() - reported
            if doubled or missing:
                found[device, archive] = {"doubled": doubled, "missing": missing}
    return found


def site_file(path, meters, servers, broker_url):
    """A line for each meter, so that the gateway gets much done in each of its short lives."""
    keys = {
        "archives": ARCHIVES,
        "archive_poll": 0.2,
        "acknowledge_events": True,
        "points": [7003],
        "poll": 1,
    }
    lines = [
        {"name": f"bus{n}", "port": each.port, "baud": 115200, "timeout": 0.05}
        for n, each in enumerate(servers)
    ]
    devices = [
        keys | {"line": line["name"], "dialect": SHALLOW if "enron" in each.profile.name else {}}
        for each, line in zip(meters, lines, strict=True)
    ]
    mqtt = {"url": broker_url, "timeout": 1, "retry": 0.2, "backlog_rate": 90}
    path.write_text(to_toml(site_document(meters, "", device=devices, mqtt=mqtt) | {"line": lines}))


async def test_no_kill_loses_or_doubles_a_record(tmp_path):
    chance, meters, counts = random.Random(SEED), fleet(), Counter()
    faults = Faults(drop_request=0.03, drop_reply=0.03, seed=SEED)
    lines = [SimulatedLine([each], baud=115200, faults=faults) for each in meters]
    limits = BrokerLimits(rate=100, retained_each_second=SWALLOW, size=8192, lose=0.02, seed=SEED)
    async with (
        Mosquitto(tmp_path) as broker,
        LimitedLink(broker.port, limits) as link,
        subscribed(broker.port, "wellgate/pad/+/+") as subscriber,
        contextlib.AsyncExitStack() as stack,
    ):
        servers = [await stack.enter_async_context(TcpServer(line)) for line in lines]
        site_file(tmp_path / "site.toml", meters, servers, link.url)
        command = (tmp_path / "log", *WELLGATE, "run", tmp_path / "site.toml")

        troubles = asyncio.gather(
            keep_logging(lines, random.Random(SEED + 1)), keep_cutting(link, random.Random(SEED + 2), counts)
        )
        for _ in range(KILLS):
            with started(*command) as gateway:  # Leaving this block sends SIGKILL.
                if (
                    chance.random() < 0.9
                ):  # The others fall during start-up, which includes SQLite's recovery.
                    await until(lambda before=lines[0].requests: lines[0].requests > before + 1)
                await asyncio.sleep(chance.uniform(0, 2))
                assert gateway.process.poll() is None, gateway.output
        troubles.cancel()
        await asyncio.gather(troubles, return_exceptions=True)
        link.mend()
        faults.clear()
        delivered_under_fire = sum(len(subscriber.on(f"/{archive}")) for archive in ARCHIVES)

        with started(*command) as gateway:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(120):
                    while not is_drained(tmp_path, meters) or differences(subscriber, meters):
                        await asyncio.sleep(0.5)
            await until(lambda: all(subscriber.on(f"/m{n}/status")[-1]["online"] for n in range(1, 6)))
            assert await gateway.stop() == 0
        assert min(limits.counts[DISCARD], limits.counts[NO_ACK]) > 0
        assert differences(subscriber, meters) == {}
        assert is_drained(tmp_path, meters)
        assert "Traceback" not in gateway.output

    logged = sum(len(each.logged(archive)) for each in meters for archive in ARCHIVES)
    reported = sum({gap["id"]: gap["count"] for gap in subscriber.on("/gaps")}.values())
    print(
        f"\n{KILLS} kills, {counts['cuts']} silent cuts, {faults.counts.total()} frames dropped, "
        f"{limits.counts[DISCARD]} messages discarded, {limits.counts[NO_ACK]} acknowledgements lost: "
        f"{logged} records logged, {logged - reported} at the broker under one id each, {reported} in gaps; "
        f"{delivered_under_fire} messages arrived before the last kill"
    )


def is_drained(folder, meters):
    queues = (each for each in meters if "events_waiting" in each.profile.points)
    with open_reader(folder / "data") as reader:
        return reader.backlog().entries == 0 and not any(each.get("events_waiting") for each in queues)
