"""What clouds need of a connection, on real sockets; and what `check` foresees."""

import asyncio
import contextlib
import json
import re
import socket
import ssl
import time

import pytest
import websockets
from click.testing import CliRunner

from gateway.cli import main
from gateway.outputs.mqtt.tcp_counts import bytes_on_link
from gateway.profiles.times import iso_utc
from tests.outputs.mqtt.sites import site, store_records, well
from tests.support.broker import Mosquitto, retained, subscribed
from tests.support.programs import to_toml
from tests.support.rig import meter, site_document, until
from tests.support.web import serving

AWS = "mqtts://a1b2-ats.iot.us-east-1.amazonaws.com"


async def test_wss_with_alpn_a_path_and_a_prefix_of_the_brokers_own(tmp_path, broker, keys):
    seen = []

    async def bridge(client):
        seen.append(
            (client.request.path, client.transport.get_extra_info("ssl_object").selected_alpn_protocol())
        )
        reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)

        async def downward():
            while data := await reader.read(65536):
                await client.send(data)

        with contextlib.closing(writer), contextlib.suppress(websockets.ConnectionClosed):
            task = asyncio.create_task(downward())
            try:
                async for data in client:
                    writer.write(data)
            finally:
                task.cancel()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / "broker.pem", keys / "broker.key")
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])
    async with (
        websockets.serve(bridge, "127.0.0.1", 0, ssl=context, subprotocols=["mqtt"]) as server,
        subscribed(broker.port, "$aws/#") as cloud,
    ):
        url = f"wss://127.0.0.1:{server.sockets[0].getsockname()[1]}/mqtt"
        mqtt = {"url": f"{url}?token=secret", "alpn": "x-amzn-mqtt-ca", "ca_file": str(keys / "ca.pem")}
        async with site(tmp_path, device={"points": None}, mqtt=mqtt | {"prefix": "$aws/rules/r"}) as rig:
            await store_records(rig, range(100))
            await until(lambda: len(cloud.on("$aws/rules/r/pad/m1/hourly")) == 100 and cloud.on("/meta"))
            assert rig.gateway.state.brokers["mqtt"].url == url
    assert seen == [("/mqtt?token=secret", "x-amzn-mqtt-ca")]


@pytest.mark.parametrize(
    ("setting", "keys"),
    [
        ("retain_available false", {}),
        ("retain_available false", {"retain": False, "protocol": "3.1.1"}),
        ("max_qos 0", {}),
    ],
)
async def test_mosquitto_with_no_retain_or_no_qos_1(tmp_path, setting, keys, no_spacing):
    async with (
        Mosquitto(tmp_path, setting) as broker,
        subscribed(broker.port) as cloud,
        site(tmp_path, mqtt={"url": broker.url} | keys) as rig,
    ):
        await store_records(rig, range(50))
        await until(lambda: rig.gateway.state.store.backlog.entries == 0 and cloud.on("/values"))
        assert (len(cloud.on("/hourly")), rig.gateway.state.brokers["mqtt"].connects) == (50, 1)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_orders_through_mosquitto(tmp_path, broker, cloud, protocol):
    simulated, mqtt = well(), {"url": broker.url, "writes": True, "protocol": protocol}
    async with site(tmp_path, simulated, device={"writable": ["contract_hour"]}, mqtt=mqtt):
        await cloud.first("/values")
        for id_, hour, retain, outcome in (("kept", 3, True, "denied"), ("a1", 9, False, "confirmed")):
            order = {"id": id_, "expires": iso_utc(time.time() + 60), "values": {"contract_hour": hour}}
            await cloud.publish("wellgate/pad/m1/set", json.dumps(order), qos=1, retain=retain)
            answer = await cloud.first("/writes", lambda body, id_=id_: body["request"] == id_)
            assert answer["outcome"] == outcome
        assert "wellgate/pad/m1/set" in await retained(broker.port)
    assert (simulated.get("contract_hour"), len(simulated.writes)) == (9, 1)


