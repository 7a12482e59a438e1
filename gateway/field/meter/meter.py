"""A meter as its jobs see it: something to ask, once it is known to be there and to be the right one."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass

from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.field.meter.identity import Mismatch, Verifier
from gateway.field.meter.polled import Polled, likely_blocks, prerequisites
from gateway.field.meter.reader import Reader
from gateway.profiles.points import Point
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.state.life import Event
from gateway.state.live import DeviceState
from gateway.wire.errors import Garbled, NotSent, WrongLength
from gateway.wire.requests import Request

_RECHECKING = "the meter's identity is being checked again"


class IdentityInDoubt(Garbled):
    """A reply that puts the meter's identity in doubt. It is checked again before anything more is read."""


GroupPoll = Callable[[float], Awaitable[bool]]
"""Is given the live poll's start, and returns False on no answer."""


@dataclass(frozen=True, eq=False, slots=True)
class Identification:
    """One passing of the identity checks. After the next, the meter may be another, or cold-started."""

    meter_id: str | None = None
    """None for a meter that has no id, or a blank one."""
    replaced_at: float | None = None
    """When it was first found in another meter's place, in UTC. Its older records are not this well's."""


class Meter:
    def __init__(self, state: DeviceState, line: Line, problems: Problems) -> None:
        self.device = device = state.device
        self.state = state
        self.line = line
        self.problems = problems
        self.channel = Channel(line, state, likely_blocks(device))
        self.reader = Reader(device, self.channel, self._refused)
        self.polled = Polled(device)
        self.identification = Identification()
        """The latest. Work of several steps keeps it, and stops when the meter no longer `holds` it."""
        self._group_polls: list[GroupPoll] = []
        self._verifier = Verifier(device, self.channel)
        self._stage_changed = asyncio.Event()
        self._tasks = Tasks(device.subject, problems)
        self._jobs: dict[str, Callable[[], Awaitable[None]]] = {}
        state.on_stage = self._on_stage
        line.members.append(state)

    # For jobs

    def add_job(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """It runs from `start` to `stop`. After an unexpected error, which is reported, it starts again."""
        self._jobs[name] = job

    def add_group_poll(self, poll: GroupPoll) -> None:
        """Each live poll begins with it."""
        self._group_polls.append(poll)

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
        return await self.channel.ask(request, priority, once=once, before_send=before_send)

    async def read(self, points: Iterable[Point], priority: Priority) -> dict[Point, bytes]:
        """Read now, and keep and announce the result. Points that the meter refuses are left out."""
        raws: dict[Point, bytes] = {}
        since = asyncio.get_running_loop().time()
        for block in self.reader.plan(frozenset(points)):
            self._require_ready()
            raws |= await self.fetch(block, priority, since)
        self.state.announce(raws)
        return raws

    async def confirm_identity(self, priority: Priority) -> None:
        """Make sure that this is still the meter that was identified. Raises NoAnswer if it may not be."""
        self._require_ready()

    # For the poller, and for commands that talk to one meter

    async def probe(self, priority: Priority, since: float) -> None:
        """One small request, to learn whether it is there. Raises NoAnswer."""
        await self.channel.probe(priority, since)
        self.state.advance(Event.ANSWERED)

    async def identify(self, priority: Priority, since: float | None = None) -> None:
        """Check the identity, then read what the values depend on. Raises Mismatch or another LineError."""
        self.state.advance(Event.ANSWERED)
        try:
            checked = await self._verifier.verify(priority, since)
        except Mismatch as error:
            self.state.discard_readings(f"{error}; {error.cure}")
            raise

        def take(raws: dict[Point, bytes]) -> None:
            if self._verifier.contradicted(raws):
                raise IdentityInDoubt(_RECHECKING)
            checked.update(raws)

        self.reader.forget()
        for block in self.reader.plan(frozenset(prerequisites(self.device)).difference(checked)):
            await self.reader.read(block, priority, since, take)
        self.identification = Identification()
        self.state.advance(Event.PASSED)
        self._keep(checked)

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
        if not self.is_identified or self._verifier.contradicted(raws):
            self.recheck_identity()
            raise IdentityInDoubt(_RECHECKING)

    def recheck_identity(self) -> None:
        """Nothing more is asked or kept until the meter has been identified afresh."""
        self.state.advance(Event.CONTRADICTED)

    async def start(self) -> None:
        for name, job in self._jobs.items():
            self._tasks.start(name, job)

    async def stop(self) -> None:
        await self._tasks.stop()
        self.state.advance(Event.SILENT)
        self.line.members.remove(self.state)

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
        if self._verifier.contradicted(dict.fromkeys(points)):
            self.recheck_identity()
