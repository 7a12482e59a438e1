"""`wellgate export` and `wellgate resend`."""

import csv
import io
import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.store import Progress, open_reader, open_writer
from gateway.store.records import Edge, Gap, GapReason, Outcome, Write
from tests.support.archives import collect, collecting, raws, stored
from tests.support.programs import to_toml, wellgate
from tests.support.rig import meter, site_document, until
from tests.support.virtual import START, run_virtual


@pytest.fixture
def site(tmp_path):
    """A store with the 30 hours up to 2024-03-05 14:00 UTC, all delivered."""

    async def fill():
        await collect(tmp_path, meter(history=30))

    run_virtual(fill())
    with open_writer(tmp_path / "data") as writer:
        writer.acknowledge([message.ticket for message in writer.outbox(0, 1000)])
    path = tmp_path / "site.toml"
    path.write_text(to_toml(site_document([meter()], "none", timezone="-06:00")))
    return path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rows(text, **options):
    return list(csv.DictReader(io.StringIO(text), **options))


def test_csv_has_a_row_for_each_record_and_a_column_for_each_field(site):
    result = run("export", site, "--device", "m1", "--archive", "hourly")
    records, table = stored(site.parent, "hourly"), rows(result.stdout)
    assert [float(row["volume"]) for row in table] == [record.fields["volume"] for record in records]
    assert [row["id"] for row in table] == [record.id for record in records]
    assert (table[-1]["time"], table[-1]["local_time"]) == ("2024-03-05T13:00:00Z", "2024-03-05 13:00:00")
    assert "static_pressure:psia" in table[-1]["units"]
    assert result.stdout_bytes.count(b"\r\n") == 31


def test_json_lines_are_the_brokers_payloads_with_the_device(site):
    lines = run("export", site, "--archive", "events", "--format", "jsonl").stdout.splitlines()
    expected = [{"device": "m1", **record.to_json()} for record in stored(site.parent, "events")]
    assert list(map(json.loads, lines)) == expected != []


def test_a_time_with_no_zone_is_in_the_devices(site):
    table = rows(run("export", site, "--since", "2024-03-05", "--until", "2024-03-05T08:00Z").stdout)
    assert [row["time"] for row in table] == ["2024-03-05T06:00:00Z", "2024-03-05T07:00:00Z"]


def test_a_file_for_a_spreadsheet_with_decimal_commas(site):
    run("export", site, "--archive", "daily", "--decimal-comma", "-o", site.parent / "days.csv")
    data = (site.parent / "days.csv").read_bytes()
    row = rows(data.decode("utf-8-sig"), delimiter=";")[0]
    assert data.startswith(b"\xef\xbb\xbfdevice;")
    assert row["volume"] == str(stored(site.parent, "daily")[0].fields["volume"]).replace(".", ",")


@pytest.mark.parametrize(
    "text", ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1", "\r\n=1", "12345678901234567e89"]
)
def test_text_is_never_taken_for_a_formula_or_a_number(site, text):
    with open_writer(site.parent / "data") as writer:
        writer.journal(Write("m1", START, "plc", "meter_id", text, -1.5, Outcome.CONFIRMED))
    [row] = rows(run("export", site, "--archive", "writes").stdout)
    assert (row["old"][0], row["old"][1:].strip(), row["new"]) == ("'", text.strip(), "-1.5")


def test_gaps_and_a_device_that_has_left_the_site_file(site):
    gap = Gap("gone", "daily", "g", START, GapReason.OVERWRITTEN, "a, b", Edge(4, START), None, 7)
    with open_writer(site.parent / "data") as writer:
        writer.commit(Progress("gone", "daily", [gap], "{}", None))
    [row] = rows(run("export", site, "--device", "gone", "--archive", "gaps").stdout)
    assert [row[name] for name in ("after_sequence", "before_time", "count", "detail")] == [
        "4",
        "",
        "7",
        "a, b",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "m2"], "no device 'm2'"),
        (["--since", "5/3/24"], "--since: '5/3/24' is not a time"),
        (["--since", "2024-03-05", "--until", "2024-03-05"], "--until must be later"),
    ],
)
@pytest.mark.parametrize("command", ["export", "resend"])
def test_mistakes_are_named(site, command, arguments, message):
    result = run(command, site, *arguments)
    assert (result.exit_code, result.stdout, message in result.stderr) == (2, "", True)


