"""The month's package, as the command writes it."""

import csv
import io
import json
import re
import subprocess
import zipfile
from dataclasses import replace
from datetime import date, datetime

import pytest
from click.testing import CliRunner

from gateway.cli.report import report
from gateway.inputs.errors import InputError
from gateway.store.records import Configuration, Gap, GapReason, Write
from tests.support.months import NOW, WITH_RECORDS, ZONE, History, chicago_meter
from tests.support.programs import need, to_toml
from tests.support.rig import meter, site_document

each_model = pytest.mark.parametrize("profile", WITH_RECORDS)
IN_NOVEMBER = NOW - 15 * 86400


class Package:
    def __init__(self, history, *others, month="2024-11"):
        history.store(*others)
        self.path = history.folder / "month.zip"
        self.result = run(history.folder, history.meter, "--month", month, "-o", self.path)
        with zipfile.ZipFile(self.path) as package:
            self.files = {name: package.read(name).decode("utf-8-sig") for name in package.namelist()}
        self.page = self.files["statement.html"]
        self.head = re.search(r"<header>.*</header>", self.page, re.S)[0]

    def rows(self, topic):
        return list(csv.DictReader(io.StringIO(self.files[f"{topic}.csv"])))


def run(folder, simulated, *arguments):
    (folder / "site.toml").write_text(to_toml(site_document([simulated], "none", timezone=ZONE)))
    return CliRunner().invoke(
        report, list(map(str, [folder / "site.toml", *arguments])), catch_exceptions=False
    )


def november(history):
    return [day for day in history.daily if day.gas_day.month == 11]


@each_model
def test_a_whole_month(tmp_path, profile):
    need("sha256sum")
    history = History(tmp_path, profile, 36)
    package = Package(history)
    tables = ["hourly", "daily", "events", "configuration", "checks", "gaps", "writes"]
    assert list(package.files) == [
        "statement.html",
        *(f"{t}.csv" for t in tables),
        "records.jsonl",
        "SHA256SUMS",
    ]
    zipfile.ZipFile(package.path).extractall(tmp_path / "out")
    checked = subprocess.run(["sha256sum", "-c", "SHA256SUMS"], cwd=tmp_path / "out", capture_output=True)
    assert (checked.returncode, checked.stdout.count(b": OK")) == (0, 9)

    assert "Complete" in package.head
    assert "Incomplete" not in package.page
    assert f"{sum(day.fields['volume'] for day in november(history)):.3f} <small>MCF" in package.page
    assert not re.search(r"<script|<link|src=|href=|url\(", package.page)
    days, hours = package.rows("daily"), package.rows("hourly")
    assert [row["gas_day"] for row in days] == [str(date(2024, 11, n)) for n in range(1, 31)]
    assert list(hours[0])[:4] == ["gas_day", "local_time", "volume", "volume_unit"]
    assert len(hours) == 30 * 24 + (profile != "hawk-enron"), "a Hawk's days are in standard time"
    assert sum(float(row["volume"]) for row in hours) == pytest.approx(sum(float(r["volume"]) for r in days))
    raws = {bytes.fromhex(json.loads(line)["raw"]) for line in package.files["records.jsonl"].splitlines()}
    assert len(raws) == len(hours) + len(days) + len(package.rows("events"))
    assert raws <= {raw for name in tables[:3] for raw in history.meter.logged(name)}


@each_model
def test_the_month_runs_from_the_contract_hour_even_when_its_first_and_last_days_are_missing(
    tmp_path, profile
):
    simulated = chicago_meter(profile, 0, NOW - 37 * 86400)
    simulated.set("contract_hour", 6)
    for _ in range(37):
        simulated.log_day()
    history = History(tmp_path, simulated=simulated)
    history.daily = [day for day in history.daily if day.gas_day.day not in (1, 30)]
    package = Package(history)
    assert f"from 2024-11-01 0{6 + (profile == 'hawk-enron')}:00 to 2024-12-01 06:00" in package.head
    assert re.findall("<li>(.*)</li>", package.head) == ["No daily record for 2024-11-01, 2024-11-30."]


@each_model
@pytest.mark.parametrize(
    ("archive", "at", "change", "why"),
    [
        ("hourly", 400, None, "Hourly records are missing for 1 h"),
        ("daily", 20, None, "No daily record for 2024-11-1"),
        ("hourly", 400, {"flag": "doubtful"}, "These hourly records are flagged"),
        ("daily", 20, {"flag": "doubtful"}, "These daily records are flagged"),
        ("hourly", 400, {"flag": "doubtful", "time": None}, "Flagged hourly records with a doubtful time"),
        ("daily", 20, {"closed": False}, "These daily records are still open"),
    ],
)
def test_its_head_says_why_it_is_incomplete(tmp_path, profile, archive, at, change, why):
    history = History(tmp_path, profile, 36)
    records = getattr(history, archive)
    records[at : at + 1] = [replace(records[at], **change)] if change else []
    package = Package(history)
    assert "Incomplete" in package.head
    assert why in package.head
    assert why in package.result.stderr
    counted = sum(day.fields["volume"] for day in november(history) if day.closed and not day.flag)
    assert f"volume {counted:.3f} MCF" in package.result.stdout
    assert sum(bool(row["flag"]) for row in package.rows(archive)) == ("flag" in (change or ()))


