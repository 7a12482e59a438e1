import asyncio
import shutil
import struct

import pytest

from gateway.simulator import Faults, Quirks
from gateway.store import StoreError
from tests.support.archives import before_answering, collect, gaps, raws
from tests.support.hosts import ACKNOWLEDGE, Host, read, shared
from tests.support.rig import meter, until
from tests.support.virtual import virtual

HOSTS = {"archives": ["events"], "archive_poll": 10, "points": ["static_pressure"]}
GATEWAYS = HOSTS | {"acknowledge_events": True}
METERS = [("hawk-enron", False), ("totalflow-enron", False), ("totalflow-enron", True)]
each_meter = pytest.mark.parametrize(("profile", "moves_on"), METERS)


def enron(profile="hawk-enron", moves_on=False, events=0):
    simulated = meter(profile, keep_requests=True, quirks=Quirks(events_move_on=moves_on))
    log(simulated, events)
    return simulated


def log(simulated, count):
    for _ in range(count):
        simulated.log_event(new=len(simulated.logged("events")))


def queue_reads(simulated):
    return sum(pdu[:3] == read(32)[:3] for pdu in simulated.requests)


@each_meter
@pytest.mark.parametrize("device", [HOSTS, GATEWAYS])
@virtual
async def test_both_get_every_event_once_and_in_order(tmp_path, profile, moves_on, device):
    simulated, host = enron(profile, moves_on, 2), Host()
    async with shared(tmp_path, [simulated], host, device=device) as rig:
        await asyncio.sleep(15)
        got = await host.events()
        log(simulated, 3)  # These must survive the acknowledgement of the first two.
        await asyncio.sleep(15)
        assert await host.acknowledge()
        assert await host.count(simulated) == 3
        log(simulated, 30)
        for _ in range(2):
            simulated.log_event(new=0.5)  # Equal to the byte.
        await asyncio.sleep(15)
        got += await host.collect()
        assert await host.count(simulated) == simulated.get("events_waiting") == 0
        assert not rig.problems()
    assert got == raws(tmp_path, "events") == simulated.logged("events")
    assert gaps(tmp_path) == []


@each_meter
@pytest.mark.parametrize("device", [HOSTS, GATEWAYS])
@virtual
async def test_a_restart_between_any_two_requests_changes_nothing(tmp_path, profile, moves_on, device):
    simulated, host, got = enron(profile, moves_on, 30), Host(), []
    for step in range(8):
        async with shared(tmp_path, [simulated], host, device=device):
            await asyncio.sleep(5)
            if step % 2:
                assert await host.acknowledge()
            else:
                got += await host.events()
    assert got == raws(tmp_path, "events") == simulated.logged("events")


# The host owns the queue


@virtual
async def test_the_gateway_leaves_the_queue_alone_and_says_when_the_host_does_too(tmp_path):
    simulated, host = enron(events=3), Host()
    async with shared(tmp_path, [simulated], host, device=HOSTS) as rig:
        await asyncio.sleep(100)
        assert not rig.problems()
        await asyncio.sleep(40)
        (problem,) = rig.problems().values()
        assert "host scada has not collected" in problem.text
        assert queue_reads(simulated) == 0
        await host.collect()
        assert (queue_reads(simulated), rig.problems()) == (2, {})


@virtual
async def test_a_batch_is_on_the_disk_before_its_acknowledgement_reaches_the_meter(tmp_path):
    simulated, host, on_disk = enron(events=15), Host(), []
    before_answering(
        simulated, lambda pdu: pdu == ACKNOWLEDGE and on_disk.append(len(raws(tmp_path, "events")))
    )
    async with shared(tmp_path, [simulated], host, device=HOSTS):
        assert len(await host.events()) == len(await host.events()) == 12
        await host.collect()
    assert on_disk == [12, 15]


@each_meter
@virtual
async def test_while_the_store_fails_no_acknowledgement_goes_on(tmp_path, profile, moves_on):
    async def full(progress):
        raise StoreError("the disk is full")

    simulated, host = enron(profile, moves_on, 3), Host()
    async with shared(tmp_path, [simulated], host, device=HOSTS) as rig:
        store = rig.gateway.state.store
        store.commit, commit = full, store.commit
        for _ in range(2):
            assert await host.events() == simulated.logged("events")
            assert not await host.acknowledge()
        assert simulated.get("events_waiting") == 3
        store.commit = commit
        assert await host.acknowledge()
    assert raws(tmp_path, "events") == simulated.logged("events")


@virtual
async def test_a_store_that_is_deleted_before_the_acknowledgement_gets_the_batch_again(tmp_path):
    simulated, host = enron(events=3), Host()
    async with shared(tmp_path, [simulated], host, device=HOSTS):
        assert len(await host.events()) == 3
        shutil.rmtree(tmp_path / "data")
        assert await host.acknowledge() or await host.acknowledge()
        assert raws(tmp_path, "events") == simulated.logged("events")


@pytest.mark.parametrize("restart", [False, True])
@virtual
async def test_an_acknowledgement_after_a_lost_reply_is_held_back(tmp_path, restart):
    simulated, host, faults = enron(events=2), Host(), Faults()

    async def acknowledge_and_collect():
        assert not await host.acknowledge()
        assert await host.collect() == simulated.logged("events")

    async with shared(tmp_path, [simulated], host, device=HOSTS, bus={"faults": faults}):
        assert len(await host.events()) == 2
        log(simulated, 3)
        faults.once("drop_reply", lambda pdu: pdu == read(32))
        assert await host.events() is None
        if not restart:
            await acknowledge_and_collect()
    if restart:
        async with shared(tmp_path, [simulated], host, device=HOSTS):
            await acknowledge_and_collect()
    assert raws(tmp_path, "events") == simulated.logged("events")


