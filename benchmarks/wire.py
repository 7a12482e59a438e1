"""Ten meters polled flat out on a pty paced at 9600 baud, against the wire's own limit.

The limit counts only the planned reads of each finished poll: their bytes, one frame gap and the meter's
turnaround. Anything else that the gateway sends, and every delay in it or the simulator, counts against it.
The first minute after the first slow poll has the checks that are made once, so it is given apart.
"""

import asyncio

from benchmarks.measure import in_a_folder
from tests.support.rig import meter, running

BAUD, TURNAROUND, FIRST, LATER = 9600, 0.02, 60, 120
_REQUEST, _REPLY_FRAME, _GAP = 8, 5, 3.5


async def flat_out(folder):
    meters = [meter(address=address) for address in range(1, 11)]
    options = {"device": {"poll": 0, "slow_poll": 86400}, "bus": {"baud": BAUD, "turnaround": TURNAROUND}}
    async with running(folder, *meters, link="pty", **options) as rig:
        await rig.settled(120)
        loop, polled = asyncio.get_running_loop(), []
        first = rig.gateway.meters["m1"]
        pressure = first.device.profile.points["static_pressure"]  # Alarms and clocks are announced too.
        rig.gateway.state.subscribe(lambda _, points: pressure in points and polled.append(loop.time()))
        await asyncio.sleep(FIRST)
        early = len(polled)
        await asyncio.sleep(LATER)
        blocks = first.reader.plan(first.polled.live)
    limit = sum((_REQUEST + _REPLY_FRAME + _GAP + block.size) * 10 / BAUD + TURNAROUND for block in blocks)
    return [(times[-1] - times[0]) / (len(times) - 1) for times in (polled[:early], polled[early:])], limit


def main():
    polls, limit = in_a_folder(flat_out)
    for when, poll in zip(("the first minute", "the next two"), polls, strict=True):
        print(
            f"wire, {when}: {poll:.4f} s a poll, limit {limit:.4f} s, ratio {poll / limit:.3f} (target 1.03)"
        )


if __name__ == "__main__":
    main()
