"""Alarms, and the quality of what they taint, in JSON and in Sparkplug, through Mosquitto."""

import pytest

from gateway.field.polling import alarm_poll
from tests.outputs.mqtt.sites import reload, site, well
from tests.outputs.mqtt.test_sparkplug import host, node, outsider  # noqa: F401
from tests.support.broker import retained
from tests.support.rig import until


@pytest.fixture(autouse=True)
def short_minute(monkeypatch):
    monkeypatch.setattr(alarm_poll, "_EVERY", 0.2)
    monkeypatch.setattr(alarm_poll, "_JUST_READ", 0)


async def test_an_alarm_and_its_quality_do_not_wait_for_the_interval(tmp_path, broker, cloud):
    meter = well()
    async with site(tmp_path, meter, mqtt={"url": broker.url, "interval": 3600}) as rig:
        body = await cloud.first("/m1/alarms")
        assert body == {"time": body["time"], "active": []}
        await cloud.first("/values")
        meter.set("alarms_last_calc", 0x850)
        await cloud.first("/alarms", lambda body: body["active"] == ["low_charger", "static_pressure_error"])
        body = await cloud.first("/values", lambda body: body["quality"])
        assert (body["values"], body["quality"]) == (
            {"static_pressure": 103.14},
            {"static_pressure": "uncertain"},
        )
        meter.set("alarms_last_calc", 0xC0)
        await cloud.first("/values", lambda body: body["quality"] == {"temperature": "uncertain"})
        assert "wellgate/pad/m1/alarms" in await retained(broker.port)

        async def cleared():
            return "wellgate/pad/m1/alarms" not in await retained(broker.port)

        await reload(rig, tmp_path, device=[rig.document["device"][0] | {"name": "m2"}])
        await until(cleared)


async def test_sparkplug_names_them_and_gives_a_tainted_value_bad_quality(tmp_path, broker, host):  # noqa: F811
    meter = well()
    async with node(tmp_path, broker.url, meter):
        birth = await host.nth("DBIRTH")
        assert (birth.values["alarms/active"], birth.values["alarms/any"]) == ("", False)
        meter.set("alarms_last_calc", 0x50)
        data = await host.data("alarms/active", "low_charger,static_pressure_error")
        assert data.values["alarms/any"] is True
        assert data["static_pressure"]["value"] == pytest.approx(103.14)
        assert data["static_pressure"]["properties"] == {"Quality": [3, 0]}
        meter.set("alarms_last_calc", 0)
        await host.data("alarms/any", False)
        await until(lambda: not host.latest()["m1", "static_pressure"]["properties"])
