"""Running a bundle's install script under a folder, and seeing the result collect records."""

import json
import os

from gateway.simulator import SimulatedLine, TcpServer
from tests.support.archives import ARCHIVES
from tests.support.broker import Mosquitto, subscribed
from tests.support.programs import call, mbpoll, started, to_toml
from tests.support.rig import free_port, meter, site_document, until
from tests.support.web import Page


def offline(root, **more):
    """An environment with no index, no proxy and nothing of the checkout's."""
    return {
        "PATH": os.defpath,
        "ROOT": str(root),
        "PIP_NO_INDEX": "1",
        **{k: str(v) for k, v in more.items()},
    }


async def install(bundle, root, *arguments, **environment):
    return await call(
        "sh", bundle / "install.sh", *arguments, env=offline(root, **environment), cwd="/", timeout=900
    )


async def install_and_collect(bundle, folder, python):
    """With every output on. Returns the installed command and site file."""
    wells, root = [meter(history=30), meter("hawk-enron", 2, history=30)], folder / "box"
    wells[0].set("static_pressure", 512.5)
    modbus, page = free_port(), Page(free_port())
    async with (
        TcpServer(SimulatedLine(wells)) as line,
        Mosquitto(folder) as broker,
        subscribed(broker.port, "wellgate/#") as cloud,
    ):
        outputs = {"modbus": [{"listen": modbus}], "web": {"listen": page.port}, "mqtt": {"url": broker.url}}
        outputs["sparkplug"] = {"url": broker.url, "group": "g"}
        document = site_document(wells, line.port, {"timeout": 5}, {"archives": ARCHIVES}, **outputs)
        (folder / "site.toml").write_text(to_toml(document))
        done = await install(bundle, root, folder / "site.toml", PYTHON=python)
        assert done.returncode == 0, done.stderr
        command, site = root / "opt/wellgate/bin/wellgate", root / "etc/wellgate/site.toml"
        with started(folder / "log", command, "run", site, env=offline(root), cwd="/") as gateway:
            for name in ("m1", "m2"):
                await until(lambda name=name: len(cloud.on(f"/{name}/hourly")) >= 30, 300)
            assert await mbpoll(modbus, "-r", 61003, "-t", "4:float", "-B") == {61003: "512.5"}
            assert await page.has("/", "2 of 2 meters online")
            assert await gateway.stop() == 0
            assert "Traceback" not in gateway.output
    exported = await call(command, "export", site, "--device", "m2", "--format", "jsonl", env=offline(root))
    assert exported.returncode == 0, exported.stderr
    raws = [bytes.fromhex(json.loads(row)["raw"]) for row in exported.stdout.splitlines()]
    assert raws[:30] == wells[1].logged("hourly")[:30]
    return command, site
