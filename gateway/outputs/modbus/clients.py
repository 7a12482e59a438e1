"""One listener's clients: who is connected, and who keeps getting exceptions."""

import asyncio

from gateway.runtime.lapsing import LapsingProblems
from gateway.state.plcs import PlcState, describe
from gateway.wire.errors import Code, Refused

_TOLD_AFTER = 5
_FORGOTTEN_AFTER = 300.0
_MOST_HOSTS = 32
_CURES: dict[int, str] = {
    Code.ILLEGAL_FUNCTION: "use function 1 to 6, 15, 16 or 23",
    Code.ILLEGAL_ADDRESS: 'check it against `wellgate map`; for block reads, set on_missing = "fill"',
    Code.ILLEGAL_VALUE: "check its count, or the value that it writes",
    Code.UNKNOWN_UNIT: "give it a device's unit id, which `wellgate map` shows",
}
"""The exceptions that are the client's to cure. The others follow from a problem of the meter's."""
_WRITES = (5, 6, 15, 16, 23)


class Clients:
    def __init__(self, listener: str, connected: dict[PlcState, None], problems: LapsingProblems) -> None:
        self._listener = listener
        self._connected = connected
        self._problems = problems
        self._clock = asyncio.get_running_loop().time
        self._runs: dict[str, tuple[int, float]] = {}
        """By host, since some connect anew for each request: how many exceptions, and when the last."""

    def add(self, host: str) -> PlcState:
        self._connected[plc := PlcState(self._listener, host, self._clock())] = None
        return plc

    def remove(self, plc: PlcState) -> None:
        self._connected.pop(plc, None)

    def note_exception(self, plc: PlcState, message: bytes, code: int) -> None:
        plc.exceptions += 1
        plc.last_exception = f"{Refused(code)} for {describe(message)}"
        if code not in _CURES:
            return
        now = self._clock()
        count, last = self._runs.pop(plc.host, (0, now))
        self._runs[plc.host] = count, _ = (count + 1 if now < last + _FORGOTTEN_AFTER else 1), now
        if len(self._runs) > _MOST_HOSTS:
            self._problems.clear(f"client {(oldest := next(iter(self._runs)))}")
            del self._runs[oldest]
        if count >= _TOLD_AFTER:
            writing = message[1] in _WRITES and code != Code.UNKNOWN_UNIT
            cure = "the device's journal of writes says why" if writing else _CURES[code]
            self._problems.report(
                f"client {plc.host}", f"{plc.host} keeps getting {plc.last_exception}", cure
            )
