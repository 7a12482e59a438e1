"""One scenario over each fault: no wrong value shown as good, and recovery with no restart."""

import asyncio

import pytest

from gateway.field.line.arbiter import Priority
from gateway.field.line.strays import Strays
from gateway.simulator import FAULT_KINDS, Faults
from gateway.state.life import Status
from gateway.wire import requests
from gateway.wire.errors import NoAnswer
from gateway.wire.framing import SERIAL_FRAMINGS
from tests.support.faulted import POINTS, Watch, faulted_run, tagged_meter
from tests.support.rig import meter, running, until
from tests.support.virtual import virtual

FEW = {"points": ["7003-7004"], "poll": 1}


async def recovered(rig, seconds=90):
    states = rig.gateway.state.devices.values()
    before = [state.polls for state in states]
    await until(
        lambda: all(state.polls > polls + 1 for state, polls in zip(states, before, strict=True)), seconds
    )


async def scenario(folder, kind, framing, link, timeout, injected):
    faults = Faults(seed=1, timeout=timeout, babble_seconds=5 * timeout)
    line = {"timeout": timeout, "baud": 9600 if link == "memory" else 115200}
    device = {"points": POINTS, "poll": 2 * timeout}
    meters = [tagged_meter(address, framing=framing) for address in (1, 2)]
    folder.mkdir(exist_ok=True)
    async with running(folder, *meters, link=link, line=line, device=device, bus={"faults": faults}) as rig:
        rig.gateway.state.subscribe(watch := Watch())
        await recovered(rig)
        setattr(faults, kind, 0.15)
        await until(lambda: faults.counts.total() >= injected, 3600 if link == "memory" else 120)
        faults.clear()
        await recovered(rig)
        assert watch.checked > 50
        assert watch.wrong == []
        assert watch.oldest <= 15 or link != "memory"


@pytest.mark.parametrize("framing", SERIAL_FRAMINGS)
@pytest.mark.parametrize("kind", FAULT_KINDS)
@virtual
async def test_on_virtual_time(tmp_path, kind, framing):
    await scenario(tmp_path, kind, framing, "memory", 1.0, 30)


@pytest.mark.parametrize("framing", SERIAL_FRAMINGS)
@virtual
async def test_every_fault_at_once_while_the_meters_keep_logging(tmp_path, framing):
    tally, wrong = await faulted_run(tmp_path, 1, framing, 0.05, 2000)
    assert wrong == []
    assert tally["values"] > 1000
    assert tally["records"] > 100


@pytest.mark.parametrize("framing", SERIAL_FRAMINGS)
@pytest.mark.parametrize("link", ["pty", "tcp"])
async def test_on_real_ports(tmp_path, link, framing):
    """Each fault has a line of its own, and all run at once."""
    async with asyncio.TaskGroup() as group:
        for kind in FAULT_KINDS:
            group.create_task(scenario(tmp_path / kind, kind, framing, link, 0.1, 4), name=kind)


@virtual
async def test_the_scenario_catches_a_master_with_no_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(Strays, "wary", False)
    monkeypatch.setattr("gateway.field.line.master.is_rival", lambda *_: False)
    faults = Faults(seed=1, late=0.1, late_by=(1, 3))
    options = {"line": {"max_reply_delay": 0.001}, "device": {"points": POINTS}, "bus": {"faults": faults}}
    async with running(tmp_path, tagged_meter(1), **options) as rig:
        rig.gateway.state.subscribe(watch := Watch())
        await until(lambda: watch.wrong, 3600)


@pytest.mark.parametrize(
    ("kind", "counted"),
    [
        ("drop_reply", {"silences": 1}),
        ("flip", {"bad_checksums": 1}),
        ("cut", {"bad_checksums": 1}),
        ("busy", {"exceptions": 1}),
        ("double", {"late_replies": 1}),
        ("late", {"silences": 1, "late_replies": 1}),
        ("foreign", {}),
    ],
)
@virtual
async def test_counters_tell_faults_apart(tmp_path, kind, counted):
    faults = Faults(late_by=(1.5, 1.5))
    async with running(tmp_path, meter(), device={**FEW, "poll": 5}, bus={"faults": faults}) as rig:
        await asyncio.sleep(3)
        faults.once(kind)
        await asyncio.sleep(20)
        counters = rig.state().traffic.counters
    names = ("silences", "bad_checksums", "exceptions", "late_replies", "wrong_lengths")
    assert {name: count for name in names if (count := getattr(counters, name))} == counted


