"""What the pages, the JSON, the metrics and the downloads say."""

import csv
import io
import math
import re
import time

from prometheus_client.parser import text_string_to_metric_families

from gateway.profiles.loader import builtin_names
from gateway.store import Progress
from gateway.store.records import Edge, Gap, GapReason, Outcome, Write
from tests.support.programs import mbpoll, to_toml, wellgate
from tests.support.rig import free_port, meter, until
from tests.support.web import serving

ALL = ["hourly", "daily", "events"]
BRISK = {"poll": 0.1, "stale_after": 1, "points": ["static_pressure", "temperature"]}


async def metrics(page):
    families = text_string_to_metric_families(await page.text("/metrics"))
    return {(s.name, *sorted(s.labels.items())): s.value for family in families for s in family.samples}


async def test_every_profile_has_its_pages(tmp_path):
    meters = [meter(name, address) for address, name in enumerate(builtin_names(), 1)]
    async with serving(tmp_path, *meters) as (rig, page):
        await rig.settled()
        assert await page.has("/", "6 of 6 meters online")
        for name, state in rig.gateway.state.devices.items():
            listed = re.findall(r"<td><code>(\w+)</code>", await page.text(f"/devices/{name}"))
            points = (await page.get(f"/api/devices/{name}")).json["points"]
            assert sorted(listed) == sorted(points) == sorted(point.name for point in state.published())


async def test_a_point_has_the_address_at_which_a_plc_finds_it(tmp_path):
    simulated, port = meter(), free_port()
    simulated.set("static_pressure", 103.14)
    simulated.set("temperature", math.nan)
    listener = {"listen": port, "zero_based": True}
    async with serving(tmp_path, simulated, modbus=[listener]) as (rig, page):
        await rig.settled()
        points = (await page.get("/api/devices/m1")).json["points"]
        expected = {"value": 103.14, "unit": "psia", "quality": "good", "register": 7003, "address": 7004}
        assert expected.items() <= points["static_pressure"].items()
        assert (points["temperature"]["value"], points["temperature"]["quality"]) == (None, "bad")
        assert await mbpoll(port, "-r", 7004, "-t", "4:float", "-B") == {7004: "103.14"}


async def test_a_dead_meter_shows_everywhere_but_in_the_health_check(tmp_path):
    simulated = meter()
    async with serving(tmp_path, simulated, device=BRISK, line={"timeout": 0.2}) as (rig, page):
        await until(lambda: page.has("/", "All is well"))
        simulated.online = False
        await until(lambda: rig.problems() and rig.value("static_pressure") is None)
        await until(lambda: page.has("/", "Offline"))
        overview = await page.text("/")
        assert "No reply within 0.2 s" in overview
        assert "check the wiring" in overview
        assert "is-good" not in overview + await page.text("/devices/m1?part=live")
        device = (await page.get("/api/devices/m1")).json
        assert (device["online"], device["points"]["static_pressure"]["quality"]) == (False, "stale")
        assert device["problems"][0]["kind"] == "not answering"
        assert (await metrics(page))["wellgate_device_online", ("device", "m1"), ("line", "bus")] == 0
        assert await page.text("/healthz") == "ok\n"


async def test_metrics_tell_faults_apart(tmp_path):
    counters = {
        "drop_reply": "silences",
        "flip": "bad_checksums",
        "busy": "exceptions",
        "double": "late_replies",
    }
    labels = (("device", 'a "b"'), ("line", "bus"))
    device = BRISK | {"name": 'a "b"', "stale_after": 30}
    async with serving(tmp_path, meter(), device=device, line={"timeout": 0.3}) as (rig, page):
        await rig.settled()
        counts = rig.state('a "b"').traffic.counters
        for fault, counter in counters.items():
            before = (await metrics(page))[f"wellgate_{counter}_total", *labels]
            rig.line.faults.once(fault)
            await until(lambda counter=counter, before=before: getattr(counts, counter) > before)
            assert (await metrics(page))[f"wellgate_{counter}_total", *labels] > before
        assert (await metrics(page))["wellgate_line_up", ("line", "bus")] == 1


