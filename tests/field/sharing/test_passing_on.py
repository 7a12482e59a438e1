import asyncio

import pytest

from gateway.config.load import build_site
from gateway.simulator import Quirks
from gateway.wire.framing import Framing
from tests.support.archives import before_answering
from tests.support.hosts import Host, at_rest, framed, read, shared
from tests.support.rig import meter
from tests.support.virtual import virtual

QUIET = {"points": ["static_pressure"], "poll": 60}
READS = {
    "totalflow-6400": [
        read(7001, 30),
        read(3001, 9),
        read(1001, 20, 1),
        read(11001, 2),
        read(10001),
        read(7900),
    ],
    "totalflow-enron": [read(7001, 4), read(702, 150), read(702, 900), read(701, 2), b"\7", read(1, 1, 4)],
    "hawk-enron": [read(7000, 50), read(701, 126), read(701, 0x0400), read(3019, 8), read(7000, 51)],
    "hawk-standard": [read(99, 2, 4), read(99, 2, 3), read(0, 8, 2)],
}


def overheard(simulated):
    """Each request that the meter gets from now on, with its reply."""
    log, answer = [], simulated.answer
    simulated.answer = lambda pdu: log.append((pdu, answer(pdu))) or log[-1][1]
    return log


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
@pytest.mark.parametrize("profile", READS)
@pytest.mark.parametrize("listed", [True, False])
@virtual
async def test_requests_and_replies_pass_unchanged(tmp_path, profile, framing, listed):
    spoken = Framing.ASCII if profile == "totalflow-enron" else Framing.RTU
    simulated = meter(profile, 7, framing=spoken, history=160, quirks=Quirks(exception_127=spoken == "ascii"))
    host, log = Host(framing=framing), overheard(simulated)
    meters, also = ([simulated], []) if listed else ([meter(framing=spoken)], [simulated])
    async with shared(tmp_path, meters, host, also=also, device=QUIET) as rig:
        await at_rest(rig)
        for pdu in READS[profile] * 2:
            reply = await host.ask(7, pdu)
            assert (pdu, reply) == log[-1]
        counters = rig.gateway.state.hosts["scada"].counters
        assert counters.requests == counters.replies == 2 * len(READS[profile]) > counters.exceptions > 0
        assert not rig.problems()


@pytest.mark.parametrize("framing", [Framing.RTU, Framing.ASCII])
@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("03 02C0 0005", "03 2F" + "5A" * 47),  # An archive that the profile does not know.
        ("03 1B59 0002", "03 04 01020304"),  # Not the width that the profile gives.
        ("11", "11 03 2A FF 00"),
        ("11", "91 01"),
        ("2B 0E 01 00", "2B 0E 01 01 00 00 01 00 03 414242"),
        ("41 01", "41"),
        ("41 01", "C1 02"),
        ("08 0000 1234", "08 0000 1234"),
        ("06 1B9E 40200000", "06 1B9D 40200000"),  # Confirmed with another address.
    ],
)
@virtual
async def test_so_does_what_the_profile_does_not_foresee(tmp_path, framing, request_, reply):
    simulated, host = meter(framing=framing), Host(writes=True)
    asked, reply = bytes.fromhex(request_), bytes.fromhex(reply)
    async with shared(tmp_path, [simulated], host, device=QUIET) as rig:
        await at_rest(rig)
        before_answering(simulated, lambda pdu: pdu == asked and reply)
        assert [await host.ask(1, asked) for _ in range(3)] == [reply] * 3


@virtual
async def test_a_reply_of_unknown_length_is_not_cut_where_its_crc_ends_in_zero(tmp_path):
    reply = next(pdu for n in range(65536) if framed(1, pdu := b"\x11\2" + n.to_bytes(2))[-1] == 0)
    simulated, host = meter(), Host()
    before_answering(simulated, lambda pdu: pdu == b"\x11" and reply)
    async with shared(tmp_path, [simulated], host, device=QUIET) as rig:
        await at_rest(rig)
        send = rig.line.send
        rig.line.send = lambda data: [send(bytes([byte])) for byte in data]
        assert await host.ask(1, "11") == reply


