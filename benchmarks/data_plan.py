"""What a month costs on a metered link: real bytes with TLS, counted by the kernel on an interface.

Each site runs in a network namespace of its own, and its Mosquitto in another, with a veth pair between them.
The gateway's clock leaps over the time in which the link is quiet, so days take minutes, while TCP's own
timers run out in real time. A month is the first day, with its backfill of full logs, and the days after it
scaled to thirty. It needs `unshare`, `nsenter` and `ip`.
"""

import asyncio
import contextlib
import json
import logging
import selectors
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from gateway.outputs.mqtt.advice import Month
from gateway.simulator import Quirks
from tests.support.archives import ARCHIVES
from tests.support.programs import need, started
from tests.support.rig import meter, running

DAY = 86400
START = datetime(2027, 3, 1, 0, 7, tzinfo=UTC).timestamp()
GATEWAY, BROKER = "192.0.2.1", "192.0.2.2"
SPARSE = {"poll": 120, "slow_poll": 1800, "archive_poll": 900}
"""Still more often than these plans let anything be sent. It only spares the benchmark's CPU."""
SITES = {
    # Meters, the output and its keys, the devices' keys, seconds before the count, and seconds counted.
    "one meter in 5 MB": (1, "mqtt", {"mb_per_month": 5}, SPARSE | {"poll": 30}, DAY, 2 * DAY),
    "ten meters in 50 MB": (10, "mqtt", {"mb_per_month": 50}, SPARSE, DAY, 2 * DAY),
    "one meter in 10 MB of Sparkplug": (1, "sparkplug", {"mb_per_month": 10}, SPARSE, DAY, DAY),
    "one meter with no plan": (1, "mqtt", {}, {}, 600, 1800),
}
_FAST = {"baud": 115200}
"""A backfill keeps the link busy, so it passes in real time."""
_QUIET, _ANSWER = 0.06, 0.25
"""Real seconds to wait after a read, for TCP's delayed acknowledgement; and after a write, for the broker."""


class _Leaping(selectors.DefaultSelector):
    now = busy_until = 0.0

    def select(self, timeout=None):
        began = time.perf_counter()
        dialling = any(thread.name == "mqtt connect" for thread in threading.enumerate())
        wait = _QUIET if dialling else self.busy_until - began
        events = super().select(min(timeout, wait) if wait > 0 else 0)
        self.now += time.perf_counter() - began if wait > 0 or events else timeout
        if events:
            wrote = any(mask & selectors.EVENT_WRITE for _, mask in events)
            self.busy_until = time.perf_counter() + (_ANSWER if wrote else _QUIET)
        return events


class LeapingLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_Leaping())
        self._clock_resolution = 1e-6

    def time(self):
        return self._selector.now

    def utc(self):
        return START + self.time()

    def run_in_executor(self, executor, func, *args):
        future = self.create_future()
        future.set_result(func(*args))
        return future


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, capture_output=True, **options)


def certificates(folder):
    def make(name, *options):
        new = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
        run(need("openssl"), *new, "-keyout", f"{name}.key", "-out", f"{name}.pem", *options, cwd=folder)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=critical,CA:false"]
    make("ca", "-addext", "keyUsage=keyCertSign")
    make("broker", *signed, "-addext", f"subjectAltName=IP:{BROKER}")
    make("pad", *signed)
    return {"ca_file": "ca.pem", "cert_file": "pad.pem", "key_file": "pad.key"}


@contextlib.contextmanager
def broker_beyond_a_link(folder):
    """Gives the start of a command that runs on the broker's side."""
    files = f"cafile {folder}/ca.pem\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key\n"
    common = "user root\nallow_anonymous true\nmax_queued_messages 0\nlistener 1883 127.0.0.1\n"
    (folder / "broker.conf").write_text(f"{common}listener 8883 {BROKER}\nrequire_certificate true\n{files}")
    with started(folder / "namespace.log", "unshare", "--net", "sleep", "infinity") as holder:
        time.sleep(1)
        there = ["nsenter", "--net", "--target", holder.process.pid]
        run(need("ip"), "link", "add", "cell", "type", "veth", "peer", "tower", "netns", holder.process.pid)
        for side, name, address in (([], "cell", GATEWAY), (there, "tower", BROKER)):
            run(*side, need("ip"), "link", "set", name, "addrgenmode", "none", "gso_max_segs", 1)
            run(*side, need("ip"), "address", "add", f"{address}/30", "dev", name)
            run(*side, need("ip"), "link", "set", name, "up")
        run(*there, need("ip"), "link", "set", "lo", "up")
        with started(folder / "broker.log", *there, need("mosquitto"), "-c", folder / "broker.conf"):
            time.sleep(1)
            listen = [need("mosquitto_sub"), "-h", "127.0.0.1", "-q", 1, "-v", "-t", "wellgate/#"]
            with started(folder / "heard", *there, *listen):
                time.sleep(1)
                yield there


