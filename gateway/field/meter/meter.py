"""A meter as its jobs see it: something to ask, once it is known to be there and to be the right one."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator

from gateway.config.site import Device
from gateway.field.line.arbiter import Priority
from gateway.field.line.line import LISTEN_TIMEOUT, Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.field.meter.identity import Verifier
from gateway.field.meter.planner import Costs, Rules, plan
from gateway.field.meter.reader import Reader
from gateway.profiles import values
from gateway.profiles.points import Bank, Point, Rate
from gateway.runtime.problems import Problems
from gateway.runtime.tasks import Tasks
from gateway.state.live import DeviceState, Flag
from gateway.wire.errors import Garbled, NotSent, WrongLength
from gateway.wire.requests import Request


class Changed(Garbled):
    """A reply that puts the meter's identity in doubt. It is checked again before anything more is read."""


class Meter:
    def __init__(self, state: DeviceState, line: Line, problems: Problems) -> None:
        self.device = device = state.device
        self.state = state
        self.line = line
        self.problems = problems
        self.channel = Channel(line, state, _likely_blocks(device))
        self.reader = Reader(device, self.channel, self._refused)
        self.polled = polled_points(device)
        self.group_polls: list[Callable[[float], Awaitable[bool]]] = []
        """Each live poll begins with these. Each is given its start, and is False on no answer."""
        self.covered: dict[str, frozenset[Point]] = {}
        """By group: the points that it has just brought, which the live poll then leaves out."""
        self.epoch = 0
        """Rises each time the meter is identified afresh: it may have been swapped or cold-started."""
        self.unverified = asyncio.Event()
        self.unverified.set()
        self._verifier = Verifier(device, self.channel)
        self._ready = asyncio.Event()
        self._tasks = Tasks(device.subject, problems)
        self._jobs: dict[str, Callable[[], Awaitable[None]]] = {}
        line.members.append(state)

    # For jobs

    def add_job(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        """It runs from `start` to `stop`. After an unexpected error, which is reported, it starts again."""
        self._jobs[name] = job

    @property
    def is_ready(self) -> bool:
        return self._ready.is_set()

    async def ready(self) -> None:
        """Wait until the meter answers and has been identified."""
        while not self._ready.is_set():
            await self._ready.wait()

    async def tick(self, period: float) -> None:
        """Wait for the next multiple of the period, or until the meter has been identified afresh."""
        epoch = self.epoch
        await self.rest_until(self.line.next_tick(period))
        if self.unverified.is_set() and self.epoch == epoch:
            await self.ready()

    async def ask(
        self,
        request: Request,
        priority: Priority,
        *,
        once: bool = False,
        leaving: Callable[[], None] = lambda: None,
    ) -> bytes:
        """The data of the meter's reply, after retries. Raises Refused or NoAnswer.

        With `once` the request is never repeated, and NotSent means that it certainly did not go out.
        """
        self._require_ready()
        return await self.channel.ask(request, priority, once=once, leaving=leaving)

    async def read(self, points: Iterable[Point], priority: Priority) -> dict[Point, bytes]:
        """Read now, and file and announce the result. Points that the meter refuses are left out."""
        raws: dict[Point, bytes] = {}
        since = asyncio.get_running_loop().time()
        for block in self.reader.plan(frozenset(points)):
            self._require_ready()
            raws |= await self.fetch(block, priority, since)
        self.state.announce(raws)
        return raws

    def poll_also(self, points: Iterable[Point], rate: Rate) -> None:
        """Poll these too; a live point stays live. `state.serve` makes them visible."""
        live, slow = self.polled[Rate.LIVE], self.polled[Rate.SLOW]
        live, slow = (live.union(points), slow) if rate is Rate.LIVE else (live, slow.union(points))
        self.polled = {Rate.LIVE: live, Rate.SLOW: slow - live}

    # For the poller, and for commands that talk to one meter

    async def identify(self, priority: Priority, since: float | None = None) -> None:
        """Check the identity, then read what the values depend on. Raises Mismatch or another LineError."""
        checked = await self._verifier.verify(priority, since)
        self.unverified.clear()
        self.state.set_flag(Flag.WRONG_IDENTITY, False)
        self.reader.forget()
        self._file(checked)
        try:
            for block in self.reader.plan(frozenset(_groundwork(self.device)).difference(checked)):
                await self.fetch(block, priority, since)
        except BaseException:
            self.unverified.set()
            raise
        self.epoch += 1

    async def fetch(self, block: Block, priority: Priority, since: float | None) -> dict[Point, bytes]:
        """Read one block and file it, with no announcement."""

        def take(raws: dict[Point, bytes]) -> None:
            self.vouch(raws)
            self._file(raws)
            found.update(raws)

        found: dict[Point, bytes] = {}
        try:
            await self.reader.read(block, priority, since, take)
        except WrongLength as error:
            if error.wrong_width:
                self.doubt()
            raise
        return found

    def vouch(self, raws: dict[Point, bytes]) -> None:
        """Raises Changed unless these values may be filed."""
        if self.unverified.is_set() or self._verifier.contradicted(raws):
            self.doubt()
            raise Changed("the meter's identity is being checked again")

    def set_ready(self, ready: bool) -> None:
        self.line.arbiter.responsive += ready - self._ready.is_set()
        (self._ready.set if ready else self._ready.clear)()

    def doubt(self) -> None:
        self.unverified.set()
        self.set_ready(False)

    async def rest_until(self, moment: float) -> None:
        """Sleep, but no longer than the meter's identity holds."""
        if moment > asyncio.get_running_loop().time():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(moment):
                    await self.unverified.wait()

    async def start(self) -> None:
        for name, job in self._jobs.items():
            self._tasks.start(name, job)

    async def stop(self) -> None:
        await self._tasks.stop()
        self.set_ready(False)
        self.line.members.remove(self.state)

    def _file(self, raws: dict[Point, bytes]) -> None:
        for is_live, points in itertools.groupby(raws, self.polled[Rate.LIVE].__contains__):
            period = self.device.poll if is_live else self.device.slow_poll
            self.state.file({point: raws[point] for point in points}, period)

    def _require_ready(self) -> None:
        if not self._ready.is_set():
            raise NotSent(self.state.reason or "the meter is not answering")

    def _refused(self, points: Collection[Point]) -> None:
        self.state.refuse(points)
        if self._verifier.contradicted(dict.fromkeys(points)):
            self.doubt()


def polled_points(device: Device) -> dict[Rate, frozenset[Point]]:
    """The device's points, with those that the gateway needs for itself."""
    checks = _named(device, (check.point for check in device.profile.identity.checks))
    slow = {*device.points, *_groundwork(device), *checks}
    live = {point for point, rate in device.points.items() if rate is Rate.LIVE}
    # Something has to be polled often enough to tell that the meter is there.
    live = live or {next(itertools.chain(checks, _readable(device)))}
    return {Rate.LIVE: frozenset(live), Rate.SLOW: frozenset(slow - live)}


def _groundwork(device: Device) -> list[Point]:
    units = (name for point in device.points if "{" in point.unit for name in values.unit_points(point))
    radio = [LISTEN_TIMEOUT] if device.radio_group else []
    return _named(device, [*device.profile.identity.points, *units, *radio])


def _named(device: Device, names: Iterable[str]) -> list[Point]:
    points = filter(None, map(device.profile.points.get, dict.fromkeys(names)))
    return [point for point in points if device.addressing.reaches(point.bank, point.register)]


def _readable(device: Device) -> Iterator[Point]:
    reaches = device.addressing.reaches
    return (p for p in device.profile.points.values() if p.readable and reaches(p.bank, p.register))


def _likely_blocks(device: Device) -> list[Block]:
    """What to probe with before the meter has answered anything.

    The 16-bit bank reads alike in every rp16 mode, and away from its first register with any offset.
    """
    rules, costs = Rules.of(device), Costs.of(device.line)
    live = plan(polled_points(device)[Rate.LIVE], rules, costs)
    banks = [
        [p for p in _readable(device) if p.bank is bank][1:25]
        for bank in (Bank.INTEGERS, Bank.FLOATS, Bank.WORDS)
    ]
    return [*live[:1], *(block for points in banks for block in plan(frozenset(points), rules, costs))]
