"""A meter as the line knows it, and one request to it that is under way."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from gateway.field.line.ledger import Entry, Ledger
from gateway.field.line.strays import RecentReplies
from gateway.state.traffic import Traffic
from gateway.wire.errors import Garbled, NoAnswer, WrongConfirmation, WrongLength
from gateway.wire.requests import Request, reply_data


@dataclass(eq=False, slots=True)
class Peer:
    """One meter, as the line knows it."""

    address: int
    ledger: Ledger
    traffic: Traffic
    meter: object
    """Stands for the meter itself, which keeps its order of replies when a reload gives it a new Peer."""
    recent: RecentReplies = field(default_factory=RecentReplies)
    lag: float = 0.0
    """What its last reply took, beyond the time on the wire."""
    misfit: bytes = b""
    """Its last reply, if that fitted no request."""
    on_second_reply: Callable[[], None] = lambda: None
    """Called when a reply that was believed turns out to have had a rival."""


@dataclass(eq=False, slots=True)
class Exchange:
    """One request on the wire, and what has come of it so far."""

    peer: Peer
    entry: Entry
    outcome: asyncio.Future[bytes | NoAnswer]
    sent: float
    deadline: float
    failure: NoAnswer | None = None
    twin: bool = False
    reply: bytes = b""
    """The ledger's choice, which is held until no second reply has followed."""
    head: bytes = b""
    timer: asyncio.TimerHandle | None = None


def misfit_of(request: Request, reply: bytes) -> Garbled | None:
    """What is wrong with a reply that has the request's function, and still cannot answer it."""
    if reply[0] != request.function:
        return None
    if request.sizes:
        return WrongLength(reply_data(reply), request.sizes)
    got, due = (
        f"{pdu.hex(' ').upper()} (address {int.from_bytes(pdu[1:3])})"
        for pdu in (reply, request.confirmation)
    )
    return WrongConfirmation(f"the meter confirmed with {got} in place of {due}", reply)


def is_rival(exchange: Exchange, reply: bytes) -> bool:
    """Whether a second reply fits the request as well as the first, and says something else."""
    return reply != exchange.reply and exchange.entry.request.answered_by(reply)


def ends_in_start(buffer: bytes, head: bytes) -> bool:
    """Many RS-485 adapters add a stray byte to each reply, and that is not worth waiting on."""
    return head in buffer or any(buffer.endswith(head[:size]) for size in range(1, len(head)))
