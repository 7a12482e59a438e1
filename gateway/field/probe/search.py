"""Calling addresses on an open line, and noting who answers, however late."""

import asyncio
import contextlib
import statistics
from collections import defaultdict

from gateway.config.line import LineSettings
from gateway.field.line.line import Line
from gateway.field.line.links import Connector
from gateway.field.line.master import Tracer
from gateway.field.probe.plan import Sweep
from gateway.runtime.problems import Problems
from gateway.state.traffic import LineState, Traced, Traffic
from gateway.wire.errors import Code, Garbled, Refused, Silence
from gateway.wire.requests import is_exception


class AddressScanner:
    """It waits less than the line's timeout. The line remembers each request, and knows a late reply."""

    def __init__(self, settings: LineSettings, tracer: Tracer | None, connect: Connector) -> None:
        self.line = Line(LineState(settings), Problems(), self._note, connect)
        self.heard: dict[int, int] = {}
        """By address: the function of its first reply."""
        self.noisy: set[int] = set()
        """Addresses whose call was followed by bytes that made no frame."""
        self._tracer = tracer
        self._loop = asyncio.get_running_loop()
        self._asked_at: dict[int, float] = {}
        self._delays: dict[int, list[float]] = defaultdict(list)
        self._sent = b""
        self._understood_at = 0.0

    @property
    def echoes(self) -> bool:
        return self.line.echo.contradicts_setting

    @property
    def reply_delay(self) -> float:
        return max(map(statistics.median, self._delays.values()), default=0.0)

    async def linger(self, sweep: Sweep) -> None:
        if any(address not in self.heard for address in sweep.addresses):
            await asyncio.sleep(sweep.linger)

    async def call(self, sweep: Sweep, address: int) -> None:
        """Raises LinkDown."""
        if address in self.heard:
            return
        master, began = self.line.master, self._loop.time()
        with contextlib.suppress(TimeoutError, Refused, Silence, Garbled):
            # Where one meter is slow, so are the others: do not talk over their replies.
            async with asyncio.timeout(sweep.step + self.reply_delay):
                await master.exchange(master.peer(address, Traffic()), sweep.hello, object())
        if master.heard_at > max(began, self._understood_at):
            self.noisy.add(address)

    def _note(self, traced: Traced) -> None:
        if self._tracer:
            self._tracer(traced)
        now, address = self._loop.time(), traced.address
        if traced.sent and address is not None:
            self._asked_at[address], self._sent = now, traced.data
        elif traced.pdu or traced.data == self._sent:
            self._understood_at = now
        if not traced.sent and address is not None and address in self._asked_at and not _nobody(traced.pdu):
            self.heard.setdefault(address, traced.pdu[0])
            timing = self.line.settings.timing
            on_the_wire = timing.frame(5) + timing.frame(len(traced.pdu))
            self._delays[address].append(max(0.0, now - self._asked_at[address] - on_the_wire))


def _nobody(reply: bytes) -> bool:
    """A Modbus bridge or radio answers in the name of an address that did not."""
    return is_exception(reply) and reply[1] in (Code.UNKNOWN_UNIT, Code.NO_RESPONSE)
