"""250 meters on ten lines beside 25 on one, at the default rates with Modbus TCP and MQTT on.

The lines are paced at 115200 baud, which carries 25 meters. Added memory is counted from a gateway with one
meter.
"""

import asyncio
import contextlib

from benchmarks.measure import core_shares, gateway_process, in_a_folder, memory_mib, meters_on_a_pty
from tests.support.archives import ARCHIVES
from tests.support.broker import Mosquitto
from tests.support.rig import free_port

BAUD, SETTLE, SECONDS = 115200, 120, 60


async def cost(folder, lines, meters):
    """Memory in MiB, the share of a core, and reads a second."""
    async with contextlib.AsyncExitStack() as stack:
        broker = await stack.enter_async_context(Mosquitto(folder))
        ptys = [
            await stack.enter_async_context(meters_on_a_pty(folder / f"tty{n}", meters, BAUD, history=3))
            for n in range(lines)
        ]
        devices = [
            {
                "name": f"m{unit}",
                "line": f"l{(unit - 1) // meters}",
                "address": (unit - 1) % meters + 1,
                "unit": unit,
            }
            for unit in range(1, lines * meters + 1)
        ]
        document = {
            "site": "pad",
            "timezone": "UTC",
            "line": [
                {"name": f"l{number}", "port": pty.port, "baud": BAUD} for number, pty in enumerate(ptys)
            ],
            "device": [{**device, "profile": "totalflow-6400", "archives": ARCHIVES} for device in devices],
            "modbus": [{"listen": free_port()}],
            "mqtt": {"url": broker.url},
        }
        gateway = stack.enter_context(gateway_process(folder, document))
        await asyncio.sleep(SETTLE)
        before = sum(pty.line.replies for pty in ptys)
        (share,) = await core_shares([gateway], SECONDS)
        return (
            memory_mib(gateway.pid, "VmRSS"),
            share,
            (sum(pty.line.replies for pty in ptys) - before) / SECONDS,
        )


def main():
    (base, _, _), small, large = (in_a_folder(cost, *size) for size in ((1, 1), (1, 25), (10, 25)))
    print(f"scale, 1 meter: {base:.1f} MiB")
    for count, (memory, share, reads) in ((25, small), (250, large)):
        print(f"scale, {count} meters: {memory:.1f} MiB, {share:.2%} of a core, {reads:.0f} reads/s")
    cpu, added = large[1] / small[1] / 10, (large[0] - base) / 249 / ((small[0] - base) / 24)
    print(f"scale, a meter of 250 against one of 25: CPU {cpu:.2f}, memory {added:.2f} (target 1)")


if __name__ == "__main__":
    main()
