"""A line as its hosts see it: each host's requests are taken in turn, and handed to their address."""

import asyncio
from collections import deque
from collections.abc import Sequence
from functools import partial

from gateway.config.hosts import Host
from gateway.field.line.line import Line
from gateway.field.meter.meter import Meter
from gateway.field.sharing.call import Call, Withdrawn
from gateway.field.sharing.targets import Broadcast, DeviceTarget, Target
from gateway.runtime.lapsing import LapsingProblems
from gateway.runtime.tasks import Tasks
from gateway.state.site import SiteState
from gateway.wire.errors import NoAnswer
from gateway.wire.requests import BROADCAST

_RECENT, _DROPS_TOLD = 20, 3
"""So many dropped among the latest requests are a problem, and not just a poor link."""


class SharedLine:
    """It is in `registry`, under its line's name, while it runs."""

    def __init__(
        self, line: Line, meters: Sequence[Meter], site: SiteState, registry: dict[str, "SharedLine"]
    ) -> None:
        self._name = line.settings.name
        self._registry = registry
        self._tasks = tasks = Tasks(line.state.subject, site.problems)
        hosts = [state.host for state in site.hosts.values() if state.host.line == line.settings]
        self._queues = {host.name: _HostQueue(host, site) for host in hosts}
        self._devices = {meter.device.address: DeviceTarget(meter, site, tasks) for meter in meters}
        others = {address for host in hosts for address in host.settings.also}.difference(self._devices)
        self._targets: dict[int, Target] = {
            **self._devices,
            **{address: Target.unpolled(line, address, site, tasks) for address in sorted(others)},
        }
        self._broadcast = Broadcast(line, list(self._targets.values()))

    async def start(self) -> None:
        self._registry[self._name] = self
        for name, queue in self._queues.items():
            self._tasks.start(f"requests of host {name}", partial(self._work, queue))

    async def stop(self) -> None:
        del self._registry[self._name]
        await self._tasks.stop()
        for queue in self._queues.values():
            queue.problems.close()

    def serves(self, host: Host, address: int) -> bool:
        return address in self._devices or (address in host.settings.also and address in self._targets)

    def width(self, address: int, register: int) -> int | None:
        """The bytes in a register of a device, where its profile says."""
        target = self._devices.get(address)
        return target.registers.width(register) if target else None

    def submit(self, call: Call) -> None:
        queue = self._queues[call.host.name]
        queue.calls[call] = None
        queue.arrived.set()

    def withdraw(self, call: Call) -> None:
        queue = self._queues.get(call.host.name)
        if queue and call in queue.calls:
            del queue.calls[call]
            queue.dropped(call)

    async def _work(self, queue: "_HostQueue") -> None:
        while True:
            while queue.calls:
                del queue.calls[call := next(iter(queue.calls))]
                await self._handle(call, queue)
            queue.arrived.clear()
            await queue.arrived.wait()

    async def _handle(self, call: Call, queue: "_HostQueue") -> None:
        try:
            call.require_wanted()
            await (self._broadcast if call.address == BROADCAST else self._targets[call.address]).handle(call)
        except Withdrawn:
            queue.dropped(call)
        except NoAnswer as error:
            queue.unanswered(call, error)
        else:
            if call.answered or call.address == BROADCAST:
                queue.done(call)
            else:
                queue.dropped(call)
        finally:
            call.finished = True


class _HostQueue:
    """A host's waiting requests, and what became of the latest."""

    def __init__(self, host: Host, site: SiteState) -> None:
        self.calls: dict[Call, None] = {}
        self.arrived = asyncio.Event()
        self.problems = LapsingProblems(site.problems, host.subject)
        self._drops: deque[bool] = deque(maxlen=_RECENT)
        self._failures: dict[int, int] = {}
        """By address: requests in a row that the meter has not answered."""

    def done(self, call: Call) -> None:
        self._drops.append(False)
        self._failures.pop(call.address, None)
        self.problems.clear(f"address {call.address}")
        if not any(self._drops):
            self.problems.clear("late")

    def unanswered(self, call: Call, error: NoAnswer) -> None:
        call.state.counters.unanswered += 1
        self._failures[call.address] = self._failures.get(call.address, 0) + 1
        if self._failures[call.address] >= _DROPS_TOLD:
            text = f"its requests to address {call.address} get no reply: {error}"
            self.problems.report(f"address {call.address}", text, error.cure)

    def dropped(self, call: Call) -> None:
        if call.address == BROADCAST and call.withdrawn:
            return  # Its repeat stands for it.
        call.state.counters.late += 1
        self._drops.append(True)
        if sum(self._drops) < _DROPS_TOLD:
            return
        if call.withdrawn:
            cure = "raise the host's own timeout, and keep reply_within below it"
        elif call.reached_meter:
            cure = "raise reply_within, and the host's own timeout above it"
        else:
            cure = "it waited for the line: cure any timeouts there, poll less often, or raise reply_within"
        self.problems.report("late", f"its requests go unanswered: {call.objection}", cure)
