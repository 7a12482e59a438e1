"""Getting and keeping a connection: versions, failover, logins, TLS, and stopping when nothing answers."""

import asyncio
import contextlib
import logging
import os
import subprocess
import sys

import pytest

from gateway.inputs.errors import InputError
from gateway.simulator import SimulatedLine, TcpServer
from tests.outputs.mqtt.sites import DEVICE, site, store_records, well
from tests.support.broker import Link, Mosquitto, subscribed
from tests.support.programs import WELLGATE, mbpoll, need, started, to_toml
from tests.support.rig import free_port, site_document, until

PASSWORD = "correct-horse-battery"


def status(rig):
    return rig.gateway.state.brokers["mqtt"]


async def fault(rig):
    return await until(lambda: rig.problems().get(("mqtt", "connection")))


async def test_an_absent_broker_is_reported_once_and_polling_goes_on(tmp_path, caplog):
    caplog.set_level(logging.INFO, "wellgate")
    broker = Mosquitto(tmp_path)
    async with site(tmp_path, mqtt={"url": broker.url}) as rig:
        problem = await fault(rig)
        await until(lambda: rig.state().polls > 8)
        assert (problem.text, status(rig).connected) == (f"{broker.url}: connection refused", False)
        assert "running" in problem.cure
        async with broker:
            await until(lambda: status(rig).connected)
            assert (rig.problems(), status(rig).protocol) == ({}, "5")
    assert caplog.text.count("connection refused") == 1


async def test_failover_goes_through_the_list(tmp_path, broker, cloud):
    async with Mosquitto(tmp_path) as first:
        urls = [f"mqtt://127.0.0.1:{free_port()}", first.url, broker.url]
        async with site(tmp_path, mqtt={"url": urls}) as rig:
            await until(lambda: status(rig).connected)
            assert status(rig).url == first.url
            first.stop()
            await cloud.first("/values", lambda body: "historical" not in body)
            assert status(rig).url == broker.url


async def test_keepalive_finds_a_silent_link_and_the_will_tells_of_it(tmp_path, cloud, link):
    async with site(tmp_path, mqtt={"url": link.url, "keepalive": 1, "timeout": 60}) as rig:
        await cloud.first("/values")
        link.cut()
        assert "keepalive" in (await fault(rig)).text
        link.reset()
        await cloud.first("pad/status", lambda body: body == {"online": False})


async def test_a_message_that_takes_longer_than_the_keepalive_gets_through(tmp_path, cloud, link):
    link.rate = 15_000
    async with site(
        tmp_path, mqtt={"url": link.url, "keepalive": 1}, device={"points": None, "poll": 1}
    ) as rig:
        await cloud.first("/values", lambda body: "historical" not in body)
        assert len(cloud.on("/meta")) == status(rig).connects == 1
        link.rate = None


async def test_a_broker_with_only_3_1_1(tmp_path):
    port = free_port()
    script = f"""
import asyncio, amqtt.broker
async def main():
    listeners = {{"default": {{"type": "tcp", "bind": "127.0.0.1:{port}"}}}}
    plugins = {{"amqtt.plugins.authentication.AnonymousAuthPlugin": {{"allow_anonymous": True}}}}
    await amqtt.broker.Broker({{"listeners": listeners, "plugins": plugins}}).start()
    print("ready", flush=True)
    await asyncio.Future()
asyncio.run(main())"""
    pytest.importorskip("amqtt")
    with started(tmp_path / "amqtt.log", sys.executable, "-c", script) as amqtt:
        await until(lambda: "ready" in amqtt.output)
        mqtt = {"url": f"mqtt://127.0.0.1:{port}", "timeout": 60}
        async with subscribed(port) as cloud, site(tmp_path, mqtt=mqtt) as rig:
            await store_records(rig, [1])
            await cloud.first("/hourly")
            await until(lambda: rig.gateway.state.store.backlog.entries == 0)
            assert (status(rig).protocol, rig.problems()) == ("3.1.1", {})


