"""A host's writes in the journal: on the disk before they are sent, and again with what came of them."""

import asyncio
import time
from collections.abc import Sequence

from gateway.field.sharing.call import Call
from gateway.store.journal import Journal
from gateway.store.records import Outcome, Write
from gateway.wire import functions
from gateway.wire.errors import Code, Refused
from gateway.wire.requests import BROADCAST, is_exception

Entries = Sequence[tuple[Journal, Write]]

_NO_VERDICT = (Code.ACKNOWLEDGE, Code.NO_RESPONSE)
_MAY_HAVE_ACTED = "the meter may have acted on it"


def raw_entry(device: str, call: Call, *, shown: bool = True) -> Write:
    """For what the profile has no name for. The value is its bytes, unless they could hold a secret."""
    span = functions.span(call.pdu)
    place = f"function {call.pdu[0]}" + (f" at {span.start}" if span is not None else "")
    data = call.pdu[1:] if span is None else functions.written(call.pdu)
    return Write(device, time.time(), call.host.name, place, None, data.hex() if shown else None)


def is_refusal(result: bytes | BaseException) -> bool:
    """Whether the meter has said that it did not act."""
    return (
        isinstance(result, bytes)
        and len(result) == 2
        and is_exception(result)
        and result[1] not in _NO_VERDICT
    )


async def finish(entries: Entries, call: Call, result: bytes | BaseException) -> None:
    """`result` is the meter's reply, or why there is none. It is journalled even while the gateway stops."""
    outcome, detail = _outcome(call, result)

    async def save() -> None:
        for journal, write in entries:
            await journal.finish(write, outcome, detail)

    task = asyncio.ensure_future(save())
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise


def _outcome(call: Call, result: bytes | BaseException) -> tuple[Outcome, str]:
    stopped = isinstance(result, asyncio.CancelledError)
    reason = "the gateway was stopped or reloaded" if stopped else str(result)
    if not call.reached_meter:
        return Outcome.DENIED, f"not sent: {reason}"
    if call.address == BROADCAST:
        return Outcome.UNANSWERED, f"nothing answers a broadcast; {_MAY_HAVE_ACTED}"
    if not isinstance(result, bytes):
        return Outcome.INTERRUPTED if stopped else Outcome.UNANSWERED, f"{reason}; {_MAY_HAVE_ACTED}"
    if is_refusal(result):
        return Outcome.REFUSED, f"the meter refused with {Refused(result[1])}"
    if is_exception(result):
        return Outcome.UNANSWERED, f"{Refused(result[1])}; {_MAY_HAVE_ACTED}"
    if call.pdu[0] in functions.WRITES and result not in (call.pdu, call.pdu[:5]):
        return Outcome.UNANSWERED, f"the reply does not match the request; {_MAY_HAVE_ACTED}"
    return Outcome.CONFIRMED, "" if call.answered else "the confirmation was too late for the host"
