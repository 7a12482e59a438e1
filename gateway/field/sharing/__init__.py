"""Port sharing: a SCADA host polls a line's meters through the gateway, as if it had the line to itself.

A request comes in at a `HostPort`, is found by its `Conversation`, and waits as a `Call` at the `SharedLine`.
That hands it to its `Target`, which answers from an event queue, journals a write, or relays it to the meter.
"""

from gateway.field.sharing.ports import HostPort
from gateway.field.sharing.shared_line import SharedLine

__all__ = ["HostPort", "SharedLine"]
