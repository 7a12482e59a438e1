"""A sound history gives no finding, and each planted fault gives exactly one."""

from dataclasses import replace

import pytest

from gateway.measurement.review import check_now
from gateway.simulator import Quirks
from gateway.store import open_writer
from gateway.store.records import Configuration, Gap, GapReason
from tests.support.months import NOW, WITH_RECORDS, History, chicago_meter

each_model = pytest.mark.parametrize("profile", WITH_RECORDS)
DAY = 86400


@pytest.mark.parametrize("profile", [*WITH_RECORDS, "totalflow-monthly", "totalflow-pge"])
def test_a_year_with_both_changes_of_the_clock_gives_none(tmp_path, profile):
    options = {"turbine": profile.endswith("monthly"), "quirks": Quirks(first_sequence=65000)}
    history = History(tmp_path, simulated=chicago_meter(profile, 366, **options))
    assert len(history.hourly) >= 366 * 24
    assert history.findings() == []


@each_model
@pytest.mark.parametrize("days_before", [0, 28])  # The second crosses the 25-hour day.
def test_changed_contract_hours_and_log_periods_give_none_at_any_moment(tmp_path, profile, days_before):
    simulated = chicago_meter(profile, 2, NOW - (days_before + 5) * DAY)
    settings = [("contract_hour", 23), ("log_period", 900), ("contract_hour", 2), ("log_period", 3600)]
    for name, value in settings:
        if name in simulated.profile.points:
            simulated.set(name, value)
        simulated.log_day()
        for _ in range(7):
            simulated.log_hour()
    simulated.log_day()
    history = History(tmp_path, simulated=simulated)
    logged_at = {}
    for own in (history.hourly, history.daily):
        ends = [record.time for record in own[own[0].stamp == "start" :]] + [NOW + 99 * DAY]
        logged_at |= zip((record.id for record in own), ends, strict=False)
    records = sorted(history.hourly + history.daily, key=lambda record: logged_at[record.id])
    with open_writer(tmp_path / "data") as writer:
        for at in range(0, len(records), 7):
            writer.add(records[at : at + 7])
            assert check_now(writer, history.device) == (0, 0), writer.findings("m1", 9)


@each_model
def test_a_shut_in_well_gives_none(tmp_path, profile):
    history = History(tmp_path, profile)
    still = {"volume": 0.0, "energy": 0.0, "flow_seconds": 0, "differential_pressure": 0.0}
    for archive in ("hourly", "daily"):
        for at in range(len(getattr(history, archive))):
            history.change(archive, at, **still, static_pressure=612.5, temperature=None)
    assert history.findings() == []


def _hour(**fields):
    return lambda history: history.change("hourly", 100, **fields)


def _day(**fields):
    return lambda history: history.change("daily", 4, **fields)


def _frozen(*names, hours=30):
    def plant(history):
        for at in range(100, 100 + hours):
            history.change("hourly", at, **dict.fromkeys(names, 55.5))

    return plant


def _drop(hours=slice(0), days=slice(0)):
    def plant(history):
        del history.hourly[hours], history.daily[days]

    return plant


def _meter_off_for_three_days(history):
    since, until, late = history.daily[2].time, history.daily[5].time, history.daily[0].stamp == "end"
    for records in (history.hourly, history.daily):
        records[:] = [record for record in records if not since <= record.time - late < until]


def _twice(archive, at, count):
    def plant(history):
        records = getattr(history, archive)
        again = records[at : at + count]
        records[at + count : at + count] = [replace(each, id=f"{each.id}-2") for each in again]

    return plant


def _impossible_all_the_way(history):
    history.change("hourly", 100, volume=None)
    before = sum(day.time <= history.hourly[100].time for day in history.daily)
    history.change("daily", before - (history.daily[0].stamp == "start"), volume=None)


