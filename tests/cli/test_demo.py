"""`wellgate demo` as a user meets it. Its ports are always free ones, or ones that the test holds."""

import asyncio
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.programs import WELLGATE, call, need, started
from tests.support.rig import until
from tests.support.web import Page

FREE_PORTS = ("--modbus-port", "0", "--mqtt-port", "0", "--web-port", "0")
PROFILES = [
    "totalflow-6400",
    "totalflow-monthly",
    "totalflow-pge",
    "totalflow-enron",
    "hawk-enron",
    "hawk-standard",
]


async def test_all_that_it_prints_works_even_with_its_ports_taken(tmp_path):
    need("mbpoll"), need("mosquitto_sub")
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = other.getsockname()[1]
        options = [taken if each == "0" else each for each in FREE_PORTS]
        with started(tmp_path / "log", *WELLGATE, "demo", *options) as demo:
            await until(lambda: "unit 6 hawk-standard online" in demo.output, 60)
            assert len(set(re.findall(rf"Port {taken} is taken, so .* is on (\d+)\.", demo.output))) == 3
            page = Page(int(re.search(r"http://127.0.0.1:(\d+)/", demo.output)[1]))
            await until(lambda: page.has("/", "All is well"))
            devices = (await page.get("/api/devices")).json
            assert [(each["unit"], each["profile"]) for each in devices] == list(enumerate(PROFILES, 1))

            *polls, subscribe, peek = map(
                shlex.split, re.findall(r"^  (\S+ .*(?:-p|peek) .*)$", demo.output, re.M)
            )
            floats, integers, group = [
                list(map(float, re.findall(r"^\[\d+\]:\s+(\S+)", (await call(*poll)).stdout, re.M)))
                for poll in polls
            ]
            assert len(floats) == 9
            assert abs(integers[0] / 10 - floats[1]) < 10 < floats[1]
            assert len(group) == 3
            assert group[0] > 0
            assert "wellgate/demo/well-1/meta {" in (await call(*subscribe, "-C", 13, "-W", 30)).stdout
            assert re.search(r"static_pressure +\d", (await call(*peek)).stdout)

            as_host = shlex.split(re.search(r"^    (mbpoll .*)$", demo.output, re.M)[1])
            assert len(re.findall(r"^\[30\d\d\]:", (await call(*as_host)).stdout, re.M)) == 9
            findings = re.search(r"(/devices/\S+)#findings", demo.output)[1]
            await until(lambda: page.has(findings, "No hourly record covers the 2 h"), 60)

            await until(
                lambda: page.has("/devices/well-5?part=history", "Daily records <small>the newest 2"), 60
            )
            site_file = Path(re.search(r"Site file +(.+)", demo.output)[1])
            assert (await call(*WELLGATE, "check", site_file)).returncode == 0
            assert await demo.stop() == 0
    assert not site_file.parent.exists()
    assert not re.search(r"Traceback|ERROR|\x1b", demo.output)


async def test_a_terminal_gets_a_table_and_ctrl_c_leaves_nothing_behind(tmp_path):
    ours, theirs = os.openpty()
    os.set_blocking(ours, False)
    screen = bytearray()
    loop = asyncio.get_running_loop()
    loop.add_reader(ours, lambda: screen.extend(os.read(ours, 65536)))
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "TMPDIR": str(tmp_path)}
    process = subprocess.Popen(
        [*WELLGATE, "demo", *FREE_PORTS], stdout=theirs, stderr=theirs, env=environment
    )
    try:
        await until(lambda: re.search(rb"totalflow-monthly .*online.* psia.* inH2O.* MCF/hour", screen), 60)
        assert list(tmp_path.iterdir())
        process.send_signal(signal.SIGINT)
        assert await asyncio.to_thread(process.wait, 30) == 0
        await until(lambda: b"Stopped." in screen)
    finally:
        process.kill()
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)
    assert b"\x1b[?25h" in screen, "the cursor is back"
    assert b"Traceback" not in screen
    assert list(tmp_path.iterdir()) == []


async def test_without_the_extra_it_says_what_to_install():
    script = "import sys; sys.modules['amqtt'] = None; from gateway.cli import main; main()"
    result = await call(sys.executable, "-c", script, "demo", *FREE_PORTS)
    assert result.returncode == 2
    assert "pip install '.[demo]'" in result.stderr
    assert "Traceback" not in result.stderr
