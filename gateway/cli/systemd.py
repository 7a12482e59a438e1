"""Telling systemd how the gateway is, by the protocol of sd_notify(3). Without systemd this does nothing."""

import asyncio
import contextlib
import os
import re
import socket

_BEATS = 4
"""In each watchdog period, so that one slow turn of the loop does not end the process."""


def notify(*assignments: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        # A manager that is not listening must not stop the gateway, or hold up its loop.
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            message = "\n".join(" ".join(each.splitlines()) for each in assignments)
            manager.sendto(message.encode(errors="replace"), re.sub("^@", "\0", address))


async def feed_watchdog() -> None:
    """It runs on the event loop and not in a thread, so a loop that hangs gets the gateway restarted."""
    period, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if period.isdecimal() and int(period) and os.environ.get("WATCHDOG_PID", own) == own:
        while True:
            notify("WATCHDOG=1")
            await asyncio.sleep(int(period) / 1e6 / _BEATS)
