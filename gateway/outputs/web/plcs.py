"""Each connected Modbus TCP client, as the page and its JSON show it."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any, Self

from gateway.profiles.times import iso_utc
from gateway.state.plcs import PlcState


@dataclass(frozen=True, slots=True)
class PlcView:
    listener: str
    host: str
    since: float
    requests: int
    last_request: str
    silent_for: float
    exceptions: int
    last_exception: str

    @classmethod
    def of(cls, plc: PlcState) -> Self:
        return cls(
            plc.listener,
            plc.host,
            plc.since,
            plc.requests,
            plc.last_request,
            round(asyncio.get_running_loop().time() - plc.active_at, 3),
            plc.exceptions,
            plc.last_exception,
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"since": iso_utc(self.since)}