@virtual
async def test_other_addresses_and_other_slaves_replies_get_silence(tmp_path):
    ours, stranger, host, other = meter(), meter(address=9), Host(also=[]), Host("backup")
    async with shared(tmp_path, [ours], host, other, also=[stranger], device=QUIET) as rig:
        await at_rest(rig)
        before = rig.line.requests
        assert await host.ask(9, read(7001)) is None
        host.send(framed(9, bytes.fromhex("03 08") + framed(1, read(7001))))
        host.send(framed(1, bytes.fromhex("03 04 42C80000")))
        assert await host.ask(0, read(7001)) is None
        assert (rig.line.requests, host.heard) == (before, [])
        assert rig.gateway.state.hosts["scada"].counters.ignored == 4
        assert await other.ask(9, read(7001))


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("silent", [True, False])
@virtual
async def test_equal_values_in_different_registers_all_come(tmp_path, listed, silent):
    """Each looks like the last reply doubled. `silent`: the meter ignores functions that it lacks."""
    simulated, host = meter(address=7), Host()
    for register in (7090, 7091, 7150):
        simulated.set(register, 0)
    answer = simulated.answer
    simulated.answer = lambda pdu: None if silent and pdu[0] != 3 else answer(pdu)
    meters, also = ([simulated], []) if listed else ([meter()], [simulated])
    async with shared(tmp_path, meters, host, also=also, device=QUIET) as rig:
        await at_rest(rig)
        replies = [await host.ask(7, read(register)) for register in (7090, 7150, 7150, 7091) * 5]
        assert replies == [bytes.fromhex("03 04 00000000")] * 20


@virtual
async def test_hosts_that_ask_together_each_get_their_own(tmp_path):
    simulated, hosts = meter(), [Host("a"), Host("b", framing="ascii"), Host("c")]
    for number in range(3):
        simulated.set(7090 + number, number)
    async with shared(tmp_path, [simulated], *hosts, device={"poll": 0}):
        for _ in range(20):
            replies = await asyncio.gather(*(host.ask(1, read(7090 + n)) for n, host in enumerate(hosts)))
            assert [reply[2:].hex() for reply in replies] == ["00000000", "3f800000", "40000000"]


@pytest.mark.parametrize("declared", [True, False])
@virtual
async def test_an_echo_of_a_confirmation_is_no_new_write(tmp_path, declared):
    simulated, host = meter(), Host(echoes=True, echo=declared, writes=True)
    async with shared(tmp_path, [simulated], host, device=QUIET) as rig:
        await at_rest(rig)
        if not declared:
            await host.ask(1, read(7001))
        for _ in range(2):
            assert await host.ask(1, "06 0BC1 0009") == bytes.fromhex("06 0BC1 0009")
        await asyncio.sleep(5)
        assert (len(simulated.writes), host.unasked) == (2, [])
        assert (("host scada", "echo") in rig.problems()) != declared


@virtual
async def test_the_trace_shows_both_wires(tmp_path):
    host, frames = Host(), []
    simulated = meter()
    simulated.set(7090, 100)
    async with shared(tmp_path, [simulated], host, device=QUIET, tracer=frames.append) as rig:
        await at_rest(rig)
        frames.clear()
        host.timeout = 0.1
        await host.ask(1, read(7090))
        await host.ask(9, b"\7")
    assert [str(frame)[13:].split("  ") for frame in frames] == [
        ["host scada < 01 03 1B B2 00 01 22 C9", "(address 1: read registers at 7090, quantity 1)"],
        ["bus > 01 03 1B B2 00 01 22 C9", "(address 1: read registers at 7090, quantity 1)"],
        ["bus < 01 03 04 42 C8 00 00 6F B5", "(address 1: 4 data bytes)"],
        ["host scada > 01 03 04 42 C8 00 00 6F B5", "(address 1: 4 data bytes)"],
        ["host scada < 09 07 46 22", "(address 9: not on this line, ignored)"],
    ]


@virtual
async def test_a_reload_adds_changes_and_removes_a_host(tmp_path):
    host = Host()
    async with shared(tmp_path, [meter()], host, device=QUIET) as rig:
        await at_rest(rig)
        tables, polled = rig.document["host"], rig.gateway.meters["m1"]

        async def answers_after(**changes):
            await rig.gateway.reload(build_site(rig.document | changes, tmp_path / "site.toml"))
            await asyncio.sleep(1)
            return await host.ask(1, read(7001)) is not None

        assert not await answers_after(host=[])
        assert rig.gateway.state.hosts == {}
        assert await answers_after(host=tables)
        assert rig.gateway.meters["m1"] is polled
        assert await answers_after(line=[rig.document["line"][0] | {"timeout": 2}])
        assert not await answers_after(device=[rig.document["device"][0] | {"address": 2}])
