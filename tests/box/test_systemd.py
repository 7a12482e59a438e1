"""`make test-systemd`: the bundle and its unit under Debian's kernel and systemd, in qemu-system.

The box has no network. Its second serial port is wired to a simulated meter.
"""

import re
import shutil
import subprocess
from pathlib import Path

from gateway.simulator import SimulatedLine, TcpServer
from tests.box.debian import unpack
from tests.support.programs import need, started
from tests.support.rig import meter, until

PACKAGES = "systemd python3 base-files base-passwd bash dash coreutils sed grep passwd procps util-linux"
FILES = {
    "init": """#!/bin/sh
mkdir /new && mount -t tmpfs -o mode=755 tmpfs /new
for each in /*; do [ "$each" = /new ] || cp -a "$each" /new; done
exec switch_root /new /lib/systemd/systemd
""",
    "etc/systemd/system/default.target": "[Unit]\nWants=multi-user.target trial.service\n",
    "etc/systemd/system/trial.service": """[Unit]
After=multi-user.target
[Service]
ExecStartPre=/bin/chgrp dialout /dev/ttyS1
ExecStartPre=/bin/chmod 660 /dev/ttyS1
ExecStart=/bin/sh /in_the_box.sh
StandardOutput=tty
TTYPath=/dev/ttyS0
""",
    "site.toml": """site = "pad"
timezone = "UTC"
modbus = [{ listen = "0.0.0.0:502" }]
line = [{ name = "bus", port = "/dev/ttyS1", baud = 115200, timeout = 5 }]
[[device]]
name = "m1"
profile = "totalflow-6400"
address = 1
""",
}


def make_box(folder, bundle):
    """The kernel, and the whole system as its initial RAM disk."""
    (kernel,) = unpack(folder / "kernel", "amd64", "linux-image-cloud-amd64").glob("boot/vmlinuz-*")
    root = unpack(folder, "amd64", *PACKAGES.split())
    for name, text in FILES.items():
        (root / name).write_text(text)
    (root / "init").chmod(0o755)
    for name in ("passwd", "group"):
        shutil.copy(root / f"usr/share/base-passwd/{name}.master", root / "etc" / name)
    shutil.copy(Path(__file__).with_name("in_the_box.sh"), root)
    shutil.copytree(bundle, root / "bundle")
    subprocess.run(
        f"find . | cpio --quiet -o -H newc -R 0:0 > {folder}/initrd", shell=True, cwd=root, check=True
    )
    return kernel, folder / "initrd"


async def test_start_sandbox_reload_upgrade_and_watchdog(tmp_path, bundle_for):
    qemu, _ = need("qemu-system-x86_64"), need("cpio")
    kernel, initrd = make_box(tmp_path, bundle_for("ARCH=x86_64", "PYTHON_VERSION=3.11"))
    well = meter(history=30)
    well.set("static_pressure", 512.5)
    async with TcpServer(SimulatedLine([well])) as line:
        options = "console=ttyS0 quiet systemd.show_status=0 systemd.firstboot=0 systemd.getty_auto=0"
        ports = ("-serial", "stdio", "-serial", f"tcp:127.0.0.1:{line.tcp_port}")
        machine = ("-m", 2048, "-nic", "none", "-display", "none", "-monitor", "none", "-no-reboot")
        boot = ("-kernel", kernel, "-initrd", initrd, "-append", options)
        with started(tmp_path / "console", qemu, *machine, *ports, *boot) as box:
            await until(lambda: re.search("FOUND end|Kernel panic", box.output) or box.process.poll(), 1800)
    found = dict(re.findall(r"FOUND (\S+) ?(\S*)", box.output))
    assert int(found.pop("records", 0)) >= 30, box.output
    assert found == {
        "started": "active",
        "user": "wellgate",
        "seccomp": "2",
        "etc": "read-only",
        "port": "exclusive",
        "port-502": "512.5",
        "reloaded": "1",
        "bad-reload": "refused",
        "bad-upgrade": "refused",
        "process": "same",
        "restarts-before-hang": "0",
        "watchdog": "1",
        "after-hang": "active",
        "end": "here",
    }, box.output
