"""What becomes of a host's request at each kind of address: a device, one in `also`, and the broadcast."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Self

from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.meter.meter import Meter
from gateway.field.sharing import writes
from gateway.field.sharing.call import Call
from gateway.field.sharing.lengths import ReplyLengths
from gateway.field.sharing.passing_events import PassingEvents
from gateway.field.sharing.registers import Registers
from gateway.field.sharing.relay import Relay
from gateway.field.sharing.served_events import ServedEvents
from gateway.field.writes.entries import entries
from gateway.field.writes.follow_up import FollowUp
from gateway.field.writes.sender import Sender
from gateway.profiles.points import Format
from gateway.runtime.tasks import Tasks
from gateway.state.site import SiteState
from gateway.store import StoreError
from gateway.store.journal import Journal
from gateway.store.records import Write
from gateway.wire import functions
from gateway.wire.errors import Code, NotSent
from gateway.wire.requests import BROADCAST, WRITE_BIT, WRITE_BITS, Request

_ON, _OFF = b"\xff\0", b"\0\0"
_AFTER_BROADCAST = 0.1
"""Time for every meter to act on it, as Modbus asks of a master."""


class Target:
    """An address on the line. `name` is the device under which its writes are journalled."""

    def __init__(self, name: str, relay: Relay, site: SiteState, tasks: Tasks) -> None:
        self.journal = Journal(site.store.journal)
        self._name = name
        self._relay = relay
        tasks.start(f"journal of {name}", self.journal.keep_up)

    @classmethod
    def unpolled(cls, line: Line, address: int, site: SiteState, tasks: Tasks) -> Self:
        name = f"{line.settings.name}-address-{address}"
        return cls(name, Relay(line, address, ReplyLengths(), None), site, tasks)

    async def handle(self, call: Call) -> None:
        """Raises NoAnswer or Withdrawn."""
        if functions.is_read(call.pdu):
            await call.answer(await self._relay.ask(call))
        else:
            await _write(call, [self], self._relay.ask)

    def entries(self, call: Call) -> list[Write]:
        return [writes.raw_entry(self._name, call)]

    def is_action(self, call: Call) -> bool:
        """Whether it makes something happen each time, so that no repeat may go unlisted."""
        return False

    def why_denied(self, call: Call) -> str:
        return "" if call.host.settings.writes else f"{call.host.subject} does not have writes = true"

    def written(self, call: Call) -> None:
        """The meter may have acted on this write."""


class DeviceTarget(Target):
    def __init__(self, meter: Meter, site: SiteState, tasks: Tasks) -> None:
        device = meter.device
        self.registers = Registers(device)
        relay = Relay(meter.line, device.address, ReplyLengths(self.registers.reply_sizes), meter)
        super().__init__(device.name, relay, site, tasks)
        self._meter = meter
        self._sender = Sender(meter, self.journal)
        self._follow_up = FollowUp(self._sender)
        for name, job in self._follow_up.jobs().items():
            tasks.start(f"{name} to {device.name}", job)
        self._events: ServedEvents | PassingEvents | None = None
        if device.served_hosts:
            self._events = ServedEvents(device, self.registers, site)
        elif device.host_owns_events and "events" in device.archives:
            self._events = PassingEvents(meter, relay, site)
        if self._events:
            tasks.start(f"events of {device.name}", self._events.watch)

    async def handle(self, call: Call) -> None:
        function, span = call.pdu[0], functions.span(call.pdu)
        at_queue = span is not None and span.start == self.registers.queue
        try:
            if at_queue and function in functions.REGISTER_READS:
                await self._read_events(call)
            elif at_queue and function == WRITE_BIT and call.pdu[3:] in (_ON, _OFF):
                await self._acknowledge(call)
            elif isinstance(self._events, ServedEvents) and functions.is_read(call.pdu):
                await call.answer(await self._events.with_own_count(call, await self._relay.ask(call)))
            else:
                await super().handle(call)
        except StoreError as error:
            raise NotSent(str(error), "put the store right first") from None

    async def _read_events(self, call: Call) -> None:
        if self._events:
            await self._events.read(call)
        else:
            await call.answer(await self._relay.ask(call, exclusive=True))

    async def _acknowledge(self, call: Call) -> None:
        if self._events:
            await self._events.acknowledge(call, call.pdu[3:] == _ON)
        else:
            await call.answer(await self._relay.ask(call))

    def entries(self, call: Call) -> list[Write]:
        touched, changes = self.registers.touched(call.pdu), self.registers.changes(call.pdu)
        found = entries(self._meter.state, call.host.name, changes)
        if not self.registers.cover(changes, call.pdu):
            at_risk = touched if functions.span(call.pdu) else self._meter.device.profile.points.values()
            shown = not any(point.format is Format.SECRET for point in at_risk)
            found.append(writes.raw_entry(self._name, call, shown=shown))
        return found

    def is_action(self, call: Call) -> bool:
        return any(point.action for point in self.registers.touched(call.pdu))

    def why_denied(self, call: Call) -> str:
        coils = functions.span(call.pdu) if call.pdu[0] in (WRITE_BIT, WRITE_BITS) else None
        if self._events and coils and self.registers.queue in coils:
            return "it could erase events unread; acknowledge them with function 5 to the meter's own address"
        return super().why_denied(call)

    def written(self, call: Call) -> None:
        touched = dict.fromkeys(self.registers.touched(call.pdu), b"")
        self._sender.mark_unknown(touched)
        self._follow_up.after(touched, changed=True)


class Broadcast:
    """Every meter on the line acts on it, so it is journalled for each."""

    def __init__(self, line: Line, targets: Sequence[Target]) -> None:
        self._line = line
        self._targets = targets

    async def handle(self, call: Call) -> None:
        await _write(call, self._targets, self._send)

    async def _send(self, call: Call) -> None:
        async with self._line.turn(None, Priority.HOST, call.came):
            await self._line.require_port()
            await self._line.master.broadcast(Request(call.pdu, confirmation=call.pdu), call.going_out)
            call.state.counters.broadcasts += 1
            await asyncio.sleep(self._line.settings.timing.frame(len(call.pdu)) + _AFTER_BROADCAST)


async def _write(
    call: Call, targets: Sequence[Target], send: Callable[[Call], Awaitable[bytes | None]]
) -> None:
    journalled = [(target.journal, write) for target in targets for write in target.entries(call)]
    if reason := next(filter(None, (target.why_denied(call) for target in targets)), ""):
        call.state.counters.denied += 1
        for journal, write in journalled:
            await journal.deny([write], reason)
        await call.refuse(Code.ILLEGAL_FUNCTION)
        return
    result: bytes | BaseException = b""
    try:
        action = call.address != BROADCAST and targets[0].is_action(call)
        for journal, write in journalled:
            await journal.begin(write, action=action)
        try:
            result = await send(call) or b""
        finally:
            if call.reached_meter and not writes.is_refusal(result):
                for target in targets:
                    target.written(call)
        if result:
            await call.answer(result)
    except StoreError as error:
        result = StoreError(f"it cannot be journalled: {error}")
        await call.refuse(Code.DEVICE_FAILURE)
    except BaseException as error:
        result = result or error
        raise
    finally:
        await writes.finish(journalled, call, result)