@contextlib.asynccontextmanager
async def scripted(answer):
    """A server that answers a CONNECT with `answer(protocol level)`, or hangs up on None. Gives its URL."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if reply := answer((await reader.read(1000)).partition(b"MQTT")[2][0]):
                writer.write(reply)
                await reader.read()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    with contextlib.closing(server):
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


ACCEPTED = {4: b"\x20\x02\x00\x00", 5: b"\x20\x03\x00\x00\x00"}


@pytest.mark.parametrize(
    ("answers_to_5", "chosen"),
    [([b"\x20\x02\x00\x01"], "3.1.1"), ([None, None], "3.1.1"), ([None, ACCEPTED[5]], "5")],
    ids=["says so", "always hangs up", "was only starting"],
)
async def test_falling_back_needs_proof(tmp_path, answers_to_5, chosen):
    answers = iter(answers_to_5)
    async with (
        scripted(lambda level: next(answers) if level == 5 else ACCEPTED[4]) as url,
        site(tmp_path, mqtt={"url": url}) as rig,
    ):
        assert await until(lambda: status(rig).protocol) == chosen


async def test_a_server_that_is_no_broker(tmp_path):
    async with (
        scripted(lambda _: b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9) as url,
        site(tmp_path, mqtt={"url": url}) as rig,
    ):
        await fault(rig)
        assert rig.problems().keys() == {("mqtt", "connection")}


async def test_a_password_from_the_environment_is_never_logged(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    passwords = tmp_path / "passwords"
    subprocess.run([need("mosquitto_passwd"), "-b", "-c", passwords, "pad", PASSWORD], check=True)
    async with Mosquitto(tmp_path, "allow_anonymous false", f"password_file {passwords}") as broker:
        mqtt = {"url": broker.url, "username": "pad", "password": "${BROKER_PASSWORD}"}
        monkeypatch.setenv("BROKER_PASSWORD", f"{PASSWORD}-not")
        async with site(tmp_path, mqtt=mqtt) as rig:
            problem = await fault(rig)
            assert "not authorized" in problem.text
            assert "password" in problem.cure
        monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
        async with site(tmp_path, mqtt=mqtt) as rig:
            await until(lambda: status(rig).published)
            assert PASSWORD not in repr(rig.gateway.state.site.mqtt)
    assert PASSWORD not in caplog.text


@pytest.mark.parametrize(
    ("host", "change", "words"),
    [
        ("127.0.0.1", {}, None),
        ("127.0.0.1", {"ca_file": "stranger.pem"}, "not trusted"),
        ("localhost", {}, "mismatch"),
        ("127.0.0.1", {"cert_file": None, "key_file": None}, "cert_file"),
        ("127.0.0.1", {"key_file": "stranger.key"}, "belong together"),
        ("127.0.0.1", {"ca_file": "pad.key"}, "no certificate in"),
    ],
)
async def test_tls_with_client_certificates(tmp_path, keys, host, change, words):
    lines = [f"cafile {keys}/ca.pem", f"certfile {keys}/broker.pem", f"keyfile {keys}/broker.key"]
    files = {"ca_file": "ca.pem", "cert_file": "pad.pem", "key_file": "pad.key"} | change
    async with Mosquitto(tmp_path, *lines, "require_certificate true") as broker:
        mqtt = {key: str(keys / name) for key, name in files.items() if name}
        async with site(tmp_path, mqtt=mqtt | {"url": f"mqtts://{host}:{broker.port}"}) as rig:
            if words:
                problem = await fault(rig)
                assert words in problem.text + problem.cure
                assert status(rig).connects == 0
            else:
                await store_records(rig, range(200))
                await until(lambda: rig.gateway.state.store.backlog.entries == 0)
                assert status(rig).connects == 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": f"mqtt://pad:{PASSWORD}@host"}, "username and password"),
        ({"url": ["mqtt://127.0.0.1", f"mqtt://pad:{PASSWORD}@host"]}, "username and password"),
        ({"url": []}, "add a broker"),
        ({"protocol": "4"}, "3.1.1"),
        ({"keepalive": 0}, "keepalive"),
    ],
)
async def test_bad_settings(tmp_path, keys, words):
    with pytest.raises(InputError, match=words) as raised:
        async with site(tmp_path, mqtt={"url": "mqtt://127.0.0.1"} | keys):
            pass
    assert PASSWORD not in str(raised.value)


HANGING_LOOKUP = """
import socket, threading
real = socket.getaddrinfo
def lookup(host, *rest, **options):
    if host == "broker.invalid":
        print("looking up", flush=True)
        threading.Event().wait()
    return real(host, *rest, **options)
socket.getaddrinfo = lookup
"""


async def test_a_hanging_lookup_and_a_dead_link_hold_up_neither_modbus_nor_sigterm(tmp_path, broker, cloud):
    (tmp_path / "sitecustomize.py").write_text(HANGING_LOOKUP)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    meter, port = well(), free_port()
    async with TcpServer(SimulatedLine([meter])) as server, Link(broker.port) as link:
        outputs = {
            "modbus": [{"listen": f"127.0.0.1:{port}"}],
            "mqtt": {"url": link.url, "timeout": 600},
            "sparkplug": {"url": "mqtt://broker.invalid", "group": "g", "timeout": 600},
        }
        document = site_document([meter], server.port, device=DEVICE, **outputs)
        (tmp_path / "site.toml").write_text(to_toml(document))
        with started(tmp_path / "log", *WELLGATE, "run", tmp_path / "site.toml", env=environment) as gateway:
            await cloud.first("/values")
            await until(lambda: "looking up" in gateway.output)
            link.cut()
            assert await mbpoll(port, "-r", 7005, "-t", "4:float", "-B") == {7005: "103.14"}
            assert await gateway.stop() == 0
    assert "Traceback" not in gateway.output