@pytest.mark.parametrize("declared", [False, True])
@virtual
async def test_an_echo_never_confirms_a_write(tmp_path, declared):
    faults, write = Faults(echo=1), requests.write_bit(1001, True)
    async with running(tmp_path, meter(), device=FEW, line={"echo": declared}, bus={"faults": faults}) as rig:
        await rig.settled()
        assert (("line bus", "echo") in rig.problems()) is not declared
        await rig.gateway.meters["m1"].ask(write, Priority.WRITE, once=True)
        faults.once("drop_request", lambda pdu: pdu == write.pdu)
        with pytest.raises(NoAnswer):
            await rig.gateway.meters["m1"].ask(write, Priority.WRITE, once=True)


@virtual
async def test_an_echo_that_comes_only_once_is_too_early_to_confirm_a_write(tmp_path):
    faults, write = Faults(), requests.write_bit(1001, True)
    async with running(tmp_path, meter(), device=FEW, bus={"faults": faults}) as rig:
        await asyncio.sleep(20)
        for kind in ("echo", "drop_request"):
            faults.once(kind, lambda pdu: pdu == write.pdu)
        with pytest.raises(NoAnswer):
            await rig.gateway.meters["m1"].ask(write, Priority.WRITE, once=True)


@virtual
async def test_an_echo_that_would_pass_for_a_reply_is_not_taken_for_one(tmp_path):
    """A read of 24 bits from 1001 is, to the byte, a sound reply to itself."""
    simulated = meter()
    async with running(
        tmp_path, simulated, device={"points": ["1001-1024"]}, bus={"faults": Faults(echo=1)}
    ) as rig:
        await rig.settled()
        assert [rig.value(n) for n in range(1001, 1025)] == [
            bool(simulated.get(n)) for n in range(1001, 1025)
        ]


@virtual
async def test_a_status_byte_that_makes_its_reply_look_like_an_echo_is_still_read(tmp_path):
    simulated = meter("totalflow-enron")
    simulated.set("system_status", 0x41)
    async with running(tmp_path, simulated) as rig:
        await rig.settled()
        assert rig.registers(60011) == b"\0\x41"


@virtual
async def test_a_reply_may_trickle_in_for_longer_than_the_timeout(tmp_path):
    async with running(tmp_path, meter(), line={"timeout": 0.3}, bus={"baud": 1200}) as rig:
        await rig.settled()
        await asyncio.sleep(62 - asyncio.get_running_loop().time())  # Between two polls.
        assert rig.state().traffic.counters.requests == rig.state().traffic.counters.replies


@virtual
async def test_endless_babble_is_logged_once_and_shows_nothing_as_good(tmp_path, caplog):
    faults = Faults()
    async with running(tmp_path, meter(), device=FEW, bus={"faults": faults}) as rig:
        await rig.settled()
        faults.babble = 1
        await asyncio.sleep(120)
        assert rig.value(7003) is None
        assert ["checksum" in record.message for record in caplog.records] == [True]
        faults.clear()
        await recovered(rig)


@pytest.mark.parametrize("framing", SERIAL_FRAMINGS)
@pytest.mark.parametrize("link", ["pty", "tcp"])
async def test_a_port_that_is_unplugged_is_reported_once_and_used_when_it_is_back(
    tmp_path, caplog, link, framing
):
    device = {**FEW, "poll": 0.1, "stale_after": 1}
    async with running(tmp_path, meter(framing=framing), link=link, device=device) as rig:
        await recovered(rig)
        await rig.server.unplug()
        await until(lambda: rig.state().status is Status.OFFLINE and ("line bus", "port") in rig.problems())
        assert rig.server.port in rig.state().reason
        await rig.server.plug()
        await recovered(rig)
        assert ("line bus", "port") not in rig.problems()
    assert sum("cannot open" in record.message for record in caplog.records) == 1


@pytest.mark.parametrize("framing", SERIAL_FRAMINGS)
async def test_a_terminal_server_that_goes_half_open_is_connected_to_anew(tmp_path, framing):
    meters = [meter(address=address, framing=framing) for address in (1, 2)]
    async with running(
        tmp_path, *meters, link="tcp", line={"timeout": 0.2}, device={**FEW, "poll": 0.1}
    ) as rig:
        await recovered(rig)
        rig.server.go_half_open()
        await until(lambda: rig.server.connections > 1)
        await recovered(rig)