def on_the_interface():
    """Bytes both ways: all of them, and without the Ethernet header that a carrier does not count."""
    row = next(line for line in Path("/proc/net/dev").read_text().splitlines() if "cell:" in line)
    counts = list(map(int, row.partition(":")[2].split()))
    return counts[0] + counts[8], counts[0] + counts[8] - 14 * (counts[1] + counts[9])


async def go_through_days(meters, there):
    while True:
        await asyncio.sleep(DAY / 2)
        for each in meters:
            each.log_event()
        # A client with the gateway's id makes the broker drop it.
        run(*there, need("mosquitto_pub"), "-h", "127.0.0.1", "-i", "pad", "-t", "nothing", "-n")
        await asyncio.sleep(DAY / 2)
        for each in meters:
            each.log_event()


async def measure(folder, there, keys, name):
    count, output, plan, device, settle, seconds = SITES[name]
    meters = [meter(address=n, history=24 * 50, quirks=Quirks(filling=True)) for n in range(1, count + 1)]
    keys |= (
        plan | {"url": f"mqtts://{BROKER}", "client_id": "pad"} | ({"group": "g"} if output != "mqtt" else {})
    )
    site = {"line": _FAST, "bus": _FAST, "device": device | {"archives": ARCHIVES}, output: keys}
    async with running(folder, *meters, **site) as rig:
        days = asyncio.create_task(go_through_days(meters, there))
        await asyncio.sleep(settle)
        first = on_the_interface()
        await asyncio.sleep(seconds)
        days.cancel()
        last, state = on_the_interface(), rig.gateway.state
        status, estimate = state.brokers[output], Month.of(state.site, getattr(state.site, output))
        problems = rig.problems()
    total = (first[0] + (last[0] - first[0]) * (31 * DAY - settle) / seconds) / 1e6
    expected = estimate.total + (0 if plan else estimate.backfill)
    print(
        f"data_plan, {name}: {total:.2f} MB in 31 days; "
        f"check says {expected:.2f} ({expected / total - 1:+.0%}); "
        f"the gateway counted {status.used / last[1]:.1%} of the IP bytes; {status.connects} connections"
        + (_delivered(folder, meters) if output == "mqtt" else "")
    )
    assert not problems, problems


def _delivered(folder, meters):
    """Every record must have arrived, but for the one that the filling one displaced, and the newest."""
    heard = [line.split(" ", 1) for line in (folder / "heard").read_text().splitlines()]
    records, gaps = 0, []
    for number, simulated in enumerate(meters, 1):
        bodies = {level: [] for level in (*ARCHIVES, "values")}
        for topic, payload in heard:
            bodies.get(topic.removeprefix(f"wellgate/pad/m{number}/"), []).append(json.loads(payload))
        for archive in ARCHIVES:
            arrived = {bytes.fromhex(body["raw"]) for body in bodies[archive] if body["closed"]}
            assert set(simulated.held(archive)[1:-2]) <= arrived, (number, archive)
            records += len(arrived)
        live = (body["time"] for body in bodies["values"] if "static_pressure" in body["values"])
        times = sorted(datetime.fromisoformat(moment).timestamp() for moment in live)
        gaps += [later - earlier for earlier, later in pairwise(times)]
    return f"; {records} records, none missing; live values at most {max(gaps) / 60:.1f} minutes apart"


def one_site(name):
    with TemporaryDirectory() as scratch:
        logging.disable(logging.WARNING)  # The daily reconnect.
        folder, loop = Path(scratch), LeapingLoop()
        keys = certificates(folder)
        with (
            broker_beyond_a_link(folder) as there,
            mock.patch.object(time, "time", loop.utc),
            mock.patch.object(time, "monotonic", loop.time),
            asyncio.Runner(loop_factory=lambda: loop) as runner,
        ):
            runner.run(measure(folder, there, keys, name))


def main():
    apart = [need("unshare"), "--map-root-user", "--net", sys.executable, "-m", "benchmarks.data_plan"]
    processes = [subprocess.Popen([*apart, name]) for name in SITES]
    failures = [process.wait() for process in processes]
    assert not any(failures)


if __name__ == "__main__":
    one_site(sys.argv[1]) if sys.argv[1:] else main()
