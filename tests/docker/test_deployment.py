"""No container engine is used. The files are linted, and the image's own commands are run in a folder."""

import fnmatch
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from gateway.simulator import PtyServer, SimulatedLine
from tests.support.programs import call, mbpoll, need, started
from tests.support.rig import free_port, meter, until

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
TOOLS = Path(sys.executable).parent
INSTRUCTIONS = re.findall(r"^([A-Z]+) +(.*)", (DOCKER / "Dockerfile").read_text().replace("\\\n", ""), re.M)
LAST = dict(INSTRUCTIONS)


def check(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_dockerfile_passes_hadolint():
    check(TOOLS / "hadolint", DOCKER / "Dockerfile")


def test_the_compose_files_follow_the_specification():
    files = DOCKER / "compose.yaml", DOCKER / "compose.serial.yaml"
    check(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files)


def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = tmp_path / "wellgate.service"
    unit.write_text((DOCKER / unit.name).read_text().replace("/opt/wellgate/bin", str(TOOLS)))
    assert unit.name not in check(need("systemd-analyze"), "verify", unit)
    check(need("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit)


def in_context(name):
    """By .dockerignore, for a name in the repository's root: the last pattern that matches decides."""
    patterns = (ROOT / ".dockerignore").read_text().splitlines()
    matching = [pattern for pattern in patterns if fnmatch.fnmatch(name, pattern.removeprefix("!"))]
    return not matching or matching[-1].startswith("!")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """A folder that stands for the image's root, after the Dockerfile's first stage."""
    root = tmp_path_factory.mktemp("image")
    stage = INSTRUCTIONS[1 : [word for word, _ in INSTRUCTIONS].index("FROM", 1)]
    for word, argument in stage:
        if word == "RUN":
            command = re.sub(r" /(src|opt)\b", rf" {root}/\1", argument)
            check("sh", "-c", command, env=os.environ | {"PATH": f"{TOOLS}:{os.environ['PATH']}"})
            continue
        assert word == "COPY"
        *sources, target = argument.split()
        (root / "src").mkdir(exist_ok=True)
        for source in sources:
            assert in_context(source)
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, f"{root}{target}")
    shutil.rmtree(root / "src")
    return root


class Containers(ExitStack):
    """A compose file's services as processes, with their hosts, ports and paths moved to this machine."""

    def __init__(self, image, folder, compose_file, serial_port=""):
        super().__init__()
        self.services = yaml.safe_load((DOCKER / compose_file).read_text())["services"]
        self.folder = folder
        self.ports = {port: free_port() for port in ("5020", "8080", "1883", "4001")}
        self.moves = {
            "0.0.0.0": "127.0.0.1",
            **{f"//{name}:": "//127.0.0.1:" for name in self.services},
            **{path: f"{folder}{path}" for path in ("/etc/wellgate", LAST["VOLUME"], "/mosquitto/config")},
            "/dev/ttyUSB0": serial_port,
            **self.ports,
        }
        self.environment = {"PATH": f"{image}{re.search('PATH=([^:]*)', LAST['ENV'])[1]}"}

    def moved(self, text):
        return re.sub("|".join(map(re.escape, self.moves)), lambda match: str(self.moves[match[0]]), text)

    def start(self, name, command=None):
        service = self.services[name]
        for source, target, *_ in (volume.split(":") for volume in service.get("volumes", ())):
            if source.startswith("./"):
                self._mount(DOCKER / source, Path(self.moved(target)))
        command = command or json.loads(LAST["ENTRYPOINT"]) + service.get("command", json.loads(LAST["CMD"]))
        environment = self.environment | dict.fromkeys(service.get("environment", ()), "a password")
        log = self.folder / f"{name}.log"
        return self.enter_context(started(log, *map(self.moved, command), env=environment, cwd=self.folder))

    def _mount(self, source, target):
        if source.is_dir():
            for file in source.iterdir():
                self._mount(file, target / file.name)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(self.moved(source.read_text()))

    async def healthy(self):
        command = json.loads(LAST["HEALTHCHECK"].partition("CMD")[2])
        return (await call(*map(self.moved, command), env=self.environment, cwd=self.folder)).returncode == 0

    async def online(self, unit):
        return await mbpoll(self.ports["5020"], "-r", 60001, unit=unit) == {60001: "1"}


async def test_the_demo_runs_as_composed(image, tmp_path):
    with Containers(image, tmp_path, "compose.yaml") as containers:
        assert not await containers.healthy()
        containers.start("broker", [need("mosquitto"), "-c", "/mosquitto/config/mosquitto.conf"])
        containers.start("meters")
        gateway = containers.start("gateway")
        await until(containers.healthy)
        for unit in range(1, 7):
            await until(lambda unit=unit: containers.online(unit))
        topic = "wellgate/demo/well-5/status"
        subscribe = (
            need("mosquitto_sub"),
            "-h",
            "127.0.0.1",
            "-p",
            containers.ports["1883"],
            "-C",
            1,
            "-W",
            60,
        )
        assert "online" in json.loads((await call(*subscribe, "-t", topic)).stdout)
        assert await gateway.stop() == 0
    assert any((tmp_path / "data").iterdir()), "the store is in the volume"


async def test_the_serial_site_runs_as_composed(image, tmp_path):
    async with PtyServer(SimulatedLine([meter()])) as server:
        with Containers(image, tmp_path, "compose.serial.yaml", server.port) as containers:
            gateway = containers.start("gateway")
            await until(containers.healthy)
            await until(lambda: containers.online(1))
            assert await gateway.stop() == 0