@pytest.mark.parametrize("name", ["site.toml", "data/wellgate.db", "nowhere/hours.csv"])
def test_export_does_not_write_where_it_should_not(site, name):
    before = site.read_bytes()
    assert run("export", site, "-o", site.parent / name).exit_code == 2
    assert (site.read_bytes(), len(stored(site.parent, "hourly"))) == (before, 30)


@pytest.mark.parametrize("command", ["export", "resend"])
def test_no_store_is_made_where_there_is_none(tmp_path, command):
    (tmp_path / "site.toml").write_text(to_toml(site_document([meter()], "none")))
    assert "no store yet" in run(command, tmp_path / "site.toml").stderr
    assert not (tmp_path / "data").exists()


def test_records_on_either_side_of_damage_can_be_read(site):
    records, aside = stored(site.parent, "hourly"), site.parent / "aside"
    data = bytearray((site.parent / "data" / "wellgate.db").read_bytes())
    page = data.index(records[15].raw.hex().encode()) // 4096 * 4096
    data[page : page + 4096] = b"\xa5" * 4096
    aside.write_bytes(data)
    ids = [row["id"] for row in rows(run("export", site, "--damaged", aside).stdout)]
    assert ids == [record.id for record in records if record.id in ids]
    assert (ids[0], ids[-1], 22 <= len(ids) < 30) == (records[0].id, records[-1].id, True)
    assert aside.read_bytes() == data
    assert "no records can be read" in run("export", site, "--damaged", site).stderr


def test_resend_queues_the_selection_under_the_same_ids(site):
    result = run("resend", site, "--archive", "hourly", "--since", "2024-03-05T11:00Z")
    with open_reader(site.parent / "data") as reader:
        queued = [json.loads(message.payload)["id"] for message in reader.outbox(0, 1000)]
    assert result.stdout == "m1: queued 3 hourly\n"
    assert queued == [record.id for record in stored(site.parent, "hourly")[-3:]]


async def test_both_work_beside_a_running_gateway(tmp_path):
    async with collecting(tmp_path, meter(history=5), ["hourly"], link="pty") as rig:
        (tmp_path / "site.toml").write_text(to_toml(rig.document))
        store = rig.gateway.state.store
        await until(lambda: len(raws(tmp_path, "hourly")) == 5)
        await store.acknowledge(message.ticket for message in await store.outbox())
        assert len(rows((await wellgate("export", tmp_path / "site.toml")).stdout)) == 5
        await wellgate("resend", tmp_path / "site.toml")
        assert [message.topic for message in await store.outbox()].count("hourly") == 5


@pytest.mark.parametrize(
    ("since", "until", "covered"),
    [
        ("02:00", "03:00", True),
        ("00:00", "01:00", False),
        ("05:00", "23:00", False),
        ("04:00", "23:00", True),
    ],
)
def test_a_gap_is_chosen_by_the_hours_that_it_covers(site, since, until, covered):
    midnight = START - START % 86400
    edges = Edge(4, midnight + 3600), Edge(8, midnight + 5 * 3600)
    with open_writer(site.parent / "data") as writer:
        writer.add([Gap("m1", "hourly", "g", START, GapReason.OVERWRITTEN, "", *edges, 3)])
    hours = ("--since", f"2024-03-05T{since}Z", "--until", f"2024-03-05T{until}Z")
    assert len(rows(run("export", site, "--archive", "gaps", *hours).stdout)) == covered
    told = "gap: 3 hourly records are missing after 2024-03-05T01:00:00Z before 2024-03-05T05:00:00Z"
    assert (told in run("export", site, *hours).stderr) == covered


def test_flagged_records_outside_the_range_and_a_renamed_device_are_named(site):
    undated = replace(stored(site.parent, "hourly")[0], id="x", time=None, flag="no date")
    with open_writer(site.parent / "data") as writer:
        writer.add([undated, replace(undated, id="y", device="old-name")])
    said = run("export", site, "--since", "2024-03-05").stderr
    assert "1 flagged hourly records are left out" in said
    assert "--device old-name" in said
    assert "old-name" not in run("export", site, "--device", "m1").stderr
