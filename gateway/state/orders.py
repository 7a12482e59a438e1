"""The one way from an output to a meter. The field provides it, and the wiring hands it to the outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gateway.profiles.writing import Changes
from gateway.state.live import DeviceState
from gateway.wire.errors import Refused


@dataclass(frozen=True, slots=True)
class Order:
    """One request of a client to write."""

    state: DeviceState
    who: str
    asked_at: float
    """On the event loop's clock."""
    changes: Changes
    fault: Refused | None = None
    """What the output found wrong with it. The order is then only journalled."""
    place: str = ""
    """For the journal, when the order sets no whole point."""
    request: str | None = None
    """The id that its client gave it, for the journal."""
    objection: Callable[[], str | None] = lambda: None
    """Asked just before each send: why it should no longer go out, if it should not."""


class Writes(Protocol):
    async def write(self, order: Order) -> None:
        """Returns once the meter has confirmed. Raises Refused, with the exception code for the client.

        Cancelling it withdraws an order that has not yet gone out.
        """
