"""Each page's commands, in order, as a reader would paste them.

Only the ports differ: a serial port becomes a simulated one, and a TCP port a free one on loopback.
A page that does not make its own site file gets one, with well-1 (a Totalflow) and well-2 (a Hawk).
"""

import ast
import asyncio
import contextlib
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner

import gateway
from gateway.cli import main
from gateway.simulator import PtyServer, SimulatedLine
from gateway.wire.framing import Framing
from tests.docs.pages import ROOT, blocks, commands, each_page
from tests.support.broker import Mosquitto
from tests.support.programs import call, need, started, to_toml
from tests.support.rig import free_port, meter, until

NOT_HERE = re.compile(
    r"(\w+=\S+ )*(\S*/)?(make|sudo|docker|ssh|scp|systemctl|journalctl|useradd|install|sed|pip|python3?)\b"
)
"""These install things, need root or another machine, or run the tests themselves."""
STAYS = re.compile(r"wellgate (run|simulate)\b|mosquitto_sub\b")
NEEDS_GATEWAY = re.compile(
    r"\b(wellgate (peek|export|resend|redecode|report)|mbpoll|mosquitto_[ps]ub|curl)\b"
)
OWN_SITE = re.compile(r"wellgate (probe|simulate)\b")
METERS = {"pge": ["totalflow-pge"], "register-map": ["totalflow-6400"]}


class Reader:
    """Someone at a terminal, in an empty folder."""

    def __init__(self, page, folder, stack):
        self.page, self.folder, self.stack = page, folder, stack
        self.ports = {usual: free_port() for usual in (5020, 5502, 8080, 1883)}
        self.own_site = any(map(OWN_SITE.search, commands(page)))
        self.site, self.gateway, self.background = folder / "site.toml", None, []

    async def line(self, *meters):
        server = PtyServer(SimulatedLine(meters, Framing(meters[0].framing)))
        return (await self.stack.enter_async_context(server)).port

    async def prepare(self):
        (self.folder / "docs").symlink_to(ROOT / "docs")
        for name, text in re.findall(r"`(\w+\.csv)`:\n\n```csv\n(.*?)```", self.page.read_text(), re.S):
            (self.folder / name).write_text(text)
        if self.own_site:
            return
        profiles = METERS.get(self.page.stem, ["totalflow-6400", "hawk-enron"])
        port = await self.line(*(meter(name, at, history=30) for at, name in enumerate(profiles, 1)))
        devices = [{"name": f"well-{at}", "profile": p, "address": at} for at, p in enumerate(profiles, 1)]
        document = {"site": "pad-17", "timezone": "UTC", "line": [{"name": "bus1", "port": port}]}
        document |= {"device": devices, "modbus": [{"listen": self.ports[5020]}]}
        text = "\n".join(commands(self.page))
        if "--unit 3" in text:
            devices.append({"name": "well-3", "profile": profiles[0], "address": 3, "line": "bus2"})
            devices[0]["line"] = "bus1"
            document["line"].append({"name": "bus2", "port": await self.line(meter(profiles[0], 3))})
        if "curl" in text:
            document["web"] = {"listen": self.ports[8080]}
        if re.search("mosquitto|resend", text):
            broker = await self.stack.enter_async_context(Mosquitto(self.folder, port=self.ports[1883]))
            document["mqtt"] = {"url": broker.url, "writes": True}
            devices[0]["writable"] = ["contract_hour"]
        self.site.write_text(to_toml(document))

    async def with_our_ports(self, command):
        if "/dev/ttyUSB0" in command:
            given = dict(re.findall(r"--(profile|address|timezone) (\S+)", command))
            zone = ZoneInfo(given.get("timezone", "UTC"))
            well = meter(given.get("profile", "totalflow-6400"), int(given.get("address", 1)), zone=zone)
            command = command.replace("/dev/ttyUSB0", await self.line(well))
        command = re.sub(r"\b10\.0\.0\.\d+:502\b", "127.0.0.1:5020", command)
        command = re.sub(r"wellgate peek(?!\s+(site\.toml|\d))", "wellgate peek 5020", command)
        command = re.sub(r"\b(mosquitto_[ps]ub)\b", r"\1 -p 1883", command)
        assert set(re.findall(r"\d+\.\d+\.\d+\.\d+", command)) <= {"127.0.0.1"}
        return self.renumbered(command).replace("/tmp/meters", str(self.folder / "meters"))

    def renumbered(self, text):
        return re.sub(r"(?<=[ :])(5020|5502|8080|1883)\b", lambda usual: str(self.ports[int(usual[1])]), text)

    async def set_gateway(self, wanted):
        """It must run for some commands, and be stopped for those that open the serial port."""
        if self.gateway and not wanted:
            await self.gateway.aclose()
            self.gateway = None
        if wanted and not self.gateway:
            self.gateway = await self.stack.enter_async_context(contextlib.AsyncExitStack())
            site = gateway.load_site(self.site)
            running = await self.gateway.enter_async_context(gateway.Gateway(site))
            await until(
                lambda: all(running.values(d.name).get("flow_rate") is not None for d in site.devices)
            )
            await until(lambda: (site.data_dir / "wellgate.db").exists())

    async def paste(self, command):
        for program in re.findall(r"\b(mbpoll|mosquitto_[ps]ub|curl|jq|sqlite3)\b", command):
            need(program)
        if not self.own_site:
            await self.set_gateway(NEEDS_GATEWAY.search(command))
        elif self.site.exists():
            self.site.write_text(self.renumbered(self.site.read_text()))
        if damaged := re.search(r"--damaged (\S+)", command):
            await self.set_gateway(False)
            shutil.copy(self.folder / "data/wellgate.db", self.folder / damaged[1])
        command = re.sub(r"\s+# .*", "", await self.with_our_ports(command))
        # The minute that a Hawk takes over a composition is tested in virtual time.
        command = command.replace(" --wait", "")
        if STAYS.match(command):
            await self.leave_running(command)
        elif command.startswith("wellgate ") and not re.search(r"[|>;&$]", command):
            arguments = shlex.split(command.replace("\\\n", ""))[1:]  # In this process, which is quicker.
            result = await asyncio.to_thread(
                CliRunner().invoke, main, arguments, "y\n", catch_exceptions=False
            )
            assert result.exit_code == 0, (command, result.output)
        else:
            result = await call("bash", "-o", "pipefail", "-ec", command, stdin="y\n")
            assert result.returncode == 0, (command, result.stderr)

    async def leave_running(self, command):
        """After `&` the next command follows at once. Otherwise the reader waits, then opens a terminal."""
        log = self.folder / f"log-{len(self.background)}"
        program = self.stack.enter_context(started(log, "bash", "-c", f"exec {command.removesuffix('&')}"))
        self.background.append(program)
        if not command.endswith("&"):
            ready = re.compile(r"is running|\[\[modbus\]\]|wellgate/")
            await until(lambda: ready.search(program.output) or program.process.poll() is not None)
            if "simulate" in command:
                self.site.write_text(program.output.partition("\n")[2])


