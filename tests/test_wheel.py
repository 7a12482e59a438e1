"""The wheel holds all that the gateway needs: it is built, unpacked, and run away from the checkout."""

import os
import re
import sys
import sysconfig
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

from tests.support.programs import started
from tests.support.rig import until
from tests.support.web import Page


async def test_the_demo_and_its_page_run_from_the_wheel_alone(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
        assert {name.partition("/")[0].partition("-")[0] for name in archive.namelist()} == {
            "gateway",
            "wellgate",
        }
    # With -S no .pth file is read, so the editable install cannot stand in for something left out.
    folders = [tmp_path / "installed", sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders)), "TMPDIR": str(tmp_path)}
    command = (
        sys.executable,
        "-S",
        "-m",
        "gateway",
        "demo",
        "--modbus-port=0",
        "--mqtt-port=0",
        "--web-port=0",
    )
    with started(tmp_path / "log", *command, cwd=tmp_path, env=environment) as demo:
        await until(lambda: "http://" in demo.output or demo.process.poll() is not None, 60)
        assert demo.process.poll() is None, demo.output
        page = Page(int(re.search(r"http://127.0.0.1:(\d+)/", demo.output)[1]))
        await until(lambda: page.has("/", "6 of 6 meters online"))
        assets = re.findall(r'"\.\.(/static/.+?)"', await page.text("/devices/well-3"))
        assert {(await page.get(path)).status for path in assets} == {200}
        assert await demo.stop() == 0
