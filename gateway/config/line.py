"""The `[[line]]` table: one serial port or terminal server."""

import os
import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from gateway.config.fields import Name
from gateway.inputs.endpoints import Endpoint, parse_endpoint
from gateway.inputs.errors import Settings, quote
from gateway.profiles.dialect import LOWER, UPPER
from gateway.wire.framing import Framing
from gateway.wire.timing import Timing

_SOCKET = "socket://"
Delay = Annotated[float, Field(ge=0, le=10)]


class LineSettings(Settings):
    name: Name
    port: str
    baud: int = Field(9600, ge=50, le=4_000_000)
    format: Annotated[str, UPPER] = "8N1"
    framing: Annotated[Framing, LOWER] = Framing.RTU
    timeout: float = Field(1.0, gt=0, le=120)
    retries: int = Field(2, ge=0, le=10)
    echo: bool = False
    max_reply_delay: float = Field(30.0, gt=0, le=3600)
    """An unanswered request is forgotten this long after its timeout."""
    turnaround: Delay = 0.0
    """Quiet time before each request, on top of the frame gap."""
    duty_cycle: float = Field(4.0, ge=0, le=60)
    rts_lead: Delay | None = None
    rts_tail: Delay | None = None
    rs485: bool = False

    @field_validator("port")
    @classmethod
    def _port(cls, port: str) -> str:
        port = port.strip()
        if port.lower().startswith(_SOCKET):
            return f"{_SOCKET}{parse_endpoint(port[len(_SOCKET) :].rstrip('/'))}"
        if not port or not port.isprintable() or "://" in port:
            raise ValueError(f'{quote(port)} is not a port; write "/dev/ttyUSB0" or "socket://host:4001"')
        return port

    @field_validator("format")
    @classmethod
    def _format(cls, text: str) -> str:
        compact = re.sub(r"[-, ]", "", text)
        if not re.fullmatch(r"[78][NEO][12]", compact):
            raise ValueError(f'{quote(text)} is not data bits, parity and stop bits, as in "8N1" or "7E1"')
        return compact

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.framing is Framing.RTU and self.format[0] != "8":
            raise ValueError(f'format: RTU needs 8 data bits; use "8{self.format[1:]}" or framing = "ascii"')
        if self.framing is Framing.TCP and not self.server:
            raise ValueError('framing = "tcp" needs a port such as "socket://10.0.0.9:502"; or use "rtu"')
        if self.framing is Framing.TCP and self.echo:
            raise ValueError("echo: Modbus TCP has no echo; remove the key")
        if self.server and (self.rs485 or self.keyed):
            raise ValueError(
                "rs485, rts_lead and rts_tail need a local port; set them on the terminal server"
            )
        return self

    @property
    def server(self) -> Endpoint | None:
        """The terminal server, when the line is not a local port."""
        return parse_endpoint(self.port[len(_SOCKET) :]) if self.port.startswith(_SOCKET) else None

    @property
    def is_pty(self) -> bool:
        return os.path.realpath(self.port).startswith("/dev/pts/")

    @property
    def keyed(self) -> bool:
        return self.rts_lead is not None or self.rts_tail is not None

    @property
    def timing(self) -> Timing:
        return Timing.of(self.framing, self.baud, self.format)
