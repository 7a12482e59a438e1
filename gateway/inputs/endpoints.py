"""A host and a port, as people type them."""

import re
from typing import NamedTuple

from gateway.inputs.errors import quote

_ENDPOINT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):(\d{1,5})")


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_endpoint(value: object) -> Endpoint:
    """From "host:port". With no host it is loopback."""
    text = str(value).strip()
    match = _ENDPOINT.fullmatch(f":{text}" if text.isdigit() else text)
    if not match or not 0 < int(match[3]) <= 65535:
        raise ValueError(f'{quote(value)} is not a host and a port from 1 to 65535, as in "127.0.0.1:5020"')
    return Endpoint(match[1] or match[2] or "127.0.0.1", int(match[3]))