@virtual
async def test_a_batch_that_was_too_late_for_the_host_is_kept_for_its_next_read(tmp_path):
    simulated, host = enron("totalflow-enron", True, 14), Host(reply_within=0.8)
    faults = Faults(late_by=(0.8, 0.8))
    async with shared(tmp_path, [simulated], host, device=HOSTS, bus={"faults": faults}) as rig:
        await rig.settled()
        faults.once("late", lambda pdu: pdu == read(32))
        assert await host.events() is None
        assert not await host.acknowledge()
        assert await host.collect() == simulated.logged("events") == raws(tmp_path, "events")


@virtual
async def test_a_batch_that_a_meter_never_repeats_is_reported_as_a_gap(tmp_path):
    simulated, host, faults = enron("totalflow-enron", True, 14), Host(), Faults()
    async with shared(tmp_path, [simulated], host, device=HOSTS, bus={"faults": faults}):
        faults.once("drop_reply", lambda pdu: pdu == read(32))
        assert await host.events() is None
        assert await host.collect() == simulated.logged("events")[12:] == raws(tmp_path, "events")
    assert gaps(tmp_path) == [("events", "reply_lost", 12)]


@virtual
async def test_two_hosts_on_one_queue_are_a_problem(tmp_path):
    hosts = Host("a"), Host("b")
    async with shared(tmp_path, [enron(events=1)], *hosts, device=HOSTS) as rig:
        for host in hosts:
            await host.events()
        assert "acknowledge_events = true" in rig.problems()["device m1", "two hosts"].cure


@virtual
async def test_events_that_the_gateway_does_not_collect_just_pass(tmp_path):
    simulated, host = enron(events=14), Host()
    async with shared(tmp_path, [simulated], host):
        assert await host.collect() == simulated.logged("events")
    assert raws(tmp_path, "events") == []


# The gateway owns the queue


@virtual
async def test_each_host_has_its_own_queue_from_when_it_entered_the_site_file(tmp_path):
    simulated, first, second = enron(events=4), Host("a"), Host("b")
    await collect(tmp_path, simulated, ["events"], device={"acknowledge_events": True})
    log(simulated, 3)
    await collect(tmp_path, simulated, ["events"])  # Stored, and still waiting in the meter.
    async with shared(tmp_path, [simulated], first, device=GATEWAYS):
        await asyncio.sleep(5)
    log(simulated, 20)
    async with shared(tmp_path, [simulated], first, second, device=GATEWAYS) as rig:
        await asyncio.sleep(15)
        waiting = [state.events_waiting for state in rig.gateway.state.hosts.values()]
        assert waiting == [{"m1": 23}, {"m1": 20}]
        assert await first.collect() == simulated.logged("events")[4:]
        assert (await first.count(simulated), await second.count(simulated)) == (0, 20)
        assert await second.collect() == simulated.logged("events")[7:]
        assert waiting == [{"m1": 0}, {"m1": 0}]


@virtual
async def test_events_left_in_its_queue_when_the_host_takes_over_are_a_problem(tmp_path):
    simulated, host = enron(events=5), Host()
    async with shared(tmp_path, [simulated], host, device=GATEWAYS):
        await asyncio.sleep(5)
    async with shared(tmp_path, [simulated], host, device=HOSTS) as rig:
        assert "5 events of m1 were kept for it" in rig.problems()["host scada", "events left of m1"].text


@virtual
async def test_the_host_sees_its_own_count_wherever_the_meter_has_one(tmp_path):
    simulated, host = enron("totalflow-enron", events=20), Host()
    async with shared(tmp_path, [simulated], host, device=GATEWAYS):
        await until(lambda: simulated.get("events_waiting") == 0)
        await host.events()
        assert struct.unpack(">2x5H", await host.ask(1, read(3021, 5))) == (200, 20, 12, 0, 20)
        await host.acknowledge()
        assert struct.unpack(">2x5H", await host.ask(1, read(3021, 5))) == (200, 20, 12, 12, 8)
        floats = struct.unpack(">2x9f", await host.ask(1, read(7001, 9)))
        assert (floats[0], floats[8]) == (6000, 8)
        assert (await host.ask(1, b"\7"))[1] & 0x08
        await host.collect()
        assert not (await host.ask(1, b"\7"))[1] & 0x08


@virtual
async def test_an_acknowledgement_covers_only_what_the_host_was_sent(tmp_path):
    simulated, host = enron(events=14), Host(writes=True)
    async with shared(tmp_path, [simulated], host, device=GATEWAYS):
        await until(lambda: simulated.get("events_waiting") == 0)
        await asyncio.sleep(1)
        before = len(simulated.writes)
        assert await host.acknowledge()
        assert await host.events() == await host.events() == simulated.logged("events")[:12]
        assert await host.ask(1, "05 0020 0000") == bytes.fromhex("05 0020 0000")
        assert await host.ask(1, "0F 0020 0001 01 01") == b"\x8f\1"
        assert await host.ask(0, ACKNOWLEDGE) is None
        assert await host.count(simulated) == 14
        assert await host.acknowledge()
        assert await host.acknowledge()
        assert await host.count(simulated) == 2
        assert len(simulated.writes) == before


@virtual
async def test_a_host_that_never_collects_is_a_problem(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.field.sharing.served_events._COLLECTED_WITHIN", 60)
    host = Host()
    async with shared(tmp_path, [enron(events=1)], host, device=GATEWAYS) as rig:
        await asyncio.sleep(50)
        assert not rig.problems()
        await asyncio.sleep(20)
        assert "events of m1" in rig.problems()["host scada", "events of m1"].text
        assert len(await host.collect()) == 1
        assert not rig.problems()
