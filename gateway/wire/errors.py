"""Why a request brought no answer, sorted by who can act on it."""

from enum import IntEnum


class Code(IntEnum):
    """Modbus exception codes, as meters send them to us and as we send them to a PLC."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    ACKNOWLEDGE = 5
    BUSY = 6
    UNKNOWN_UNIT = 10
    NO_RESPONSE = 11


class LineError(Exception):
    """A request failed. The text is fit to show to a technician."""


class NoAnswer(LineError):
    """Nothing usable came back, so whether the meter acted on the request is unknown."""


class LinkDown(NoAnswer):
    """The port is missing or closed."""


class PortBusy(LinkDown):
    """Another program holds the port."""


class NotSent(NoAnswer):
    """The request never went out, so the meter cannot have acted on it."""


class Silence(NoAnswer):
    """The meter said nothing in time."""


class Garbled(NoAnswer):
    """Bytes came, but no reply that can be trusted."""


class Ambiguous(Garbled):
    """A sound frame that could answer the request, but could as well answer an earlier one."""


class WrongLength(Garbled):
    """A sound frame from the right meter, of a length that the request cannot produce."""

    def __init__(self, got: int, expected: frozenset[int]) -> None:
        self.wrong_width = got * 2 in expected or (got % 2 == 0 and got // 2 in expected)
        sizes = " or ".join(map(str, sorted(expected)))
        hint = ": half or double the length means a wrong rp16" if self.wrong_width else ""
        super().__init__(f"the reply has {got} data bytes, not {sizes}{hint}")


class Refused(LineError):
    """An exception reply: the meter downstream, or this gateway upstream, will not do it."""

    def __init__(self, code: int, reason: str = "") -> None:
        self.code = code
        name = next((c.name.lower().replace("_", " ") for c in Code if c == code), "unknown")
        super().__init__(reason or f"exception {code} ({name})")
