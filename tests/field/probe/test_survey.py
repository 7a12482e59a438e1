"""The probe against simulated meters, on virtual time. Each result goes through the real site file loader."""

import asyncio
import struct
import tomllib
from datetime import timedelta, timezone
from pathlib import Path
from unittest import mock
from zoneinfo import ZoneInfo

import pytest

from gateway.app import Gateway
from gateway.config.line import LineSettings
from gateway.config.load import build_site
from gateway.field.probe.plan import plan_sweeps
from gateway.field.probe.site_file import write_site
from gateway.field.probe.survey import Survey
from gateway.profiles.addressing import RP16_MODES
from gateway.simulator import Faults, Quirks, SimulatedLine
from gateway.wire.framing import Framing
from tests.support.rig import MemoryLink, in_memory, meter, until
from tests.support.virtual import START, run_virtual, virtual

TOTALFLOWS = ("totalflow-6400", "totalflow-monthly", "totalflow-pge")
SUMMER = START + 120 * 86400


class Probed:
    def __init__(self, report, seconds, line):
        self.report, self.seconds, self.line = report, seconds, line
        self.unsure = " | ".join(remark for each in report.meters for remark in each.unsure)
        if report.identified:
            self.text = write_site(report)
            self.document = tomllib.loads(self.text)
            self.site = build_site(self.document, Path("site.toml"))
            self.device = self.site.devices[0]
            self.overrides = self.document["device"][0].get("dialect", {})


async def probe(*meters, framing=Framing.RTU, at=(9600, "8N1"), addresses=range(1, 4), wait=0.2, **bus):
    """The meters hear only a master that has their speed and format."""
    line = SimulatedLine(meters, framing, **{"baud": at[0], "turnaround": 0.02, **bus})

    async def connect(settings, receiver):
        return MemoryLink(line if (settings.baud, settings.format) == at else SimulatedLine([]), receiver)

    survey, began = Survey(mock.Mock(), connect=connect), asyncio.get_running_loop().time()
    given = LineSettings(name="probe", port="memory", timeout=max(1, 2 * wait))
    await survey.run(plan_sweeps(given, addresses, wait))
    return Probed(survey.report, asyncio.get_running_loop().time() - began, line)


def altered(simulated, change):
    """Firmware that gives `change(request, usual reply)`."""
    usual = simulated.answer
    simulated.answer = lambda pdu: change(pdu, usual(pdu))
    return simulated


def zeros_for_refusals(width):
    def change(pdu, reply):
        address, quantity = struct.unpack(">HH", pdu[1:])
        size = quantity * (width if address > 4900 else 2)
        return bytes([3, size]) + bytes(size) if reply == b"\x83\x02" and address < 10000 else reply

    return change


@pytest.mark.parametrize("rp16", RP16_MODES)
@pytest.mark.parametrize("profile", TOTALFLOWS)
@virtual
async def test_each_totalflow_in_each_mode(profile, rp16):
    found = await probe(meter(profile, rp16=rp16, history=50))
    assert (found.device.profile.name, found.device.addressing.rp16) == (profile, rp16)
    assert (found.overrides, found.unsure) == ({}, "")


@pytest.mark.parametrize("rp16", [1, 2, 65, 66])
@virtual
async def test_a_meter_that_reads_across_pairs_does_not_pass_for_the_other_order(rp16):
    """One word off, in the other word order, every value has its right high word."""
    simulated = meter(rp16=rp16, history=50)
    usual, shift = simulated.answer, rp16 // 64

    def answer(pdu):
        address, quantity = struct.unpack(">HH", pdu[1:])
        if not 4900 < address < 8000 or pdu[0] != 3:
            return usual(pdu)
        words = b""
        for at in range(address, address + quantity):
            half = (at + shift + 1) % 2
            reply = usual(struct.pack(">BHH", 3, at - half, 2))
            words += reply[2 + 2 * half :][:2] if reply[0] == 3 else bytes(2)
        return bytes([3, len(words)]) + words

    simulated.answer = answer
    found = await probe(simulated)
    assert (found.device.addressing.rp16, found.overrides) == (rp16, {})


