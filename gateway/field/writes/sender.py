"""Sending a write: journal it, send it while it is still wanted, read it back, and journal the outcome."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field

from gateway.field.line.arbiter import Priority
from gateway.field.meter.meter import Meter
from gateway.field.writes import guards
from gateway.field.writes.entries import entries, meaning
from gateway.profiles import composition
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes, plan_writes, setter
from gateway.store import StoreError
from gateway.store.journal import Journal
from gateway.store.records import Outcome, Write
from gateway.wire.errors import Code, LineError, NoAnswer, Refused, WrongConfirmation
from gateway.wire.requests import Request

Objection = Callable[[], str | None]
"""Why a write should no longer go out, if it should not."""

_FOR_CLIENT: dict[int, int] = {
    Code.ILLEGAL_FUNCTION: Code.ILLEGAL_ADDRESS,
    Code.ILLEGAL_ADDRESS: Code.ILLEGAL_ADDRESS,
    Code.ILLEGAL_VALUE: Code.ILLEGAL_VALUE,
    Code.BUSY: Code.BUSY,
}
_NO_VERDICT = (Code.ACKNOWLEDGE, Code.NO_RESPONSE)
"""Exceptions after which the meter may still act."""
_STOPPED = "the gateway was stopped or reloaded"


@dataclass(eq=False, slots=True)
class Step:
    """One request, its entries in the journal, and how far it has got."""

    request: Request
    writes: Sequence[Write]
    changes: Changes = field(default_factory=dict)
    """The points that it sets, which are read back."""
    action: bool = False
    sends: int = 0
    outcome: Outcome = Outcome.DENIED
    detail: str = ""
    remarks: dict[str, str] = field(default_factory=dict)
    """By point: what reading it back showed, when that is not the value written."""


class _Withdrawn(Exception):
    """Not a LineError, so that nothing on the way retries it."""


class Sender:
    """The one way by which a point of a meter is changed."""

    def __init__(self, meter: Meter, journal: Journal) -> None:
        self.meter = meter
        self.journal = journal
        self.unsure: set[Point] = set()
        """Points that a write may have changed, and that have not been read since."""

    async def check(
        self, who: str, changes: Changes, objection: Objection = lambda: None, order_id: str | None = None
    ) -> None:
        """Journals a denial, and raises Refused with the exception code for a client and the reason."""
        meter, device = self.meter, self.meter.device
        try:
            guards.check_values(device, changes)
            if reason := objection():
                raise Refused(Code.NO_RESPONSE, f"not sent: {reason}")
            await guards.check_against_meter(meter, changes)
        except (LineError, asyncio.CancelledError) as error:
            reason = str(error) if isinstance(error, Refused) else f"not sent: {str(error) or _STOPPED}"
            await self.journal.deny(entries(meter.state, who, changes, order_id), reason)
            if isinstance(error, NoAnswer):
                raise Refused(Code.NO_RESPONSE, reason) from None
            raise

    async def write(
        self, who: str, changes: Changes, objection: Objection = lambda: None, order_id: str | None = None
    ) -> list[Step]:
        """Check the changes, and make them. Raises Refused."""
        meter, device = self.meter, self.meter.device
        await self.check(who, changes, objection, order_id)
        steps = [
            Step(
                request, entries(meter.state, who, part, order_id), part, any(point.action for point in part)
            )
            for request, part in plan_writes(changes, device.addressing, device.line.framing)
        ]
        await self.send(steps, objection)
        return steps

    async def send(self, steps: Sequence[Step], objection: Objection = lambda: None) -> None:
        """In order, up to the first failure. Raises Refused."""
        reason, identification = _STOPPED, self.meter.identification

        def objects(step: Step) -> str | None:
            if not self.meter.holds(identification):
                return "the meter's identity is being checked again"
            # Once a part has been written, the whole is better than half.
            return objection() if step is steps[0] or step.sends else None

        try:
            await self._begin(steps)
            await self._confirm_identity()
            for step in steps:
                await self._attempt(step, objects)
                await self._read_back(step)
        except Refused as error:
            reason = str(error).removeprefix("not sent: ")
            raise
        finally:
            await _despite_cancelling(self._finish(steps, reason))

    async def _begin(self, steps: Sequence[Step]) -> None:
        try:
            for step in steps:
                for write in step.writes:
                    await self.journal.begin(write, action=step.action)
        except StoreError as error:
            raise Refused(Code.DEVICE_FAILURE, f"not sent: it cannot be journalled: {error}") from None

    async def _confirm_identity(self) -> None:
        """The last poll may be minutes old, and the address another meter's by now."""
        try:
            await self.meter.confirm_identity(Priority.WRITE)
        except LineError as error:
            raise Refused(Code.NO_RESPONSE, f"not sent: {error}") from None

    async def _attempt(self, step: Step, objects: Callable[[Step], str | None]) -> None:
        def before_send() -> None:
            if reason := objects(step):
                raise _Withdrawn(reason)
            step.sends += 1
            step.outcome, step.detail = Outcome.INTERRUPTED, f"{_STOPPED} before the meter answered"

        try:
            await self.meter.ask(step.request, Priority.WRITE, once=step.action, before_send=before_send)
        except Refused as error:
            if error.code in _NO_VERDICT:
                raise self._unanswered(step, str(error)) from None
            step.outcome, step.detail = Outcome.REFUSED, f"the meter refused with {error}"
            if step.sends > 1:
                self.mark_unknown(step.changes)
            raise Refused(_FOR_CLIENT.get(error.code, Code.DEVICE_FAILURE), step.detail) from None
        except WrongConfirmation as error:
            await self._settle_by_reading(step, str(error))
            return
        except (NoAnswer, _Withdrawn) as error:
            if not step.sends:
                raise Refused(Code.NO_RESPONSE, f"not sent: {error}") from None
            raise self._unanswered(step, str(error)) from None
        step.outcome, step.detail = Outcome.CONFIRMED, ""

    async def _settle_by_reading(self, step: Step, said: str) -> None:
        """The meter has done something, so the write is not repeated. What it now holds decides."""
        refusal, held = self._unanswered(step, said), {}
        with contextlib.suppress(LineError):
            held = await self.meter.read((point for point in step.changes if point.readable), Priority.WRITE)
        for point, raw in held.items():
            step.remarks[point.name] = f"the meter now holds {meaning(self.meter.state, point, raw)}"
        if step.action or not step.changes or held != step.changes:
            raise refusal
        step.outcome, step.detail = Outcome.CONFIRMED, f"{said}; confirmed by reading it back"

    async def _read_back(self, step: Step) -> None:
        """The meter may round or limit a value, so what is shown from now on is what it says it holds."""
        meter, held, echoed = self.meter, {}, self.meter.line.echo.contradicts_setting
        mistakable = step.request.confirmation == step.request.pdu
        with contextlib.suppress(LineError):
            if points := self._affected(step.changes):
                held = await meter.read(points, Priority.WRITE)
            elif mistakable:
                await meter.channel.probe(Priority.WRITE, 0)
        if mistakable and not echoed and meter.line.echo.contradicts_setting:
            raise self._unanswered(step, "the line has begun to echo, and an echo looks like a confirmation")
        self.unsure.difference_update(held)
        self.mark_unknown(step.changes, held)
        for point, raw in step.changes.items():
            if point.action or held.get(point, raw) == raw:
                continue
            step.remarks[point.name] = f"the meter now holds {meaning(meter.state, point, held[point])}"
            if mistakable:
                step.outcome = Outcome.UNANSWERED
                step.detail = "it did not read back, so the confirmation may have been an echo"
                raise Refused(Code.NO_RESPONSE, step.detail)

    def _affected(self, changes: Changes) -> set[Point]:
        device = self.meter.device
        profile, dialect = device.profile, device.dialect
        shown = (profile.points[name] for name, _ in dialect.set_through)
        return {
            *(point for point in changes if point.readable),
            *(point for point in shown if setter(point, profile, dialect) in changes),
            *(gas.flag for gas in composition.touched(changes, profile, dialect) if gas.flag),
        }

    def _unanswered(self, step: Step, reason: str) -> Refused:
        step.outcome, step.detail = Outcome.UNANSWERED, f"{reason}; the meter may have acted on it"
        self.mark_unknown(step.changes)
        return Refused(Code.NO_RESPONSE, step.detail)

    def mark_unknown(self, changes: Changes, known: Changes | None = None) -> None:
        """The values from before the write must not pass for good."""
        points = self._affected(changes).difference(known or ())
        self.unsure |= points
        self.meter.state.expire(points)

    async def _finish(self, steps: Sequence[Step], reason: str) -> None:
        for step in steps:
            for write in step.writes:
                said = [step.detail if step.sends else f"not sent: {reason}", step.remarks.get(write.point)]
                await self.journal.finish(write, step.outcome, "; ".join(filter(None, said)))


async def _despite_cancelling(work: Coroutine[None, None, None]) -> None:
    task = asyncio.ensure_future(work)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise
