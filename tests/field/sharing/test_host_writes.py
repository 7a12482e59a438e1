import asyncio

import pytest

from gateway.simulator import Faults
from gateway.store import StoreError
from tests.support.hosts import Host, journal, shared
from tests.support.rig import meter, until
from tests.support.virtual import virtual

HOUR = "06 0BC1 0007"
SLOWLY = {"slow_poll": 3600}


def told(folder, device="m1"):
    return [(write.who, write.point, write.new, write.outcome.value) for write in journal(folder, device)]


@pytest.mark.parametrize(
    "request_", [HOUR, "05 0401 FF00", "0F 0401 0001 01 01", "08 0004 0000", "41", "2B 0D 00"]
)
@virtual
async def test_without_writes_it_gets_exception_1_and_is_journalled(tmp_path, request_):
    simulated, host, pdu = meter(keep_requests=True), Host(), bytes.fromhex(request_)
    async with shared(tmp_path, [simulated], host, device={"writable": ["contract_hour"]}) as rig:
        await rig.settled()
        assert await host.ask(1, pdu) == bytes([pdu[0] + 0x80, 1])
        assert await host.ask(0, pdu) is None
        assert pdu not in simulated.requests
    assert [(write.who, write.outcome) for write in journal(tmp_path)] == [("scada", "denied")] * 2
    assert "writes = true" in journal(tmp_path)[0].detail


@pytest.mark.parametrize(
    ("rp16", "request_", "point", "value"),
    [
        (0, HOUR, "contract_hour", 7),
        (0, "06 1B95 40200000", "orifice_diameter", 2.5),
        (0, "10 1B95 0001 04 40200000", "orifice_diameter", 2.5),
        (66, "10 1BD0 0002 04 00004020", "orifice_diameter", 2.5),
    ],
)
@virtual
async def test_a_write_is_journalled_by_name_and_its_point_is_read_again(
    tmp_path, rp16, request_, point, value
):
    simulated, host, pdu = meter(rp16=rp16), Host(writes=True), bytes.fromhex(request_)
    async with shared(tmp_path, [simulated], host, device=SLOWLY) as rig:
        await rig.settled()
        old = rig.value(point)
        assert await host.ask(1, pdu) == (pdu[:5] if pdu[0] == 16 else pdu)
        assert rig.value(point) in (None, value)
        await until(lambda: rig.value(point) == value, 1)
        assert [write.pdu for write in simulated.writes] == [pdu]
    assert told(tmp_path) == [("scada", point, value, "confirmed")]
    assert journal(tmp_path)[0].old == old != value


@virtual
async def test_the_journal_says_what_came_of_each(tmp_path):
    simulated, other, host, faults = meter(), meter(address=9), Host(writes=True), Faults()
    async with shared(
        tmp_path, [simulated], host, also=[other], device=SLOWLY, bus={"faults": faults}
    ) as rig:
        await rig.settled()
        assert await host.ask(1, "06 0F00 0102") == b"\x86\2"
        faults.once("drop_reply", lambda pdu: pdu[0] == 6)
        assert await host.ask(1, HOUR) is None
        await until(lambda: rig.value("contract_hour") == 7)
        assert await host.ask(9, HOUR) == bytes.fromhex(HOUR)
        assert len(simulated.writes) == 2  # Nothing was repeated.
    assert told(tmp_path) == [
        ("scada", "function 6 at 3840", "0102", "refused"),
        ("scada", "contract_hour", 7, "unanswered"),
    ]
    assert told(tmp_path, "bus-address-9") == [("scada", "function 6 at 3009", "0007", "confirmed")]


@virtual
async def test_after_an_unknown_function_the_settings_are_read_again(tmp_path):
    simulated, host = meter(), Host(writes=True)
    answer = simulated.answer
    simulated.answer = lambda pdu: simulated.change("contract_hour", 4) or pdu if pdu == b"A" else answer(pdu)
    async with shared(tmp_path, [simulated], host, device=SLOWLY) as rig:
        await rig.settled()
        assert await host.ask(1, b"A") == b"A"
        await until(lambda: rig.value("contract_hour") == 4, 10)


@virtual
async def test_a_secret_stays_out_of_the_journal(tmp_path):
    simulated, host = meter(), Host(writes=True)
    (secret, *_) = (point for point in simulated.profile.points.values() if point.format == "secret")
    async with shared(tmp_path, [simulated], host):
        for data in ("00BC614E", "614E"):
            assert await host.ask(1, f"06 {secret.register:04X} {data}")
    assert [write.new for write in journal(tmp_path)] == [None, None]


@virtual
async def test_a_write_that_cannot_be_journalled_is_not_sent(tmp_path, monkeypatch):
    async def full(self, write):
        raise StoreError("the disk is full")

    monkeypatch.setattr("gateway.store.Store.journal", full)
    simulated, host = meter(), Host(writes=True)
    async with shared(tmp_path, [simulated], host):
        assert await host.ask(1, HOUR) == b"\x86\4"
        assert not simulated.writes


@virtual
async def test_a_hosts_broadcasts_wake_a_meter_that_only_it_polls(tmp_path):
    ours, sleeper, host = meter(), meter(address=9), Host(writes=True, timeout=0.03)
    sleeper.set("radio_group", 5)
    sleeper.set("duty_cycle", 4)
    async with shared(tmp_path, [ours], host, also=[sleeper]) as rig:
        await rig.settled()
        for _ in range(150):
            assert await host.ask(0, "06 0BFF 0005") is None
        host.timeout = 3
        assert (await host.ask(9, "03 1B59 0001"))[:2] == b"\3\4"
        await asyncio.sleep(20)
        assert rig.value("static_pressure") is not None
        assert not rig.problems()
    assert set(told(tmp_path)) >= {("scada", "radio_group_select", 5, "unanswered")}