@pytest.mark.parametrize(
    ("framing", "at"),
    [(Framing.ASCII, (1200, "7E1")), (Framing.RTU, (19200, "8O1")), (Framing.ASCII, (9600, "8N1"))],
)
@virtual
async def test_the_line_settings_are_found_and_then_kept(framing, at):
    meters = meter("totalflow-enron", 2), meter("totalflow-monthly", 3, rp16=2)
    found = await probe(*meters, framing=framing, at=at)
    line = found.site.lines[0]
    assert (line.framing, line.baud, line.format) == (framing, *at)
    assert [(d.address, d.profile.name) for d in found.site.devices] == [
        (2, "totalflow-enron"),
        (3, "totalflow-monthly"),
    ]


@virtual
async def test_a_mixed_line_with_echo_is_only_read_and_then_runs(tmp_path):
    names = (*TOTALFLOWS, "totalflow-enron", "hawk-enron", "hawk-standard")
    moving = Quirks(events_move_on=True)
    meters = [
        meter(name, n, history=50, keep_requests=True, quirks=moving) for n, name in enumerate(names, 1)
    ]
    found = await probe(*meters, addresses=range(1, 9), faults=Faults(echo=1))
    assert tuple(device.profile.name for device in found.site.devices) == names
    assert found.site.lines[0].echo
    asked = {struct.unpack_from(">BH", pdu) for each in meters for pdu in each.requests}
    assert {function for function, _ in asked} == {3, 4}
    assert min(address for _, address in asked) > 90, "an event queue is at 32"

    for each in meters:
        each.set("static_pressure", 100.5 + each.address)
    devices = [{**device, "archives": []} for device in found.document["device"]]
    site = build_site({**found.document, "device": devices, "modbus": []}, tmp_path / "site.toml")
    async with Gateway(site, _connect=in_memory({"memory": found.line})) as gateway:
        states = gateway.state.devices.values()
        await until(lambda: all(state.polls for state in states), 120)
        pressures = [state.sample(state.device.profile.find("static_pressure")).value for state in states]
    assert pressures == [101.5, 102.5, 103.5, 104.5, 105.5, 106.5]


@virtual
async def test_a_hawk_with_both_tables_gets_the_one_with_logs():
    standard = meter("hawk-standard")
    hawk = altered(
        meter("hawk-enron", history=50), lambda pdu, reply: standard.answer(pdu) if pdu[0] == 4 else reply
    )
    assert (await probe(hawk)).device.profile.name == "hawk-enron"


@pytest.mark.parametrize("profile", [*TOTALFLOWS, "totalflow-enron", "hawk-enron", "hawk-standard"])
@virtual
async def test_a_meter_that_ignores_what_it_lacks(profile):
    quiet = altered(meter(profile, history=50), lambda pdu, reply: None if reply[0] & 0x80 else reply)
    found = await probe(quiet)
    assert (found.device.profile.name, found.overrides) == (profile, {})


@pytest.mark.parametrize(
    ("profile", "dialect"),
    [
        ("hawk-enron", {"address_offset": 0}),
        ("hawk-enron", {"word_order": "CDAB"}),
        ("hawk-standard", {"address_offset": 0}),
        ("hawk-standard", {"word_order": "ABCD"}),
        ("totalflow-enron", {"address_offset": -1}),
        ("totalflow-enron", {"hourly": {"base": 701}, "daily": {"base": 702}}),
        ("totalflow-enron", {"hourly": {"base": 701}, "daily": {"base": 700}}),
        ("totalflow-enron", {"hourly": {"time_format": "hhmmss"}, "daily": {"time_format": "hhmmss"}}),
        ("totalflow-enron", {"hourly": {"pointer": "next"}, "daily": {"pointer": "next"}}),
        ("totalflow-enron", {"hourly": {"first_index": 0}, "daily": {"first_index": 0}}),
        (
            "totalflow-enron",
            {log: {"order": "forward", "year_base": 1980} for log in ("hourly", "daily", "events")},
        ),
        ("hawk-enron", {log: {"year_base": 2000} for log in ("hourly", "daily", "events")}),
        ("hawk-enron", {"hourly": {"base": 701, "pointer": "next"}, "daily": {"base": 702}}),
        ("totalflow-6400", {"float_base": 7000}),
        ("totalflow-monthly", {"integer_base": 2001, "long_base": 4001, "hourly": {"base": 13001}}),
        ("totalflow-6400", {"boolean_base": 0}),
        ("totalflow-6400", {"hourly": {"base": 10001}, "daily": {"base": 11001}}),
        ("totalflow-6400", {log: {"order": "forward"} for log in ("hourly", "daily", "events")}),
    ],
    ids=str,
)
@virtual
async def test_a_broken_assumption_becomes_exactly_its_override(profile, dialect):
    assert (await probe(meter(profile, history=80, dialect=dialect))).overrides == dialect