FAULTS = {
    "a day's volume": ("daily_total", _day(volume=1234.5)),
    "a day's energy": ("daily_total", _day(energy=99.0)),
    "an hour's volume": ("daily_total", _hour(volume=20.0)),
    "an hour is missing": ("missing_period", _drop(hours=slice(100, 101))),
    "five hours are missing": ("missing_period", _drop(hours=slice(100, 105))),
    "a day is missing": ("missing_period", _drop(days=slice(4, 5))),
    "the meter was off": ("missing_period", _meter_off_for_three_days),
    "an hour twice": ("overlap", _twice("hourly", 100, 1)),
    "three hours twice": ("overlap", _twice("hourly", 100, 3)),
    "a day twice": ("overlap", _twice("daily", 4, 1)),
    "pressure": ("frozen", _frozen("static_pressure")),
    "differential, just long enough": ("frozen", _frozen("differential_pressure", hours=4)),
    "all three": ("frozen", _frozen("static_pressure", "differential_pressure", "temperature", hours=80)),
    "no flow time": ("flow_time", _hour(flow_seconds=0)),
    "no volume": ("flow_time", _hour(volume=0.0, energy=0.0)),
    "too much flow time": ("flow_time", _hour(flow_seconds=4000)),
    "twice the flow time": ("flow_time", _hour(flow_seconds=7200)),
    "a day's flow time": ("flow_time", _day(flow_seconds=90000)),
    "below a vacuum": ("impossible", _hour(static_pressure=-50.0)),
    "below absolute zero": ("impossible", _hour(temperature=-500.0)),
    "a negative volume": ("impossible", _hour(volume=-5.0)),
    "a huge energy": ("impossible", _hour(energy=3e38)),
    "no number, in the hour and its day": ("impossible", _impossible_all_the_way),
}


@each_model
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_gives_exactly_one(tmp_path, profile, fault):
    check, plant = FAULTS[fault]
    plant(history := History(tmp_path, profile))
    (finding,) = history.findings()
    assert finding.check == check
    assert {record.id for record in history.hourly + history.daily} >= set(finding.records) != set()


@each_model
@pytest.mark.parametrize(
    ("seconds", "checks"), [(200, []), (-200, []), (7200, ["missing_period"]), (-800, ["overlap"])]
)
def test_a_clock_that_is_set(tmp_path, profile, seconds, checks):
    simulated = chicago_meter(profile, 3, NOW + 1200)
    simulated.shift_clock(seconds)
    simulated.log_day()
    simulated.log_day()
    assert [finding.check for finding in History(tmp_path, simulated=simulated).findings()] == checks


@each_model
def test_what_lies_within_the_tolerances_gives_none(tmp_path, profile):
    history = History(tmp_path, profile)
    history.change("daily", 4, volume=history.daily[4].fields["volume"] * 1.0009)
    history.change("hourly", 20, flow_seconds=3660, differential_pressure=-3.0)
    _frozen("temperature", hours=3)(history)
    assert history.findings() == []


@pytest.mark.parametrize("profile", WITH_RECORDS[:2])
def test_a_missing_quarter_of_an_hour_is_found(tmp_path, profile):
    simulated = chicago_meter(profile, 1)
    simulated.set("log_period", 900)
    simulated.log_day()
    history = History(tmp_path, simulated=simulated)
    del history.hourly[-5]
    assert [finding.check for finding in history.findings()] == ["missing_period"]


def test_a_gap_or_a_flagged_record_explains_a_hole(tmp_path):
    history = History(tmp_path)
    edges = history.hourly[99].edge, history.hourly[105].edge
    history.hourly[50] = replace(history.hourly[50], time=None, flag="its date is impossible")
    del history.hourly[100:105]
    assert history.findings(Gap("m1", "hourly", "g", NOW, GapReason.OVERWRITTEN, "", *edges, 5)) == []


def test_a_meter_that_is_set_to_a_fixed_temperature_is_not_frozen(tmp_path):
    _frozen("temperature")(history := History(tmp_path))
    assert history.findings(Configuration("m1", "c", NOW, {"use_measured_temperature": False}, {}, [])) == []


def test_only_the_listed_checks_are_made(tmp_path):
    history = History(tmp_path, checks=["flow_time"])
    history.change("hourly", 10, flow_seconds=0, temperature=-999.0)
    assert [finding.check for finding in history.findings()] == ["flow_time"]


def test_a_long_freeze_is_sent_once_and_stands_when_earlier_records_are_pruned(tmp_path):
    history = History(tmp_path, days=30)
    _frozen("static_pressure", hours=500)(history)
    with open_writer(tmp_path / "data") as writer:
        made = 0
        for at in range(0, len(history.hourly), 20):
            writer.add(history.hourly[at : at + 20])
            made += sum(check_now(writer, history.device))
        writer.drop_older(history.hourly[90].time, delivered_only=False)
        writer.set_value("revised", 1)
        assert (made, check_now(writer, history.device), len(writer.findings("m1", 9))) == (1, (0, 0), 1)
