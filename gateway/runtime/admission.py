"""A TCP listener's rules: who may connect, how many, and for how long."""

import asyncio
from typing import Generic, Protocol, TypeVar

from gateway.runtime.lapsing import LapsingProblems

_GHOST_AFTER = 30.0
"""At the limit, a connection this idle gives way: a client that restarts leaves its old one behind."""


class Rules(Protocol):
    """The settings that every kind of listener has."""

    @property
    def max_connections(self) -> int: ...

    @property
    def idle_timeout(self) -> float: ...

    def admits(self, host: str) -> bool: ...


class Client(Protocol):
    """An open connection, as far as the rules need to know it."""

    host: str

    @property
    def active_at(self) -> float: ...

    def close(self) -> None: ...


_C = TypeVar("_C", bound=Client)


class Admission(Generic[_C]):
    def __init__(self, rules: Rules, problems: LapsingProblems) -> None:
        self.connections: set[_C] = set()
        """Each adds itself once it is admitted, and leaves when it closes."""
        self._rules = rules
        self._problems = problems
        self._loop = asyncio.get_running_loop()

    def admit(self, connection: _C) -> bool:
        rules, host = self._rules, connection.host
        if not rules.admits(host):
            text = f"refused a connection from {host}"
            self._problems.report("allow list", text, "if it is yours, add it to allow")
            return False
        if len(self.connections) >= rules.max_connections:
            idlest = min(self.connections, key=lambda other: other.active_at)
            if self._loop.time() - idlest.active_at < _GHOST_AFTER:
                text = f"refused {host}: all {rules.max_connections} connections are in use"
                self._problems.report("connection limit", text, "raise max_connections")
                return False
            idlest.close()
        return True

    async def close_idle(self) -> None:
        """A job for as long as the listener runs."""
        while idle_timeout := self._rules.idle_timeout:
            await asyncio.sleep(min(30.0, max(0.05, idle_timeout / 4)))
            for connection in list(self.connections):
                if self._loop.time() - connection.active_at >= idle_timeout:
                    connection.close()

    def close_all(self) -> None:
        for connection in list(self.connections):
            connection.close()
