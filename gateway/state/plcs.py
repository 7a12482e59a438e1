"""The Modbus TCP clients that are connected now. The listeners write; the status page reads."""

import struct
import time
from dataclasses import dataclass, field

_WORDS = {
    1: "read coils",
    2: "read inputs",
    3: "read registers",
    4: "read input registers",
    15: "write coils",
    16: "write registers",
    23: "write, and read registers",
}
_SINGLE = {5: "write coil", 6: "write register"}


@dataclass(eq=False, slots=True)
class PlcState:
    listener: str
    host: str
    active_at: float
    """Of its last request, on the event loop's clock."""
    since: float = field(default_factory=time.time)
    requests: int = 0
    last: bytes = b""
    """Its last request: a unit id and a PDU."""
    exceptions: int = 0
    last_exception: str = ""
    """The last request that got an exception, and which, in words."""

    @property
    def last_request(self) -> str:
        return describe(self.last) if self.last else ""


def describe(message: bytes) -> str:
    """A client's request, with its address as on the wire."""
    unit, function = message[:2]
    if len(message) < 6 or function not in (*_WORDS, *_SINGLE):
        return f"unit {unit}, function {function}"
    address, count = struct.unpack_from(">HH", message, 2)
    if function in _SINGLE:
        return f"unit {unit}, {_SINGLE[function]} at address {address}"
    return f"unit {unit}, {_WORDS[function]} at address {address}, count {count}"
