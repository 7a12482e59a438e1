"""Checks in a running gateway: findings are made once, delivered, and retracted."""

import asyncio
import json
import re
import time
from zoneinfo import ZoneInfo

import pytest

from gateway.cli.demo.pad import simulated_line
from gateway.store import open_reader
from tests.support.archives import POLL, collect, collecting, command
from tests.support.months import NOW, WITH_RECORDS, History
from tests.support.rig import meter
from tests.support.virtual import run_virtual, virtual


def sent(folder):
    """The findings in the outbox, by ticket."""
    with open_reader(folder / "data") as reader:
        return {m.ticket: json.loads(m.payload) for m in reader.outbox(0, 10_000) if m.topic == "checks"}


@pytest.mark.parametrize("profile", WITH_RECORDS)
@virtual
async def test_a_finding_comes_with_its_record_once_and_is_no_problem(tmp_path, profile):
    simulated = meter(profile, history=60)
    async with collecting(tmp_path, simulated, ["hourly", "daily"]):
        await asyncio.sleep(POLL)
        assert sent(tmp_path) == {}
        simulated.shift_clock(3 * 3600)
        simulated.log_hour()
        simulated.log_hour()
        await asyncio.sleep(2 * POLL)
    (finding,) = (first := sent(tmp_path)).values()
    assert list(finding) == ["id", "time", "check", "records", "detail"]
    assert finding["check"] == "missing_period"
    assert re.match(r"no hourly record covers the [23] h .*from 2024-03-05 1[45]:0", finding["detail"])

    simulated.log_day()
    problems = await collect(tmp_path, simulated, ["hourly", "daily"])
    assert sent(tmp_path) == first
    assert not any("record covers" in problem.text for problem in problems.values())


def _with_the_wrong_zone(folder, **device):
    """Autumn's repeated hour is covered twice, for a site file that knows nothing of daylight saving."""
    simulated = meter(zone=ZoneInfo("America/Chicago"), history=48)
    keys = {"timezone": "-06:00", **device}
    run_virtual(collect(folder, simulated, ["hourly", "daily"], device=keys), NOW - 29 * 86400)
    return simulated


@pytest.fixture
def in_november(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOW - 29 * 86400)


@pytest.mark.usefixtures("in_november")
def test_redecode_retracts_what_no_longer_holds(tmp_path):
    simulated = _with_the_wrong_zone(tmp_path)
    (finding,) = sent(tmp_path).values()
    assert finding["check"] == "overlap"
    assert finding["id"] in command(tmp_path, simulated, "export", "--archive", "checks").stdout

    result = command(tmp_path, simulated, "redecode", "--yes", timezone="America/Chicago")
    assert "0 findings made, 1 retracted" in result.stdout
    assert list(sent(tmp_path).values()) == [finding | {"retracted": True}]
    assert finding["id"] not in command(tmp_path, simulated, "export", "--archive", "checks").stdout
    assert finding["id"] in command(tmp_path, simulated, "export", "--archive", "checks", "--replaced").stdout


@pytest.mark.usefixtures("in_november")
def test_records_that_were_stored_with_the_checks_off_are_checked_once_they_are_on(tmp_path):
    simulated = _with_the_wrong_zone(tmp_path, checks=False)
    assert sent(tmp_path) == {}
    run_virtual(collect(tmp_path, simulated, ["hourly"], device={"timezone": "-06:00"}), time.time() + 300)
    assert [finding["check"] for finding in sent(tmp_path).values()] == ["overlap"]


@pytest.mark.parametrize("hours", [0, 10, 11, 12])  # Some put the setting of the clock across a day's end.
def test_the_demo_has_one_finding(tmp_path, monkeypatch, hours):
    monkeypatch.setattr(time, "time", lambda: NOW + hours * 3600)
    history = History(tmp_path, simulated=simulated_line().meters[0])
    assert abs(history.meter.time - time.time()) < 2
    assert [finding.check for finding in history.findings()] == ["missing_period"]
