"""Findings and the month's report on a device's page."""

import io
import re
import time
import zipfile

from gateway.store.records import Finding
from tests.support.rig import meter, until
from tests.support.web import serving


async def test_a_finding_is_shown_and_each_month_has_its_report(tmp_path):
    async with serving(
        tmp_path, meter(history=60), device={"archives": ["daily"], "checks": ["overlap"]}
    ) as (rig, page):
        await until(lambda: page.has("/devices/m1", "report.zip"))
        assert await page.has("/devices/m1", "have found nothing wrong")
        await rig.gateway.state.store.add(
            [Finding("m1", "f", time.time(), "frozen", [], "a <b>stuck</b> one")]
        )
        assert await page.has("/devices/m1?part=history", "A &lt;b&gt;stuck&lt;/b&gt; one")
        assert await page.has("/devices/m1/checks.csv", "frozen")

        link = re.search(r'href="(m1/report.zip\?month=[\d-]+)"', await page.text("/devices/m1"))[1]
        reply = await page.get(f"/devices/{link}")
        assert reply.headers["content-disposition"].endswith(f"pad-m1-{link[-7:]}.zip")
        assert b"Incomplete" in zipfile.ZipFile(io.BytesIO(reply.body)).read("statement.html")
        for wrong in ("", "?month=May", "?month=2024-13"):
            reply = await page.get(f"/devices/m1/report.zip{wrong}")
            assert (reply.status, "write it as 2026-11" in reply.text) == (400, True)