async def test_an_absent_broker_and_its_backlog_are_shown(tmp_path):
    url = f"mqtt://127.0.0.1:{free_port()}"
    device = BRISK | {"archives": ["hourly"]}
    async with serving(tmp_path, meter(history=5), device=device, mqtt={"url": url}) as (rig, page):
        await until(lambda: rig.gateway.state.store.backlog.entries >= 5 and rig.problems())
        overview, found = await page.text("/"), await metrics(page)
        assert all(text in overview for text in ("Not connected", url, "Waiting", "1 thing to look at"))
        assert found["wellgate_broker_connected", ("output", "mqtt")] == 0
        assert found["wellgate_backlog_records",] >= 5
        labels = (("archive", "hourly"), ("device", "m1"), ("line", "bus"))
        assert 0 <= time.time() - found["wellgate_newest_record_timestamp_seconds", *labels] < 3 * 3600


async def test_a_download_is_what_export_writes(tmp_path):
    simulated = meter(history=250)
    async with serving(tmp_path, simulated, device={"name": "Peña 1", "archives": ALL}) as (rig, page):

        async def rows(query=""):
            text = await page.text(f"/devices/Pe%C3%B1a%201/hourly.csv{query}")
            return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))

        async def collected():
            return len(await rows()) >= len(simulated.held("hourly"))

        await until(collected)
        (tmp_path / "site.toml").write_text(to_toml(rig.document))
        await wellgate("export", tmp_path / "site.toml", "-o", tmp_path / "hourly.csv")
        reply = await page.get("/devices/Pe%C3%B1a%201/hourly.csv")
        assert reply.body.startswith((tmp_path / "hourly.csv").read_bytes())
        assert reply.headers.get_filename() == "pad-Peña 1-hourly.csv"
        assert len(await rows("?days=2")) in (46, 47, 48)


async def test_a_mistaken_url_is_told_the_right_one(tmp_path):
    async with serving(tmp_path, meter(), device={"name": "well-1"}) as (_, page):
        for path, status, text in (
            ("/devices/wel-1", 404, "did you mean 'well-1'?"),
            ("/api/devices/wel-1", 404, "did you mean 'well-1'?"),
            ("/devices/well-1/event.csv", 404, "did you mean 'events'?"),
            ("/devices/well-1?part=base", 404, "no part 'base'"),
            ("/devices/well-1/daily.csv?days=-1", 400, "a whole number"),
            ("/devices/well-1/daily.csv?days=" + "9" * 5000, 400, "a whole number"),
        ):
            reply = await page.get(path)
            assert (reply.status, text in reply.text) == (status, True)


async def test_history_is_sent_again_only_when_the_store_has_changed(tmp_path):
    async with serving(tmp_path, meter()) as (rig, page):
        store = rig.gateway.state.store
        tag = re.search(r'data-tag="(.+?)"', await page.text("/devices/m1"))[1]
        assert (await page.get(f"/devices/m1?part=history&have={tag}")).status == 204
        gap = Gap("m1", "hourly", "g", 0, GapReason.OVERWRITTEN, "too late", Edge(4, 3600), None, 25)
        await store.commit(Progress("m1", "hourly", [gap], "{}", None))
        await store.journal(
            Write("m1", 0, "10.0.0.5", "orifice_diameter", 1.25, 9.0, Outcome.DENIED, "<too big>")
        )
        history = await page.text(f"/devices/m1?part=history&have={tag}")
        assert "Hourly: 25 records, overwritten" in history
        assert "number 4, 1970-01-01 01:00:00" in history
        assert "<em>denied</em> <small>&lt;too big&gt;</small>" in history


async def test_live_values_are_shown_while_the_store_is_unusable(tmp_path):
    (tmp_path / "data").write_text("a file where the folder should be")
    async with serving(tmp_path, meter(), device=BRISK) as (rig, page):
        await rig.settled()
        assert await page.has("/", "Store failing")
        assert await page.has("/devices/m1", "No history can be shown")
        assert await page.has("/devices/m1", "is-good")
        assert (await page.get("/devices/m1/daily.csv")).status == 503
        assert (await metrics(page))["wellgate_store_failing",] == 1
