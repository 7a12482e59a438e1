"""What a technician looks for: alarms, PLCs, records, clocks and like units."""

import asyncio
import re

from tests.outputs.web.test_content import BRISK, metrics
from tests.support.rig import free_port, meter, until
from tests.support.web import serving


def plain(html):
    return " ".join(re.sub(r"<[^>]*>", " ", html).split())


async def test_an_alarm_is_named_everywhere_and_is_no_problem(tmp_path):
    well, failed = meter(), meter(address=2)
    failed.set("alarms_last_calc", 0x850)
    async with serving(tmp_path, well, failed, meter("hawk-enron", 3), device=BRISK) as (rig, page):
        await rig.settled()
        overview, own = plain(await page.text("/")), plain(await page.text("/devices/m2"))
        assert "1 meter in alarm" in overview
        assert overview.index("m2 In alarm") < overview.index("m1 Online")
        for text in (overview, own):
            assert all(word in text for word in ("low_charger", "static_pressure_error", "uncertain"))
        assert "States: zero_flow" in own
        assert await page.has("/devices/m3", "no alarms to read")
        devices = (await page.get("/api/devices")).json
        assert [each["alarms"] for each in devices] == [[], ["low_charger", "static_pressure_error"], None]
        points = (await page.get("/api/devices/m2")).json["points"]
        assert [each["quality"] for each in points.values()] == ["uncertain", "good"]
        found, labels = await metrics(page), (("device", "m2"), ("line", "bus"))
        assert found["wellgate_device_alarm", ("alarm", "low_charger"), *labels] == 1
        assert found["wellgate_device_alarm", ("alarm", "backflow"), *labels] == 0
        assert (found["wellgate_device_alarms", *labels], found["wellgate_problems",]) == (2, 0)


async def test_like_values_have_one_unit_beside_the_clock_and_the_newest_record(tmp_path):
    hourly, daily = meter(history=26), meter("totalflow-enron", 2, framing="rtu")
    hourly.set("flow_rate", 10)
    hourly.set("volume_yesterday", 77.5)
    hourly.shift_clock(150)
    daily.set("flow_rate", 300)
    async with serving(tmp_path, hourly, daily, device=[{"archives": ["hourly", "daily"]}, {}]) as (
        rig,
        page,
    ):
        await rig.settled()
        await until(lambda: page.has("/devices/m1", "Daily table"))
        await until(lambda: page.has("/devices/m1", f"the newest {len(hourly.held('hourly'))}, times in UTC"))
        overview = plain(await page.text("/"))
        for text in ("240.00 MCF/day", "300.00 MCF/day", "Volume yesterday 77.50 MCF", "2 min ahead"):
            assert text in overview
        assert re.search(r"Newest record: \d+ (s|min) old", overview), overview
        own = plain(await page.text("/devices/m1"))
        assert "10.00 MCF/hour" in own
        newest, *_ = await rig.gateway.state.store.read(lambda reader: reader.newest("m1", "hourly", 1))
        assert f"from {newest.local_time:%Y-%m-%d %H:%M} {newest.fields['volume']:.2f} MCF" in own


async def test_a_plc_is_listed_with_its_last_request_and_the_three_numbers_agree(tmp_path):
    port = free_port()
    async with serving(tmp_path, meter(), device=BRISK, modbus=[{"listen": port}]) as (rig, page):
        await rig.settled()
        assert await page.has("/", "No client is connected")
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(bytes.fromhex("0001 0000 0006 01 03 1B5D 0002"))
        await reader.readexactly(13)
        assert await page.has("/", "Unit 1, read registers at address 7005, count 2")
        assert [(plc["host"], plc["requests"]) for plc in (await page.get("/api/plcs")).json] == [
            ("127.0.0.1", 1)
        ]
        writer.close()
        own = plain(await page.text("/devices/m1"))
        assert "Register Address PLC address" in own
        assert "7003 7005 407006" in own


async def test_many_meters_are_a_list_with_trouble_first_and_a_dead_line_is_not_green(tmp_path):
    meters = [meter(address=address) for address in range(1, 11)]
    meters[8].set("alarms_last_calc", 0x10)
    meters[9].online = False
    device, line = BRISK | {"poll": 0.5, "stale_after": 2}, {"timeout": 0.2, "retries": 0}
    async with serving(tmp_path, *meters, device=device, line=line) as (_, page):
        await until(lambda: page.has("/", "9 of 10 meters answering"))
        assert re.findall(r'<tr><td><a href="devices/(\w+)', await page.text("/"))[:3] == ["m10", "m9", "m1"]
        for each in meters:
            each.online = False
        await until(lambda: page.has("/", "No meter answers"))
        assert not await page.has("/", "pill good")
