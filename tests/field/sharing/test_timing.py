"""Late replies, deadlines, and the host's share of the line."""

import asyncio
import random
import struct

import pytest

from gateway.simulator import Faults
from tests.support.archives import ARCHIVES, before_answering, raws
from tests.support.hosts import Host, at_rest, read, shared
from tests.support.rig import meter, until
from tests.support.virtual import virtual

QUIET = {"points": [7090], "poll": 60}


def numbered(address=1):
    """Registers 7090 to 7092 hold their own numbers."""
    simulated = meter(address=address)
    for register in (7090, 7091, 7092):
        simulated.set(register, register)
    return simulated


def holding(number):
    return struct.pack(">BBf", 3, 4, number)


@pytest.mark.parametrize("listed", [True, False])
@virtual
async def test_a_late_reply_never_reaches_the_hosts_next_request(tmp_path, listed):
    simulated, host, faults = numbered(7), Host(timeout=2.1), Faults(late_by=(2.5, 2.5))
    meters, also = ([simulated], []) if listed else ([meter()], [simulated])
    async with shared(tmp_path, meters, host, also=also, device=QUIET, bus={"faults": faults}) as rig:
        await at_rest(rig)
        faults.once("late")
        assert await host.ask(7, read(7091)) is None
        assert [await host.ask(7, read(n)) for n in (7092, 7091)] == [holding(7092), holding(7091)]
        assert host.unasked == []


@virtual
async def test_a_late_reply_of_unknown_length_never_reaches_a_poll(tmp_path):
    simulated, host, faults = meter(), Host(), Faults(late_by=(1.6, 1.6))
    before_answering(
        simulated, lambda pdu: pdu == read(704, 1) and b"\3\x0c" + struct.pack(">3f", -1, -1, -1)
    )
    device = {"points": [7003, 7004, 7005], "poll": 0.2}
    async with shared(tmp_path, [simulated], host, device=device, bus={"faults": faults}) as rig:
        await at_rest(rig)
        seen = []
        rig.gateway.state.subscribe(lambda *_: seen.append(rig.value(7003)))
        faults.once("late", lambda pdu: pdu == read(704, 1))
        assert await host.ask(1, read(704, 1)) is None
        await asyncio.sleep(2)
        assert len(seen) > 10
        assert -1 not in seen


@virtual
async def test_a_polls_late_reply_never_reaches_the_host(tmp_path):
    host, faults = Host(), Faults(late_by=(1.3, 1.3))
    device = {"points": [7090], "poll": 10}
    async with shared(tmp_path, [numbered()], host, device=device, bus={"faults": faults}) as rig:
        await at_rest(rig)
        faults.once("late", lambda pdu: pdu == read(7090))
        await until(lambda: faults.counts["late"])
        assert await host.ask(1, read(7091)) == holding(7091)


@virtual
async def test_a_reply_past_reply_within_is_dropped_and_a_problem_says_so(tmp_path):
    host = Host(reply_within=0.5)
    async with shared(tmp_path, [numbered()], host, device=QUIET) as rig:
        await at_rest(rig)
        rig.line.turnaround = 0.6
        assert [await host.ask(1, read(7091)) for _ in range(3)] == [None] * 3
        assert "raise reply_within" in rig.problems()["host scada", "late"].cure
        rig.line.turnaround = 0.4
        assert [await host.ask(1, read(7091)) for _ in range(20)] == [holding(7091)] * 20
        assert (host.unasked, rig.problems()) == ([], {})


@virtual
async def test_a_request_that_waited_past_reply_within_is_not_sent(tmp_path):
    simulated, host, faults = numbered(), Host(reply_within=0.5, writes=True), Faults()
    async with shared(tmp_path, [simulated], host, device=QUIET, bus={"faults": faults}) as rig:
        await at_rest(rig)
        faults.once("drop_reply")
        await until(lambda: faults.counts["drop_reply"], 70)
        assert await host.ask(1, "06 0BC1 0009") is None
        assert not simulated.writes


@pytest.mark.parametrize("next_address", [1, 9])
@virtual
async def test_a_host_that_has_asked_again_does_not_get_the_earlier_reply(tmp_path, next_address):
    host = Host(timeout=0.3)
    async with shared(tmp_path, [numbered()], host, device=QUIET) as rig:
        await at_rest(rig)
        rig.line.turnaround = 0.5
        assert await host.ask(1, read(7091)) is None
        host.timeout = 3
        assert await host.ask(next_address, read(7092)) == (holding(7092) if next_address == 1 else None)
        assert host.unasked == []


@virtual
async def test_on_a_saturated_line_a_host_waits_for_one_transaction(tmp_path):
    meters, host, chance = (
        [meter(address=n, history=200, keep_requests=True) for n in (1, 2, 3)],
        Host(),
        random.Random(1),
    )
    async with shared(tmp_path, meters, host, device={"poll": 0, "archives": ARCHIVES}) as rig:
        await rig.settled(300)
        for _ in range(40):
            await asyncio.sleep(chance.uniform(0.1, 1))
            before = rig.line.requests
            assert await host.ask(2, read(7003, 7))
            assert rig.line.requests - before <= 3  # One not yet on the wire, its own, and the next.
            assert read(7003, 7) in list(meters[1].requests)[-2:]


@pytest.mark.parametrize("target", ["long reads", "a dead meter"])
@pytest.mark.parametrize("hosts", [1, 3])
@virtual
async def test_hosts_that_never_pause_leave_the_gateway_its_share(tmp_path, target, hosts):
    meters = [meter(address=n, history=100) for n in (1, 2)]
    pollers = [Host(f"h{n}", also=[9], timeout=1.1) for n in range(hosts)]
    replies = []

    async def flat_out(host):
        while True:
            replies.append(await host.ask(1 if target == "long reads" else 9, read(7001, 60)))

    async with shared(tmp_path, meters, *pollers, device={"archives": ARCHIVES}) as rig:
        polling = asyncio.gather(*map(flat_out, pollers))
        await asyncio.sleep(30)
        for _ in range(120):
            await asyncio.sleep(1)
            assert None not in (rig.value("static_pressure"), rig.value("static_pressure", "m2"))
        polling.cancel()
        await asyncio.gather(polling, return_exceptions=True)
        assert not [
            problem for (subject, _), problem in rig.problems().items() if subject.startswith("device")
        ]
        if target == "a dead meter":
            assert any(subject == "host h0" for subject, _ in rig.problems())
        else:
            assert sum(map(bool, replies)) > 100
    assert raws(tmp_path, "hourly", "m2") == meters[1].logged("hourly")


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
@virtual
async def test_garbage_reaches_no_meter_and_is_a_problem_until_a_frame_comes(tmp_path, framing):
    host, chance = Host(framing=framing, writes=True), random.Random(2)
    async with shared(tmp_path, [numbered()], host, device=QUIET) as rig:
        await at_rest(rig)
        before = rig.line.requests
        for _ in range(300):
            host.send(chance.randbytes(chance.choice([1, 8, 200, 5000])))
            await asyncio.sleep(chance.choice([0, 0.01, 0.1]))
        assert (rig.line.requests, host.heard) == (before, [])
        assert "baud" in rig.problems()["host scada", "noise"].cure
        assert await host.ask(1, read(7091)) == holding(7091)
        assert not rig.problems()