@pytest.fixture
async def reader(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    async with contextlib.AsyncExitStack() as stack:
        yield Reader(page, tmp_path, stack)


@each_page(lambda page: not all(map(NOT_HERE.match, commands(page))))
async def test_a_pages_commands_run_as_pasted(page, reader):
    await reader.prepare()
    for command in commands(page):
        if not NOT_HERE.match(command):
            await reader.paste(command)
    for program in reader.background:
        assert program.process.poll() in (None, 0), program.output
        assert "Traceback" not in program.output


@each_page(lambda page: blocks(page, "python"))
async def test_a_pages_python_runs(page, reader):
    await reader.prepare()
    for code in blocks(page, "python"):
        # As `python -m asyncio` takes it, with await allowed outside a function.
        runner = (
            "import asyncio, sys\n"
            f"result = eval(compile(sys.stdin.read(), 'page', 'exec', {ast.PyCF_ALLOW_TOP_LEVEL_AWAIT}))\n"
            "result and asyncio.run(result)"
        )
        result = await call(sys.executable, "-c", runner, stdin=code)
        assert result.returncode == 0, result.stderr
        assert result.stdout.strip() not in ("", "None")


@each_page(lambda page: any(map(NOT_HERE.match, commands(page))))
async def test_commands_that_cannot_run_here_are_sound_and_name_what_exists(page):
    for command in filter(NOT_HERE.match, commands(page)):
        assert (await call("bash", "-nc", command)).returncode == 0, command
        for path in re.findall(r"(?<!\S)(?:docker|tests|docs)/[\w./-]+", command):
            assert (ROOT / path).exists(), command
        for targets in re.findall(r"^make((?: [a-z]+\b)+)", command):
            assert (await call(need("make"), "-n", *targets.split(), cwd=ROOT)).returncode == 0, command
