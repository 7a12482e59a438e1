"""Sixteen clients reading 100 registers, from the gateway while it polls, and from two other servers.

The clients are one small C program that checks each reply. The servers take turns, and each figure is the
median of five rounds. It needs gcc and Debian's libmodbus-dev.
"""

import asyncio
import contextlib
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import gateway_process, in_a_folder, meters_on_a_pty
from tests.support.programs import call, started
from tests.support.rig import free_port, site_document, until

PEERS = Path(__file__).parent / "peers"
CLIENTS, ROUNDS, SECONDS = 16, 5, 4


def compiled(folder, name, *libraries):
    subprocess.run(["gcc", "-O2", "-o", folder / name, PEERS / f"{name}.c", *libraries], check=True)
    return folder / name


async def replies_a_second(folder):
    clients, libmodbus = compiled(folder, "clients"), compiled(folder, "libmodbus_server", "-lmodbus")
    ports = {name: free_port() for name in ("wellgate", "pymodbus", "libmodbus")}

    async def rate(name, seconds, vary=0):
        return float((await call(clients, ports[name], CLIENTS, seconds, vary)).stdout or 0)

    async with meters_on_a_pty(folder / "tty", 1) as line, contextlib.AsyncExitStack() as stack:
        device, listener = {"points": ["7001-7198"], "poll": 2}, {"listen": ports["wellgate"]}
        stack.enter_context(
            gateway_process(
                folder, site_document(line.line.meters, line.port, device=device, modbus=[listener])
            )
        )
        stack.enter_context(
            started(folder / "log", sys.executable, PEERS / "pymodbus_server.py", ports["pymodbus"])
        )
        stack.enter_context(started(folder / "log", libmodbus, ports["libmodbus"]))
        for name in ports:
            await until(lambda name=name: rate(name, 0.2, vary=1))
        await asyncio.sleep(3)
        runs = [(name, 0) for name in ports] + [("wellgate", 1), ("libmodbus", 1)]
        rounds = [
            {(name, vary): await rate(name, SECONDS, vary) for name, vary in runs} for _ in range(ROUNDS)
        ]
    assert all(all(each.values()) for each in rounds), "a server gave a wrong reply"
    return {run: statistics.median(each[run] for each in rounds) for run in runs}


def main():
    rates = in_a_folder(replies_a_second)
    for name, vary, target in (("pymodbus", 0, 10), ("libmodbus", 0, 0.95), ("libmodbus", 1, 0.6)):
        ours, theirs = rates["wellgate", vary], rates[name, vary]
        figures = f"{ours:.0f} replies/s, {name} {theirs:.0f}, ratio {ours / theirs:.2f} (target {target})"
        print(f"server, {'differing' if vary else 'repeated'} requests: {figures}")


if __name__ == "__main__":
    main()
