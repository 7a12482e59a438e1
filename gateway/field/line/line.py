"""A line: the one owner of a port. It keeps the port open and lends it out, a request at a time."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator

from gateway.field.line.arbiter import ASLEEP, Arbiter, Priority
from gateway.field.line.echo import Echo
from gateway.field.line.links import Connector, Link, open_link
from gateway.field.line.master import Master, Tracer
from gateway.field.line.radio import Radios
from gateway.profiles import values
from gateway.runtime.backoff import Backoff
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.state.live import DeviceState
from gateway.state.traffic import LineState
from gateway.wire.errors import LinkDown, NoAnswer, PortBusy, Silence

LISTEN_TIMEOUT = "listen_timeout"
_FIRST_REOPEN, _SLOWEST_REOPEN = 0.25, 4.0
_SILENCES = 3
"""So many requests in a row with not a byte in return, to as many meters, suggest a half-open connection."""


class Line:
    def __init__(
        self,
        state: LineState,
        problems: Problems,
        tracer: Tracer | None = None,
        connect: Connector = open_link,
    ) -> None:
        self.state = state
        self.settings = state.settings
        self.echo = Echo(self.settings, state.subject, problems)
        self.master = Master(self.settings, self.echo, tracer)
        self.arbiter = Arbiter(state)
        self.members: list[DeviceState] = []
        self.opened = asyncio.Event()
        """Set, and replaced by a new one, each time the port opens."""
        self._problems = problems
        self._connect = connect
        self._loop = asyncio.get_running_loop()
        self._origin = self._loop.time()
        self._tasks = Tasks(state.subject, problems)
        self._link: Link | None = None
        self._radios: Radios | None = None
        self._silent: list[DeviceState] = []
        self._relief: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self._tasks.start("port", self._keep_open)

    async def open(self) -> None:
        """Open the port once, for a command that should fail rather than wait. Raises LinkDown."""
        self.master.link_lost.clear()
        self._link = self.master.link = await self._connect(self.settings, self.master)
        self.state.up = True
        self._problems.clear(self.state.subject, "port")
        if self._link.shortfall:
            cure = "use an adapter that has it, or remove rs485, rts_lead and rts_tail"
            self._problems.report(self.state.subject, "keying", self._link.shortfall, cure)
        opened, self.opened = self.opened, asyncio.Event()
        opened.set()

    async def stop(self) -> None:
        """Stop the line's meters first."""
        await self._tasks.stop()
        if self._relief:
            self._relief.cancel()
        if self._radios and self._radios.awake.is_set():
            with contextlib.suppress(LinkDown):
                await self._radios.sleep()
        await self._close()

    def next_tick(self, period: float) -> float:
        """All meters keep to one grid, so work that is due together wakes the CPU, and a radio, once."""
        now = self._loop.time()
        if period <= 0:
            return now
        return self._origin + period * (math.floor((now - self._origin) / period + 1e-6) + 1)

    @contextlib.asynccontextmanager
    async def turn(self, meter: DeviceState, priority: Priority, since: float) -> AsyncIterator[None]:
        """Hold the line, with the meter's radio group awake."""
        group = meter.device.radio_group
        await self.arbiter.acquire(priority, since, group)
        began, answered = self._loop.time(), True
        try:
            if group:
                await self._radios_for(meter).select(group)
            yield
        except NoAnswer as error:
            answered = isinstance(error, LinkDown)
            if isinstance(error, Silence) and self.master.heard_at < began:
                self._note_silence(meter)
            raise
        finally:
            if self.master.heard_at >= began:
                self._silent.clear()
            self.arbiter.release(answered=answered)

    def count_responsive(self) -> None:
        """A meter has reached another stage."""
        self.arbiter.responsive = sum(meter.life.may_be_asked for meter in self.members)

    def overrun(self, period: float, took: float) -> None:
        """A meter's polls keep taking longer than their period; 0 asks for just that."""
        self.arbiter.overloaded = True
        if self._relief:
            self._relief.cancel()
        self._relief = self._loop.call_later(max(30.0, 4 * took), self._relieve)
        if period:
            text = (
                f"overloaded: polls asked for every {period:g} s take {took:.2g} s, so its meters take turns"
            )
            cure = "cure any timeouts, or poll less often or fewer points (`wellgate check` shows the load)"
            self._problems.report(self.state.subject, "overload", text, cure)

    def _relieve(self) -> None:
        self.arbiter.overloaded = False
        self._problems.clear(self.state.subject, "overload")

    async def _keep_open(self) -> None:
        backoff = Backoff(_FIRST_REOPEN, _SLOWEST_REOPEN)
        while True:
            began, replies = self._loop.time(), self._replies()
            try:
                await self.open()
                await self.master.link_lost.wait()
                await self._close()
            except LinkDown as error:
                self.master.why_down = str(error)
                self._problems.report(self.state.subject, "port", str(error), self._cure(error))
                for meter in self.members:
                    meter.fail(str(error))
            # A connection that carried replies was no failed attempt, however soon it ended.
            if self._replies() > replies or self._loop.time() - began > 2 * _SLOWEST_REOPEN:
                backoff.reset()
            await backoff.wait()

    def _replies(self) -> int:
        return sum(meter.traffic.counters.replies for meter in self.members)

    def _cure(self, error: LinkDown) -> str:
        if isinstance(error, PortBusy):
            return "stop that program; retrying meanwhile"
        if self.settings.server:
            return "check the terminal server and its address; retrying meanwhile"
        return "check the cable, the port's name and this user's right to it; retrying meanwhile"

    async def _close(self) -> None:
        link, self._link, self.master.link, self.state.up = self._link, None, None, False
        if link:
            await link.close()

    def _note_silence(self, meter: DeviceState) -> None:
        if not self.settings.server or not self.members:  # A probe has no members, and expects silence.
            return
        self._silent = [*self._silent[-4 * _SILENCES :], meter]
        if len(self._silent) >= _SILENCES and len(set(self._silent)) >= min(_SILENCES, len(self.members)):
            self._silent.clear()
            self.master.lost("no meter answers, so connecting anew")

    def _radios_for(self, meter: DeviceState) -> Radios:
        if self._radios is None:
            address = meter.device.addressing.radio_select
            radios = self._radios = Radios(self.settings, self.master, address, self._listen_timeout)
            self._tasks.start("radios", lambda: self._put_to_sleep(radios))
        return self._radios

    async def _put_to_sleep(self, radios: Radios) -> None:
        while True:
            await radios.awake.wait()
            await self.arbiter.acquire(Priority.LIVE, self._loop.time(), ASLEEP)
            try:
                with contextlib.suppress(LinkDown):
                    await radios.sleep()
            finally:
                self.arbiter.release()

    def _listen_timeout(self, group: int) -> float | None:
        timeouts = []
        for meter in self.members:
            point = meter.device.profile.points.get(LISTEN_TIMEOUT)
            if meter.device.radio_group == group and point and point in meter.readings:
                timeouts.append(values.number(point, meter.readings[point].raw))
        return min(filter(None, timeouts), default=None)