def test_the_system_counts_both_ways_with_headers():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
    ):
        far, _ = server.accept()
        with far:
            near.sendall(bytes(1000))
            far.sendall(far.recv(1000) * 2)
            near.recv(2000)
            assert 3000 + 5 * 52 <= bytes_on_link(near) <= 3000 + 8 * 52


async def test_the_page_and_the_metrics_show_use_and_forecast(tmp_path, broker, cloud, monkeypatch):
    monkeypatch.setattr("gateway.outputs.mqtt.plan._REVIEW_EVERY", 0.1)
    async with serving(tmp_path, meter(), mqtt={"url": broker.url, "mb_per_month": 5}) as (rig, page):
        await until(lambda: rig.gateway.state.brokers["mqtt"].used > 45_000)
        assert re.search(r"0\.0\d of 5 MB</b> this month, heading for \d\.\d MB", await page.text("/"))
        shown = dict(
            re.findall(r'wellgate_broker_month_(\w+)\{output="mqtt"\} (\S+)', await page.text("/metrics"))
        )
    assert (
        45_000
        < float(shown["bytes"])
        < float(shown["forecast_bytes"])
        < float(shown["allowance_bytes"])
        == 5e6
    )


def check(folder, profile="totalflow-6400", **outputs):
    document = site_document(
        [meter(profile)], "/dev/null", device={"archives": ["hourly", "daily"]}, **outputs
    )
    (folder / "site.toml").write_text(to_toml(document))
    return CliRunner().invoke(main, ["check", str(folder / "site.toml")])


def test_check_estimates_the_month(tmp_path):
    result = check(tmp_path, mqtt={"url": AWS, "mb_per_month": 5})
    assert "mqtt: about 4.5 MB a month, with TCP and TLS" in result.output
    assert 300 < int(re.search(r"every (\d+) s, to fit mb_per_month", result.output)[1]) < 900
    assert "warning" not in result.output


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"keepalive": 3000}, "a keepalive of 1200 s"),
        ({"backlog_rate": 200}, "100 messages a second"),
        ({"prefix": "a/b/c/d/e/f"}, "8 levels"),
        ({"url": f"{AWS}:443"}, "x-amzn-mqtt-ca"),
        ({"prefix": "$aws/rules/r"}, "set retain = false"),
        ({"mb_per_month": 0.5}, "records and status alone"),
        ({"writes": True}, "no device has writable points"),
        ({"points": ["flow_rate", "security_seed"]}, "no device publishes security_seed"),
    ],
)
def test_check_warns_of_what_it_can_foresee(tmp_path, keys, words):
    result = check(tmp_path, mqtt={"url": AWS} | keys)
    assert (result.exit_code, words in result.stderr) == (0, True), result.output


@pytest.mark.parametrize("profile", ["totalflow-monthly", "totalflow-pge"])
def test_check_says_how_to_make_meta_fit(tmp_path, profile):
    assert 'set points = "live"' in check(tmp_path, profile, mqtt={"url": AWS}).stderr
    assert "meta" not in check(tmp_path, profile, mqtt={"url": AWS, "points": "live"}).stderr


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"points": "flow_rate"}, "a list of names"),
        ({"points": [7003]}, "a list of names"),
        ({"url": "mqtt://host", "alpn": "mqtt"}, "part of TLS"),
        ({"alpn": ""}, "protocol's name"),
        ({"url": "wss://host/a b"}, "wss://host/mqtt"),
        ({"prefix": "$share/a"}, "another prefix"),
        ({"prefix": "$"}, "would break"),
        ({"backlog_rate": 0}, "backlog_rate"),
        ({"mb_per_month": -1}, "mb_per_month"),
    ],
)
def test_bad_keys(tmp_path, keys, words):
    result = check(tmp_path, mqtt={"url": AWS} | keys)
    assert (result.exit_code != 0, words in result.output) == (True, True), result.output