@pytest.mark.parametrize(
    "dialect",
    [{"zero_bias": 1}, {log: {"rp16_pairs": True} for log in ("hourly", "daily", "events")}],
    ids=str,
)
@virtual
async def test_overrides_that_go_with_rp16(dialect):
    found = await probe(meter(rp16=65, history=80, dialect=dialect))
    assert (found.device.addressing.rp16, found.overrides) == (65, dialect)


@virtual
async def test_swapped_logs_are_found_when_the_meter_does_not_give_its_bases():
    swapped = {"hourly": {"base": 10001}, "daily": {"base": 11001}}
    simulated = meter(history=80, dialect=swapped)
    altered(simulated, lambda pdu, reply: b"\x83\x02" if pdu[1] == 0 else reply)
    assert (await probe(simulated)).overrides == swapped


@pytest.mark.parametrize("hours", [23, 24, 25, 30])
@pytest.mark.parametrize("hourly", [{}, {"pointer": "next"}, {"first_index": 0}], ids=str)
@virtual
async def test_a_full_ring_around_its_wrap(hourly, hours):
    simulated = meter("totalflow-enron", history=hours + 24, dialect={"hourly": {"depth": 24, **hourly}})
    assert (await probe(simulated)).overrides.get("hourly", {}) == hourly


@pytest.mark.parametrize("profile", ["totalflow-6400", "totalflow-enron", "hawk-enron"])
@pytest.mark.parametrize("quirks", [Quirks(), Quirks(filling=True, short_records=True, exception_127=True)])
@pytest.mark.parametrize("history", [0, 1, 12])
@virtual
async def test_short_and_empty_logs_call_for_no_override(profile, quirks, history):
    found = await probe(meter(profile, history=history, quirks=quirks, turbine=profile != "hawk-enron"))
    assert found.overrides == {}
    assert "daily" in found.unsure or (quirks.filling and history)


@virtual
async def test_firmware_that_refuses_some_registers():
    monthly = meter("totalflow-monthly", history=50)
    monthly.refused = {7199, 3131, 5021, 5023, 3011}
    found = await probe(monthly)
    assert found.device.profile.name == "totalflow-monthly"
    assert "registers 5021-5023 do not fit totalflow-monthly" in found.unsure


@virtual
async def test_firmware_that_answers_everything_is_a_doubt():
    found = await probe(altered(meter(history=50), zeros_for_refusals(4)))
    assert found.device.profile.name == "totalflow-6400"
    assert "It could be totalflow-monthly or totalflow-pge" in found.unsure


@pytest.mark.parametrize(
    "change",
    [
        lambda pdu, _: bytes([pdu[0] | 0x80, 2]),
        lambda pdu, _: bytes([pdu[0], 2 * pdu[4]]) + bytes(2 * pdu[4]),
    ],
)
@virtual
async def test_another_kind_of_device_is_left_out(change):
    found = await probe(altered(meter(address=1), change), meter(address=2))
    assert [device.address for device in found.site.devices] == [2]
    assert "UNSURE: it answers, but fits no built-in profile" in found.text


@virtual
async def test_a_flat_battery_and_a_wrong_clock_are_doubts():
    simulated = meter(rp16=2, history=50)
    simulated.set("battery_voltage", 0)
    simulated.shift_clock(-400 * 86400)
    found = await probe(simulated)
    assert found.device.addressing.rp16 == 2
    assert "battery_voltage (7001) reads 0" in found.unsure
    assert "which no zone explains" in found.unsure


