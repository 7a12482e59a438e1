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
    """A request failed. The text is fit to show to a technician, and `cure` says what to try."""

    cure = "if it lasts, inspect the meter"

    def __init__(self, text: str, cure: str = "") -> None:
        super().__init__(text)
        if cure:
            self.cure = cure


class NoAnswer(LineError):
    """Nothing usable came back, so whether the meter acted on the request is unknown."""


class LinkDown(NoAnswer):
    """The port is missing or closed."""

    cure = "check the port, or the terminal server and the network to it"


class LinkClosed(LinkDown):
    """The connection ended while the request was under way."""


class Stalled(LinkDown):
    """The port is open, but what is written to it does not leave."""

    cure = "check the adapter and its flow control, or the network to the terminal server"


class PortBusy(LinkDown):
    """Another program holds the port."""

    cure = "stop that program"


class NotSent(NoAnswer):
    """The request never went out, so the meter cannot have acted on it."""


class Silence(NoAnswer):
    """The meter said nothing in time."""

    cure = "check the wiring, the meter's power, and its address, baud rate and framing"


class NoResponse(Silence):
    """Exception 11: a converter has given up on the meter, whose reply may still come."""

    cure = "a converter answers for the meter; check its serial settings and its wiring to the meter"


class Garbled(NoAnswer):
    """Bytes came, but no reply that can be trusted."""

    cure = "check the baud rate, format and termination, and that no two meters share an address"


class CutOff(Garbled):
    """The right reply began, and broke off."""

    cure = "check the buffer or packet size of the radio or converter, and the line for noise"

    def __init__(self, characters: int, data_bytes: int) -> None:
        self.data_bytes = data_bytes
        """The most that a whole reply of that many characters could carry."""
        super().__init__(f"the reply broke off after {characters} bytes, with no checksum or end")


class Ambiguous(Garbled):
    """A sound frame that could answer the request, but could as well answer an earlier one."""

    cure = "raise the line's timeout if replies come late, and check that the converter repeats none"


class TwoReplies(Garbled):
    """Two different sound replies came to one request, so neither counts."""

    cure = "look for a second master, two meters at one address, or a converter that repeats old replies"


class WrongConfirmation(Garbled):
    """A write was answered, but with the confirmation of another."""

    def __init__(self, text: str, reply: bytes) -> None:
        super().__init__(text)
        self.reply = reply


class WrongLength(Garbled):
    """A sound frame from the right meter, of a length that the request cannot produce."""

    cure = "check the device's profile and rp16, and that no converter on the way rewrites Modbus frames"

    def __init__(self, data: bytes, expected: frozenset[int]) -> None:
        self.data = data
        self.data_bytes = got = len(data)
        self.wrong_width = got * 2 in expected or (got % 2 == 0 and got // 2 in expected)
        sizes = " or ".join(map(str, sorted(expected)))
        hint = ": half or double the length means a wrong rp16" if self.wrong_width else ""
        super().__init__(f"the reply has {got} data bytes, not {sizes}{hint}")


_NOT_IN_FIRMWARE = "check the device's profile against the meter's firmware"
_BUSY = "the meter is busy; see whether a laptop or another host is connected to it"
_CURES: dict[int, str] = {
    Code.ILLEGAL_FUNCTION: _NOT_IN_FIRMWARE,
    Code.ILLEGAL_ADDRESS: _NOT_IN_FIRMWARE,
    Code.ILLEGAL_VALUE: _NOT_IN_FIRMWARE,
    Code.DEVICE_FAILURE: "the meter reports a fault of its own; inspect it",
    Code.ACKNOWLEDGE: _BUSY,
    Code.BUSY: _BUSY,
    Code.UNKNOWN_UNIT: NoResponse.cure,
    Code.NO_RESPONSE: NoResponse.cure,
}


class Refused(LineError):
    """An exception reply: the meter downstream, or this gateway upstream, will not do it."""

    def __init__(self, code: int, reason: str = "") -> None:
        self.code = code
        name = next((c.name.lower().replace("_", " ") for c in Code if c == code), "unknown")
        super().__init__(reason or f"exception {code} ({name})", _CURES.get(code, ""))
