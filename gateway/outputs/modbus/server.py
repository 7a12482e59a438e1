"""A Modbus TCP listener: who may connect, how many, and for how long."""

import asyncio

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.connection import Connection
from gateway.outputs.modbus.responder import Responder
from gateway.runtime.sockets import cannot_listen
from gateway.runtime.tasks import Tasks
from gateway.state.orders import Writes
from gateway.state.site import SiteState

_GHOST_AFTER = 30.0
"""At the limit, a connection this idle gives way: a PLC that restarts leaves its old one behind."""
_REFUSALS_SHOWN = 300.0


class ModbusServer:
    def __init__(self, settings: ModbusSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._settings = settings
        self._problems = site.problems
        self._subject = f"modbus {settings.listen}"
        self._responder = Responder(settings, site, writes)
        self._connections: set[Connection] = set()
        self._tasks = Tasks(self._subject, site.problems)
        self._loop = asyncio.get_running_loop()
        self._refused_at: dict[str, float] = {}

    async def start(self) -> None:
        try:
            self._server = await self._loop.create_server(
                lambda: Connection(self._responder, self._admit, self._connections), *self._settings.listen
            )
        except OSError as error:
            raise cannot_listen("modbus", self._settings.listen, error) from None
        self._tasks.start("idle connections", self._tidy)

    async def stop(self) -> None:
        self._server.close()
        for connection in list(self._connections):
            connection.close()
        await self._tasks.stop()
        self._problems.forget(self._subject)

    def _admit(self, connection: Connection) -> bool:
        settings, host = self._settings, connection.host
        if not settings.admits(host):
            return self._refuse(
                "allow list", f"refused a connection from {host}", "if it is yours, add it to allow"
            )
        if len(self._connections) >= settings.max_connections:
            idlest = min(self._connections, key=lambda other: other.active_at)
            if self._loop.time() - idlest.active_at < _GHOST_AFTER:
                text = f"refused {host}: all {settings.max_connections} connections are in use"
                return self._refuse("connection limit", text, "raise max_connections")
            idlest.close()
        return True

    def _refuse(self, kind: str, text: str, cure: str) -> bool:
        self._refused_at[kind] = self._loop.time()
        self._problems.report(self._subject, kind, text, cure)
        return False

    async def _tidy(self) -> None:
        idle_timeout = self._settings.idle_timeout
        while True:
            await asyncio.sleep(min(30.0, max(0.05, idle_timeout / 4)) if idle_timeout else 30.0)
            now = self._loop.time()
            for connection in list(self._connections):
                if idle_timeout and now - connection.active_at >= idle_timeout:
                    connection.close()
            for kind, moment in self._refused_at.items():
                if now - moment > _REFUSALS_SHOWN:
                    self._problems.clear(self._subject, kind)
