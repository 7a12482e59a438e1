"""A line: the one owner of a port. It keeps the port open and lends it out, a request at a time."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator

from gateway.field.line.arbiter import ASLEEP, Arbiter, Priority
from gateway.field.line.echo import Echo
from gateway.field.line.hang_ups import HangUps
from gateway.field.line.links import Connector, Link, open_link
from gateway.field.line.master import Master, Tracer
from gateway.field.line.radio import Radios
from gateway.field.line.strays import Strays
from gateway.profiles import values
from gateway.runtime.backoff import Backoff
from gateway.runtime.deadlines import Cause
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.state.live import DeviceState
from gateway.state.traffic import LineState
from gateway.wire import telnet
from gateway.wire.errors import LinkDown, NoAnswer, PortBusy, Silence, Stalled

LISTEN_TIMEOUT = "listen_timeout"
_FIRST_REOPEN, _SLOWEST_REOPEN = 0.25, 4.0
_STEADY = 1.0
_LESS_LOAD = "cure any timeouts, or poll less often or fewer points (`wellgate check` shows the load)"
_SILENCES = 3
"""So many requests in a row with not a byte in return, to as many meters, suggest a half-open connection."""


class Line:
    """One port, and the meters on it."""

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
        self._strays = Strays(state.subject, problems)
        self.master = Master(self.settings, self.echo, self._strays, tracer)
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
        self._radios = Radios(self.settings, self.master, self._listen_timeout)
        self._has_radios = self._stalled = self._first_bytes = False
        self.speaks_telnet = False
        self._opened_at = -math.inf
        self._hang_ups = HangUps()
        self._reopening = False
        """The connection has ended after doing its work, so the next is expected at once."""
        self._silent: list[DeviceState] = []
        self._relief: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self._tasks.start("port", self._keep_open)

    async def open(self) -> None:
        """Open the port once, for a command that should fail rather than wait. Raises LinkDown."""
        self.master.link_lost.clear()
        self._first_bytes = bool(self.settings.server)
        self._link = self.master.link = await self._connect(self.settings, self)
        self.master.replies = 0
        self.state.up, self._opened_at, self._reopening = True, self._loop.time(), False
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
        self._strays.close()
        if self._radios.awake.is_set():
            with contextlib.suppress(LinkDown):
                await self._radios.sleep()
        await self._close()

    def received(self, data: bytes) -> None:
        if self._first_bytes:
            self._first_bytes, self.speaks_telnet = False, telnet.is_greeting(data)
            if self.speaks_telnet:
                text = "the terminal server is in telnet mode, which changes some bytes of Modbus frames"
                self._problems.report(self.state.subject, "telnet", text, telnet.CURE)
            else:
                self._problems.clear(self.state.subject, "telnet")
        self.master.received(data)

    def lost(self, reason: str) -> None:
        if self.master.link and self.settings.server:
            self._hang_ups.note(self.master.replies, self._loop.time())
        self.master.lost(reason)

    def join(self, meter: DeviceState) -> None:
        """Every meter acts on a broadcast, so it goes only to an address that is the selection for all."""
        self.members.append(meter)
        devices = [member.device for member in self.members if member.device.dialect.radio_groups]
        if addresses := {device.addressing.radio_select for device in devices}:
            self._radios.set_address(addresses.pop() if len(addresses) == 1 else None)
        if meter.device.radio_group and not self._has_radios:
            self._has_radios = True
            self._tasks.start("radios", self._put_to_sleep)

    def leave(self, meter: DeviceState) -> None:
        self.members.remove(meter)
        self.count_responsive()

    @property
    def has_time(self) -> bool:
        """Whether it can carry checks beyond those that are needed."""
        return self.state.load < 0.5 and not self.arbiter.overloaded

    async def require_port(self) -> None:
        """Wait out the moment in which a converter that closes its connections is connected to anew."""
        if self.master.link and self._hang_ups.is_due(self.master.replies, self._loop.time()):
            self.master.lost("the converter is about to hang up, so connecting anew")
        if self.master.link is None and (self._reopening or (self._link and self._was_useful())):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.settings.timeout):
                    await self.opened.wait()
        if self.master.link is None:
            raise LinkDown(self.master.why_down)

    def why_waiting(self) -> Cause:
        """For work that is overdue with no failure of its own."""
        if self.master.link is None:
            return Cause(self.master.why_down, LinkDown.cure)
        return Cause(f"{self.state.subject} is busy with other work", _LESS_LOAD)

    def next_tick(self, period: float) -> float:
        """All meters keep to one grid, so work that is due together wakes the CPU, and a radio, once."""
        now = self._loop.time()
        if period <= 0:
            return now
        return self._origin + period * (math.floor((now - self._origin) / period + 1e-6) + 1)

    @contextlib.asynccontextmanager
    async def turn(self, meter: DeviceState | None, priority: Priority, since: float) -> AsyncIterator[None]:
        """Hold the line, with the meter's radio group awake. An address that only a host asks has none."""
        group = meter.device.radio_group if meter else None
        await self.arbiter.acquire(priority, since, group)
        began, answered = self._loop.time(), True
        self.master.has_time = self.has_time and priority is not Priority.HOST
        try:
            if group:
                await self.require_port()
                await self._radios.select(group)
            yield
        except NoAnswer as error:
            answered = isinstance(error, LinkDown)
            if isinstance(error, Stalled):
                self._stalled = True
                self._problems.report(
                    self.state.subject, "output", f"its output is stalled: {error}", error.cure
                )
            if meter and isinstance(error, Silence) and self.master.heard_at < began:
                self._note_silence(meter)
            raise
        finally:
            if self.master.heard_at >= began:
                self._silent.clear()
            if self._stalled and self.master.answered_at >= began:
                self._stalled = False
                self._problems.clear(self.state.subject, "output")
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
            self._problems.report(self.state.subject, "overload", text, _LESS_LOAD)

    def _relieve(self) -> None:
        self.arbiter.overloaded = False
        self._problems.clear(self.state.subject, "overload")

    async def _keep_open(self) -> None:
        backoff = Backoff(_FIRST_REOPEN, _SLOWEST_REOPEN)
        while True:
            try:
                await self.open()
                await self.master.link_lost.wait()
                self._reopening = self._was_useful()
                await self._close()
            except LinkDown as error:
                self.master.why_down = str(error)
                # A converter that has just closed a connection may need a moment before it takes the next.
                if not self._reopening or backoff.failures:
                    self._reopening = False
                    self._problems.report(self.state.subject, "port", str(error), self._cure(error))
                    for meter in self.members:
                        meter.fail(str(error))
            else:
                if self._reopening:
                    backoff.reset()
                    continue
            await backoff.wait()

    def _was_useful(self) -> bool:
        """A connection that carried a reply, or lasted a while, was no failed attempt."""
        lasted = self._loop.time() - self._opened_at > _STEADY
        return lasted or self.master.replies > 0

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

    async def _put_to_sleep(self) -> None:
        radios = self._radios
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
