"""Ten meters at the default rates with Modbus TCP and MQTT on, beside modpoll on the same live registers.

Each has its own line of simulated meters, set to rp16 = 1 so that modpoll can read them, and both publish
to one Mosquitto. modpoll has no Modbus TCP server, slow points or archives, so the gateway does more. CPU
is taken over one whole slow poll, once the backfill is done. Each is installed into an environment of
its own, as on a box: the test tools bring libraries that paho would import.
"""

import asyncio
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.measure import core_shares, gateway_process, in_a_folder, memory_mib, meters_on_a_pty
from gateway.config.load import build_site
from gateway.field.meter.planner import Costs, Rules, plan
from gateway.field.meter.polled import polled_points
from gateway.profiles.points import Bank, Rate
from gateway.store import open_reader
from tests.support.archives import ARCHIVES
from tests.support.broker import Mosquitto, subscribed
from tests.support.programs import started
from tests.support.rig import free_port, site_document, until
from tests.support.web import Page

MODPOLL = "modpoll==1.6.0"
METERS, STARTS, SETTLE, SECONDS = 10, 5, 60, 300
HISTORY = 48


def installed(folder, program, *packages):
    environment = folder / f"{program}-venv"
    subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    subprocess.run([environment / "bin/pip", "install", "-qq", *packages], check=True)
    return environment / "bin" / program


def modpoll_command(folder, document, port, broker):
    rows = []
    for device in build_site(document, folder / "site.toml").devices:
        rows.append(f"device,{device.name},{device.address}")
        for block in plan(polled_points(device)[Rate.LIVE], Rules.of(device), Costs.of(device.line)):
            table, kind = ("coil", "bool") if block.bank is Bank.BOOLEANS else ("holding_register", "float32")
            first, quantity = int.from_bytes(block.request.pdu[1:3]), int.from_bytes(block.request.pdu[3:])
            rows.append(f"poll,{table},{first},{quantity},BE_BE")
            rows += [
                f"ref,{p.name},{device.addressing.address(p.bank, p.register)},{kind},r" for p in block.points
            ]
    (folder / "modpoll.csv").write_text("\n".join(rows))
    polling = ["-d", "-f", folder / "modpoll.csv", "--serial", port, "-r", 5, "--interval", 0]
    return [
        installed(folder, "modpoll", MODPOLL, "pyserial"),
        *polling,
        "--mqtt-host",
        "127.0.0.1",
        "--mqtt-port",
        broker.port,
        "--mqtt-version",
        "5.0",
    ]


async def first_value(broker, topic, launch):
    """Median seconds from the launch until a pressure reaches the broker."""
    loop, seconds = asyncio.get_running_loop(), []
    for _ in range(STARTS):
        async with subscribed(broker.port, topic) as subscriber:
            began = loop.time()
            with launch():
                await until(
                    lambda: any(
                        b'"static_pressure": ' in each.payload.replace(b'":', b'": ')
                        for each in subscriber.heard
                    )
                )
                seconds.append(loop.time() - began)
        await asyncio.sleep(1)
    return statistics.median(seconds)


def is_backfilled(folder):
    with open_reader(folder / "data") as reader:
        return all(len(reader.newest(f"m{n}", "hourly", HISTORY)) == HISTORY for n in range(1, METERS + 1))


async def footprints(folder):
    lines = [meters_on_a_pty(folder / name, METERS, rp16=1, history=HISTORY) for name in ("ours", "theirs")]
    async with Mosquitto(folder) as broker, lines[0] as ours, lines[1] as theirs:
        outputs = {"modbus": [{"listen": free_port()}], "mqtt": {"url": broker.url}}
        document = site_document(ours.line.meters, ours.port, device={"archives": ARCHIVES}, **outputs)
        command = modpoll_command(folder, document, theirs.port, broker)
        wellgate = [installed(folder, "wellgate", Path(__file__).parents[1])]
        launch = partial(gateway_process, folder, command=wellgate)
        firsts = [
            await first_value(broker, "wellgate/+/+/values", lambda: launch(document)),
            await first_value(broker, "modpoll/+/data", lambda: started(folder / "log", *command)),
        ]
        with launch(document) as gateway, started(folder / "log", *command) as modpoll:
            while not is_backfilled(folder):
                await asyncio.sleep(5)
            await asyncio.sleep(SETTLE)
            processes, before = [gateway, modpoll.process], [line.line.replies for line in lines]
            shares = await core_shares(processes, SECONDS)
            requests = [line.line.replies - count for line, count in zip(lines, before, strict=True)]
            memories = [memory_mib(process.pid) for process in processes]
        outputs = {
            "sparkplug": {"url": broker.url, "group": "g"},
            "web": {"listen": (page := Page(free_port())).port},
        }
        with launch(document | outputs) as gateway:
            await asyncio.sleep(SETTLE)
            for path in ("/", "/devices/m1", "/metrics"):
                await page.text(path)
            print(f"footprint, with every output on: peak {memory_mib(gateway.pid):.1f} MiB (target 56)")
    return zip(("wellgate", MODPOLL), memories, shares, firsts, requests, strict=True)


def main():
    shares = []
    for name, memory, share, first, requests in in_a_folder(footprints):
        shares.append(share)
        figures = f"peak {memory:.1f} MiB, {share:.2%} of a core for {requests} reads"
        print(f"footprint, {name}: {figures}, first value after {first:.2f} s")
    print(f"footprint: CPU ratio {shares[0] / shares[1]:.2f}; the targets are 46 MiB, 0.25, and 0.7 s")


if __name__ == "__main__":
    main()
