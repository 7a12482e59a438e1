"""Signs of a terminal server that speaks telnet (RFC 854) in place of passing bytes through."""

import re

_NEGOTIATION = re.compile(rb"\xff[\xfb-\xfe][\x00-\x31]")
"""IAC; then WILL, WONT, DO or DONT; then one of the options that have been assigned."""
CURE = "set the terminal server's port to raw TCP (also called TCP server or socket mode)"


def is_greeting(first_bytes: bytes) -> bool:
    """Whether what a new connection begins with is telnet's negotiation."""
    return _NEGOTIATION.match(first_bytes) is not None


def unescaped(data: bytes) -> bytes:
    """Telnet doubles each FF, and puts a NUL after a bare CR."""
    return data.replace(b"\xff\xff", b"\xff").replace(b"\r\0", b"\r")