@pytest.mark.parametrize(
    ("profile", "zone", "start", "suggested"),
    [
        ("totalflow-6400", ZoneInfo("America/Chicago"), START, "-06:00"),
        ("totalflow-6400", ZoneInfo("America/Chicago"), SUMMER, "-05:00"),
        ("totalflow-enron", timezone(timedelta(hours=-3.5)), START, "-03:30"),
        ("hawk-enron", ZoneInfo("America/Denver"), SUMMER, "America/Denver"),
        ("hawk-enron", timezone(timedelta(hours=-6)), SUMMER, "-06:00"),
        ("hawk-standard", ZoneInfo("America/Denver"), SUMMER, "-07:00"),
    ],
)
def test_the_zone(profile, zone, start, suggested, monkeypatch):
    async def scenario():
        return await probe(meter(profile, zone=zone, history=50))

    monkeypatch.setenv("TZ", "UTC")
    found = run_virtual(scenario(), start)
    assert (found.document["timezone"], found.overrides) == (suggested, {})


@virtual
async def test_text_from_a_meter_stays_in_its_comment():
    simulated = meter()
    simulated.set("location", '\n[web]\r\x7f\x1b[2J"')
    found = await probe(simulated)
    assert "web" not in found.document
    assert r"""'[web]\r\x7f\x1b[2J"'""" in found.text


@pytest.mark.parametrize("seed", range(6))
@virtual
async def test_a_bad_line_gives_the_same_result(seed):
    faults = Faults(
        seed=seed, late=0.02, drop_reply=0.03, double=0.03, flip=0.02, noise_before=0.05, timeout=0.3
    )
    found = await probe(meter("totalflow-monthly", rp16=66, history=50), faults=faults)
    assert (found.device.profile.name, found.device.addressing.rp16) == ("totalflow-monthly", 66)
    assert (found.overrides, found.unsure) == ({}, "")


@pytest.mark.parametrize("profile", ["totalflow-pge", "hawk-standard"])
@pytest.mark.parametrize("seed", range(4))
@virtual
async def test_replies_up_to_ten_timeouts_late_do_not_end_the_examination(profile, seed):
    found = await probe(meter(profile, history=50), faults=Faults(seed=seed, late=0.05, busy=0.03, timeout=1))
    assert (found.device.profile.name, found.overrides, found.unsure) == (profile, {}, "")


@virtual
async def test_a_bridge_that_answers_for_absent_meters():
    absent = altered(meter(address=1), lambda pdu, _: bytes([pdu[0] | 0x80, 11]))
    assert [each.address for each in (await probe(absent, meter(address=2))).report.meters] == [2]


@virtual
async def test_a_slow_meter_is_heard_late_and_gets_a_longer_timeout():
    found = await probe(meter(address=2, history=50), turnaround=0.7)
    assert (found.device.address, found.site.lines[0].timeout) == (2, 3)


@virtual
async def test_two_meters_at_one_address_are_pointed_out():
    found = await probe(meter(address=1), meter(address=3), meter(address=3))
    assert "only garbled bytes came from address 3" in found.text


@virtual
async def test_a_meter_that_falls_silent_keeps_what_was_learned():
    dying = altered(
        meter(history=50, keep_requests=True), lambda _, reply: reply if len(dying.requests) < 30 else None
    )
    found = await probe(dying)
    assert "it stopped answering" in found.unsure
    assert "UNSURE: it was not examined to the end" in found.text


@virtual
async def test_an_empty_line_takes_no_longer_than_forecast():
    found = await probe(addresses=range(1, 21))
    sweeps = plan_sweeps(LineSettings(name="probe", port="memory"), range(1, 21), 0.2)
    assert not found.report.meters
    assert found.seconds == pytest.approx(sum(sweep.seconds for sweep in sweeps), rel=0.01)
    assert found.seconds < 7 * 60


def test_a_terminal_server_has_only_its_framing_searched():
    sweeps = plan_sweeps(LineSettings(name="probe", port="socket://127.0.0.1:4001"), [1, 2], 0.2)
    tried = {(sweep.line.baud, sweep.line.format, sweep.line.framing) for sweep in sweeps}
    assert tried == {(9600, "8N1", "tcp"), (9600, "8N1", "rtu"), (9600, "8N1", "ascii")}