def test_a_month_under_way_is_open_and_one_without_records_is_missing(tmp_path, monkeypatch):
    history = History(tmp_path, days=36)
    monkeypatch.setattr("time.time", lambda: NOW)
    reasons = re.findall("<li>(.*)</li>", Package(history, month="2024-12").head)
    assert reasons == ["The month is still open: it ends at 2025-01-01 09:00."]
    assert "No daily record for 2023-02-01 to 2023-02-28" in Package(history, month="2023-02").head


def test_a_box_whose_clock_is_behind_still_sees_what_is_missing(tmp_path, monkeypatch):
    history = History(tmp_path, days=36)
    del history.hourly[400], history.daily[25]
    monkeypatch.setattr("time.time", lambda: 100.0)
    head = Package(history).head
    assert "Hourly records are missing for 1 h" in head
    assert "No daily record for 2024-11-2" in head


def test_units_that_change_are_never_added_up(tmp_path):
    history = History(tmp_path, "hawk-enron", 36)
    history.daily[20:] = [replace(day, units={**day.units, "volume": "e3m3"}) for day in history.daily[20:]]
    package = Package(history)
    for unit in ("MCF", "e3m3"):
        total = sum(day.fields["volume"] for day in november(history) if day.units["volume"] == unit)
        assert f"{total:.3f} <small>{unit}" in package.page
    assert f"{sum(day.fields['volume'] for day in november(history)):.3f}" not in package.page
    assert (package.page.count("<svg"), package.rows("checks")) == (2, [])


def test_text_stays_text_and_secrets_stay_hidden(tmp_path):
    history, text = History(tmp_path, days=36), "=cmd|<script>x</script>"
    history.daily = [replace(day, meter_id=text) for day in history.daily]
    history.change("events", 60, description=text)
    history.change("events", 61, old=48151, new=48152)
    history.events[61] = replace(history.events[61], secret=True)
    package = Package(
        history,
        Configuration("m1", "c1", NOW - 99 * 86400, {"location": text, "orifice_diameter": 1.25}, {}, []),
        Configuration(
            "m1", "c2", IN_NOVEMBER, {"location": text, "orifice_diameter": 1.5}, {}, ["orifice_diameter"]
        ),
        Configuration("m1", "c3", NOW, {"orifice_diameter": 2.0}, {}, ["orifice_diameter"]),
        Write("m1", IN_NOVEMBER, text, "security_seed", 48153, 48154),
        Gap("m1", "events", "g", IN_NOVEMBER, GapReason.REPLY_LOST, text),
    )
    assert "<script" not in package.page
    assert "&lt;script&gt;" in package.page
    assert "<td>Orifice diameter</td><td>1.25</td><td>1.5</td>" in package.page
    assert [row["id"] for row in package.rows("configuration")] == ["c1", "c2"]
    for topic in ("daily", "events", "configuration", "writes", "gaps"):
        assert {c for row in package.rows(topic) for c in row.values() if "cmd" in c} == {f"'{text}"}
    everything = "".join(package.files.values())
    assert not re.search(r"(?<![\w.])4815[1-4](?![\w.])", everything)
    assert history.events[61].raw.hex() not in everything


def test_findings_and_alarms_are_listed_also_a_freeze_from_the_month_before(tmp_path):
    history = History(tmp_path, days=36)
    for at in range(50, 120):
        history.change("hourly", at, temperature=61.0)
    history.change("hourly", 300, flow_seconds=0, alarms=["low_charger"])
    history.findings()
    package = Package(history)
    first, second = package.rows("checks")
    assert (first["check"], datetime.fromisoformat(first["time"]).month) == ("frozen", 10)
    assert second["detail"] in package.page
    assert "<td>low_charger</td>" in package.page


@pytest.mark.parametrize(
    ("profile", "arguments", "message"),
    [
        ("totalflow-6400", ["--month", "2024-13"], "--month: .* write it as 2026-11"),
        ("totalflow-6400", ["--month", "0001-01"], "--month: .* from 1980"),
        ("totalflow-6400", ["--month", "2024-11", "--device", "m2"], "no device"),
        ("totalflow-6400", ["--month", "2024-11", "-o", "data/wellgate.db"], "the gateway's own files"),
        ("totalflow-6400", ["--month", "2024-11", "-o", "no/such.zip"], "cannot write to"),
        ("hawk-standard", ["--month", "2024-11"], "keeps no records"),
    ],
)
def test_mistakes_are_explained(tmp_path, monkeypatch, profile, arguments, message):
    History(tmp_path).store()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run(tmp_path, meter(profile), *arguments)
    assert not list(tmp_path.glob("*.zip"))
