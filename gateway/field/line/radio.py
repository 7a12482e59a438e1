"""Totalflow radio groups: meters sleep until a broadcast names their group."""

import asyncio
import math
from collections.abc import Callable

from gateway.config.line import LineSettings
from gateway.field.line.arbiter import ASLEEP
from gateway.field.line.master import Master
from gateway.wire import requests

_REPEAT_PAUSE = 0.02
"""Between two wake-up broadcasts: short enough for one to fall inside any listening window."""
_ASSUMED_LISTEN_TIMEOUT = 2.0


class Radios:
    """Call only while holding the line. `listen_timeout` gives a group's shortest, once it is known."""

    def __init__(
        self,
        settings: LineSettings,
        master: Master,
        listen_timeout: Callable[[int], float | None],
    ) -> None:
        self.awake = asyncio.Event()
        self._settings = settings
        self._master = master
        self._address: int | None = None
        self._listen_timeout = listen_timeout
        self._loop = asyncio.get_running_loop()
        self._selected = ASLEEP
        self._named_at = -math.inf

    def set_address(self, address: int | None) -> None:
        """Where the meters now on the line take the selection. With None, nothing may be broadcast."""
        if address != self._address:
            self._address, self._selected = address, ASLEEP

    async def select(self, group: int) -> None:
        listen = self._listen_timeout(group) or _ASSUMED_LISTEN_TIMEOUT
        age = self._loop.time() - self._named_at
        if group != self._selected or age >= listen:
            await self._wake(group)
        elif age >= listen / 2:
            await self._name(group)

    async def sleep(self) -> None:
        self._selected = ASLEEP
        self.awake.clear()
        for _ in range(2):  # Nothing answers a broadcast, and a missed one leaves the radios on.
            await self._name(ASLEEP)

    async def _wake(self, group: int) -> None:
        self._selected = ASLEEP
        self.awake.set()
        await self._name(group)
        until = self._named_at + self._settings.duty_cycle
        while self._named_at < until:
            await self._name(group)
        self._selected = group

    async def _name(self, group: int) -> None:
        request = requests.write_register(self._address or 0, group.to_bytes(2))
        if self._address is not None:
            await self._master.broadcast(request)
        self._named_at = self._loop.time()
        await asyncio.sleep(self._settings.timing.frame(len(request.pdu)) + _REPEAT_PAUSE)
