"""A meter as its jobs see it: something to ask, once it is known to be there and to be the right one."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial

from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.field.meter.identifier import RECHECKING, Identification, Identifier
from gateway.field.meter.identity import IdentityInDoubt, Mismatch
from gateway.field.meter.meter_ids import MeterIds
from gateway.field.meter.polled import Polled, likely_blocks
from gateway.field.meter.reader import Reader
from gateway.field.meter.unanswered import Fetcher
from gateway.profiles.points import Point
from gateway.runtime.deadlines import Cause, Deadline
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.state.life import Event
from gateway.state.live import DeviceState
from gateway.wire.errors import LineError, NotSent, WrongLength
from gateway.wire.requests import Request

_BACKGROUND_SECONDS = 90.0


class _MeterChanged(Exception):
    """Not a LineError, so that nothing on the way retries it."""


GroupPoll = Callable[[float], Awaitable[bool]]
"""Is given the live poll's start, and returns False on no answer."""


class Meter:
    """Runs a device's jobs, and is their one way to its meter."""

    def __init__(self, state: DeviceState, line: Line, problems: Problems, ids: MeterIds) -> None:
        self.device = device = state.device
        self.state = state
        self.line = line
        self.problems = problems
        self.channel = Channel(line, state, likely := likely_blocks(device))
        self.fetcher = Fetcher(self.channel, device.subject)
        self.reader = Reader(device, self._fetch_block, self._refused)
        self.polled = Polled(device)
        self._group_polls: list[GroupPoll] = []
        self._identifier = Identifier(state, self.channel, self.fetcher, ids, likely[0])
        self._id_check = self._identifier.check
        self._stage_changed = asyncio.Event()
        self._tasks = Tasks(device.subject, problems)
        self._jobs: dict[str, Callable[[], Awaitable[None]]] = {}
        self._deadlines: list[Deadline] = []
        self._explained: Callable[[], bool] = lambda: False
        state.on_stage = self._on_stage
        self.channel.peer.on_second_reply = self._second_reply
        line.join(state)

    # For jobs

    def add_job(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """It runs from `start` to `stop`. After an unexpected error, which is reported, it starts again."""
        self._jobs[name] = job

    def deadline(self, kind: str, work: str) -> Deadline:
        """For background work: how long it may go without progress. Its time runs from `start`."""
        seconds = max(_BACKGROUND_SECONDS, 2 * self.device.stale_after)
        deadline = Deadline(
            self.problems,
            self.device.subject,
            kind,
            work,
            seconds,
            self._why_waiting,
            lambda: self._explained(),
        )
        self.add_deadline(deadline)
        return deadline

    def add_deadline(self, deadline: Deadline) -> None:
        self._deadlines.append(deadline)

    def explain_by(self, explained: Callable[[], bool]) -> None:
        """While this is true, a problem says why the meter gives nothing, and background work adds none."""
        self._explained = explained

    def add_group_poll(self, poll: GroupPoll) -> None:
        """Each live poll begins with it."""
        self._group_polls.append(poll)

    @property
    def identification(self) -> Identification:
        """The latest. Work of several steps keeps it, and stops when the meter no longer `holds` it."""
        return self._identifier.latest

    @property
    def is_ready(self) -> bool:
        """Whether it may be asked now: it answers, and has been identified."""
        return self.state.life.may_be_asked

    @property
    def is_identified(self) -> bool:
        return self.state.life.is_identified

    def holds(self, identification: Identification) -> bool:
        """Whether it may be asked, and is still the meter that was identified then."""
        return self.is_ready and self.identification is identification

    async def ready(self) -> None:
        """Wait until it may be asked."""
        while not self.is_ready:
            await self._stage_changed.wait()

    async def tick(self, period: float) -> None:
        """Wait for the next multiple of the period, or until the meter has been identified afresh."""
        await self.rest_until(self.line.next_tick(period))
        if not self.is_identified:
            await self.ready()

    async def rest_until(self, moment: float) -> None:
        """Sleep, but no longer than the meter's identity holds."""
        identification = self.identification
        if moment > asyncio.get_running_loop().time():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(moment):
                    while self.is_identified and self.identification is identification:
                        await self._stage_changed.wait()

    async def ask(
        self,
        request: Request,
        priority: Priority,
        *,
        once: bool = False,
        before_send: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The data of the meter's reply, after retries. Raises Refused or NoAnswer.

        With `once` the request is never repeated, and NotSent means that it certainly did not go out.
        """
        self._require_ready()
        identification = self.identification

        def to_the_same_meter() -> None:
            if not self.is_identified or self.identification is not identification:
                raise _MeterChanged
            before_send()

        async def check_after_silence() -> None:
            if request.exclusive and self._id_check.is_due:
                await self._id_check.run(priority)

        await_reply = partial(
            self.channel.ask,
            request,
            priority,
            once=once,
            before_retry=check_after_silence,
            before_send=to_the_same_meter,
        )
        try:
            await check_after_silence()
        except LineError as error:
            raise NotSent(str(error), error.cure) from None
        try:
            if request.exclusive or once:
                return await await_reply()
            return await self._id_check.checked(request, await_reply, priority, None, polled=False)
        except _MeterChanged:
            raise (NotSent if once else IdentityInDoubt)(RECHECKING, IdentityInDoubt.cure) from None

    async def read_unlisted(
        self, request: Request, priority: Priority, since: float | None, *, may_be_ignored: bool = False
    ) -> bytes:
        """The data of registers that are no points. With `may_be_ignored`, a lasting silence is Refused."""
        ask = self.fetcher.ask_or_refuse if may_be_ignored else self.fetcher.ask
        read = partial(ask, request, priority, since)
        return await self._id_check.checked(request, read, priority, since, polled=True)

    async def read(self, points: Iterable[Point], priority: Priority) -> dict[Point, bytes]:
        """Read now, and keep and announce the result. Points that the meter refuses are left out."""
        raws: dict[Point, bytes] = {}
        since = asyncio.get_running_loop().time()
        for block in self.reader.plan(frozenset(points)):
            self._require_ready()
            raws |= await self.fetch(block, priority, since)
        self.state.announce(raws)
        return raws

    async def confirm_identity(
        self, priority: Priority, *, within: float = 0, since: float | None = None
    ) -> None:
        """Make sure that this is still the meter that was identified. Raises a LineError if it may not be.

        A check in the last `within` seconds will do, if no silence has followed it.
        """
        self._require_ready()
        await self._identifier.confirm(priority, within, since)

    # For the poller, and for commands that talk to one meter

    async def probe(self, priority: Priority, since: float) -> None:
        """One small request, to learn whether it is there. Raises NoAnswer."""
        await self.channel.probe(priority, since)
        self.state.advance(Event.ANSWERED)

    async def identify(self, priority: Priority, since: float | None = None) -> None:
        """Check the identity, then read what the values depend on. Raises Mismatch or another LineError."""
        self.state.advance(Event.ANSWERED)
        self.channel.forget()
        self.fetcher.forget()
        try:
            raws = await self._identifier.identify(self.reader, priority, since)
        except Mismatch as error:
            self.state.discard_readings(f"{error}; {error.cure}")
            raise
        self.state.advance(Event.PASSED)
        self._keep(raws)

    async def poll_groups(self, since: float) -> set[Point]:
        """Returns the live points that the groups brought."""
        for poll in self._group_polls:
            if not await poll(since):
                break
        return self.polled.take_covered()

    def poll_failed(self, reason: str) -> None:
        self.state.advance(Event.POLL_FAILED)
        self.state.fail(reason)

    async def fetch(self, block: Block, priority: Priority, since: float | None) -> dict[Point, bytes]:
        """Read one block and keep it, with no announcement."""

        def take(raws: dict[Point, bytes]) -> None:
            self.require_identity(raws)
            self._keep(raws)
            found.update(raws)

        found: dict[Point, bytes] = {}
        try:
            await self.reader.read(block, priority, since, take)
        except WrongLength as error:
            if error.wrong_width:
                self.recheck_identity()
            raise
        return found

    def require_identity(self, raws: dict[Point, bytes]) -> None:
        """Raises IdentityInDoubt unless these values may be kept."""
        if not self.is_identified:
            raise IdentityInDoubt(RECHECKING)
        self._identifier.require_same_meter(raws)

    def recheck_identity(self) -> None:
        """Nothing more is asked or kept until the meter has been identified afresh."""
        self.state.advance(Event.CONTRADICTED)

    async def start(self) -> None:
        for name, job in self._jobs.items():
            self._tasks.start(name, job)
        for deadline in self._deadlines:
            deadline.start()

    async def stop(self) -> None:
        await self._tasks.stop()
        for deadline in self._deadlines:
            deadline.close()
        self.state.advance(Event.SILENT)
        self.line.leave(self.state)

    async def _fetch_block(self, block: Block, priority: Priority, since: float | None) -> bytes:
        read = partial(self.fetcher.fetch, block, priority, since)
        return await self._id_check.checked(block.request, read, priority, since, polled=True)

    def _second_reply(self) -> None:
        """What was last read may be another request's reply, so all is stale until it is read again."""
        self.state.expire(list(self.state.readings))
        self.recheck_identity()

    def _why_waiting(self) -> Cause:
        if self.is_ready or not self.state.reason:
            return self.line.why_waiting()
        return Cause(self.state.reason, LineError.cure)

    def _on_stage(self) -> None:
        self.line.count_responsive()
        changed, self._stage_changed = self._stage_changed, asyncio.Event()
        changed.set()

    def _keep(self, raws: dict[Point, bytes]) -> None:
        for is_live, points in itertools.groupby(raws, self.polled.live.__contains__):
            period = self.device.poll if is_live else self.device.slow_poll
            self.state.update({point: raws[point] for point in points}, period)

    def _require_ready(self) -> None:
        if not self.is_ready:
            raise NotSent(self.state.reason or "the meter is not answering")

    def _refused(self, points: Collection[Point]) -> None:
        self.state.refuse(points)
        with contextlib.suppress(IdentityInDoubt):
            self._identifier.require_same_meter(dict.fromkeys(points))
