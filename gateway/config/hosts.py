"""The `[[host]]` table: a SCADA host that polls a line's meters through the gateway."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.config.fields import ONE_OR_MANY, Listen, Name
from gateway.config.line import Delay, LineSettings
from gateway.config.listeners import ListenerSettings
from gateway.inputs.errors import validate
from gateway.profiles.dialect import LOWER

_PORT_KEYS = ("baud", "format", "echo", "turnaround", "rts_lead", "rts_tail", "rs485")
_LISTENER_KEYS = tuple(ListenerSettings.model_fields)


class HostSettings(ListenerSettings):
    name: Name
    line: str | None = None
    port: str | None = None
    listen: Listen | None = None
    framing: Annotated[Literal["rtu", "ascii", "tcp"], LOWER] = "rtu"
    also: Annotated[tuple[Annotated[int, Field(ge=1, le=255)], ...], ONE_OR_MANY] = ()
    reply_within: float = Field(2.0, gt=0, le=600)
    writes: bool = False

    baud: int = 9600
    format: str = "8N1"
    echo: bool = False
    turnaround: Delay = 0.0
    rts_lead: Delay | None = None
    rts_tail: Delay | None = None
    rs485: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.port is None) == (self.listen is None):
            raise ValueError('give one of port = "/dev/ttyUSB1" and listen = "0.0.0.0:4001"')
        needed, others = ("port", _PORT_KEYS) if self.listen else ("listen", _LISTENER_KEYS)
        for key in others:
            if key in self.model_fields_set:
                raise ValueError(f"{key} applies only to a host with {needed}; remove it")
        if self.framing == "tcp" and not self.listen:
            raise ValueError('framing = "tcp" needs listen; on a port use "rtu" or "ascii"')
        if self.writes and self.listen and not self.allow:
            raise ValueError('writes = true needs the host\'s address, as in allow = ["10.0.0.5"]')
        return self


@dataclass(frozen=True, slots=True)
class Host:
    settings: HostSettings
    line: LineSettings
    """Where its meters are."""
    port: LineSettings | None
    """Its own serial port or terminal server. None for a host that connects to the gateway."""

    @classmethod
    def of(cls, settings: HostSettings, line: LineSettings, place: str) -> Self:
        """Raises InputError, which begins with `place`."""
        keys = settings.model_dump(include={"name", "port", "framing", *_PORT_KEYS})
        return cls(settings, line, None if settings.listen else validate(LineSettings, keys, f"{place}."))

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def subject(self) -> str:
        """How logs and problems name it."""
        return f"host {self.name}"

    @property
    def connection(self) -> str:
        """Where and how it talks, in a few words."""
        framing = self.settings.framing.upper()
        if self.port:
            return f"{self.port.port}, {self.port.baud} {self.port.format} {framing}"
        return f"{self.settings.listen}, {'Modbus TCP' if framing == 'TCP' else f'{framing} over TCP'}"
