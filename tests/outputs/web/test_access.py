"""Who gets in, and how the listener lives with the rest of the gateway."""

import asyncio
import base64
import gzip
import signal
import socket
import sys
from pathlib import Path

import pytest

from gateway.config.load import build_site
from gateway.inputs.errors import InputError
from gateway.outputs.web.server import MOST_CONNECTIONS
from tests.support.programs import call, to_toml, wellgate
from tests.support.rig import free_port, meter, site_document
from tests.support.web import Page, serving

GUARDED = (
    "/",
    "/devices/m1",
    "/devices/m1?part=traffic",
    "/devices/m1/hourly.csv",
    "/api/devices",
    "/api/devices/m1",
    "/metrics",
    "/static/page.js",
)


def basic(password, user="anyone"):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


async def test_a_password_guards_all_but_the_health_check(tmp_path):
    async with serving(tmp_path, meter(), web={"password": "pozo:añejo"}) as (_, page):
        for path in GUARDED:
            refused = await page.get(path)
            assert (refused.status, refused.headers["www-authenticate"][:5]) == (401, "Basic")
            assert (await page.get(path, authorization=basic("pozo:añejo"), host="pad.example")).status == 200
        for wrong in (basic("pozo"), basic(""), basic("pozo:añejo "), "Basic ===é", "Bearer pozo", "Basic"):
            assert (await page.get("/", authorization=wrong)).status == 401
        assert (await page.get("/devices/unknown")).status == 401
        assert await page.text("/healthz") == "ok\n"


async def test_with_no_password_only_hosts_that_dns_cannot_move_are_served(tmp_path):
    async with serving(tmp_path, meter()) as (_, page):
        for host in ("localhost", "LOCALHOST:9000", "127.0.0.1:8080", "[::1]:8080", "10.0.0.7"):
            assert (await page.get("/", host=host)).status == 200
        for host in ("other.example", "localhost.example:8080", "127.0.0.1.example", "[", ""):
            replies = [await page.get(path, host=host) for path in GUARDED]
            assert {reply.status for reply in replies} == {403}
            assert "set a password" in replies[0].text


async def test_it_only_reads_and_every_reply_has_the_policy(tmp_path):
    simulated = meter()
    async with serving(tmp_path, simulated) as (_, page):
        for method in ("POST", "PUT", "DELETE", "PATCH"):
            assert {(await page.get(path, method)).status for path in GUARDED} == {405}
        for path in (*GUARDED, "/nothing", "/static/server.py"):
            policy = (await page.get(path)).headers["content-security-policy"]
            assert policy.startswith("default-src 'none'")
            assert "unsafe" not in policy
        assert (await page.get("/static/server.py")).status == 404
        assert (await page.get("/api/devices")).headers["cache-control"] == "no-store"
        packed = await page.get("/static/page.css", accept_encoding="gzip")
        assert gzip.decompress(packed.body) == (await page.get("/static/page.css")).body
    assert simulated.writes == []


@pytest.mark.parametrize(
    ("table", "message"),
    [({"listen": "0.0.0.0:8080"}, "needs a password"), ({"password": ""}, "the password is empty")],
)
def test_an_open_page_is_refused(table, message):
    with pytest.raises(InputError, match=f"web: .*{message}"):
        build_site(site_document([meter()], "none", web=table), Path("site.toml"))


async def test_a_taken_port_is_a_clear_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        document = site_document([meter()], str(tmp_path / "tty"), web={"listen": str(port)})
        (tmp_path / "site.toml").write_text(to_toml(document))
        result = await wellgate("run", tmp_path / "site.toml")
    assert result.returncode == 2
    assert f"web.listen: cannot listen on 127.0.0.1:{port}" in result.stderr
    assert "Traceback" not in result.stderr


async def test_idle_connections_give_way_and_do_not_hold_up_the_stop(tmp_path):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    async with serving(tmp_path, meter()) as (_, page):
        idle = [await asyncio.open_connection("127.0.0.1", page.port) for _ in range(MOST_CONNECTIONS)]
        assert await page.text("/healthz") == "ok\n"
        assert await asyncio.wait_for(idle[0][0].read(), 30) == b""
        assert not idle[-1][0].at_eof()
        assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers
    for reader, writer in idle:
        assert await asyncio.wait_for(reader.read(), 30) == b""
        writer.close()


async def test_a_reload_moves_the_page_and_renames_its_devices(tmp_path):
    async with serving(tmp_path, meter()) as (rig, page):
        rig.document["device"][0]["name"] = "north"
        await rig.gateway.reload(build_site(rig.document, tmp_path / "site.toml"))
        assert [each["name"] for each in (await page.get("/api/devices")).json] == ["north"]
        moved = Page(free_port())
        await rig.gateway.reload(
            build_site(rig.document | {"web": {"listen": moved.port}}, tmp_path / "site.toml")
        )
        assert await moved.has("/devices/north", "<h1>north</h1>")
        with pytest.raises(ConnectionRefusedError):
            await page.get("/")


async def test_its_libraries_are_loaded_only_for_a_site_that_has_it(tmp_path):
    script = """
import asyncio, sys, gateway
async def main():
    async with gateway.Gateway(gateway.load_site(sys.argv[1])):
        print(*sorted({"uvicorn", "starlette", "jinja2"} & set(sys.modules)))
asyncio.run(main())
"""
    for table, loaded in (({}, ""), ({"web": {"listen": free_port()}}, "starlette uvicorn")):
        (tmp_path / "site.toml").write_text(to_toml(site_document([meter()], str(tmp_path / "tty"), **table)))
        assert (await call(sys.executable, "-c", script, tmp_path / "site.toml")).stdout == f"{loaded}\n"
