"""The status page's listener.

Uvicorn's HTTP protocol runs on a listener of the gateway's own loop. Its `Server` is left out, as that
takes over the signals, exits the process on a taken port, and wakes ten times a second.
"""

import asyncio
from typing import Any

from uvicorn.config import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from gateway.config.listeners import WebSettings
from gateway.outputs.web.guard import Guard
from gateway.outputs.web.routes import Routes
from gateway.runtime.sockets import cannot_listen, keep_alive
from gateway.state.site import SiteState

MOST_CONNECTIONS = 64
_IDLE_SECONDS = 30
_LAST_REQUESTS = 2.0


class WebServer:
    def __init__(self, settings: WebSettings, site: SiteState) -> None:
        self._settings = settings
        self._routes = Routes(site)
        self._shared = ServerState()
        self._connections: list[_Connection] = []
        self._config = Config(
            Guard(self._routes.app, settings),
            http=H11Protocol,
            ws="none",
            lifespan="off",
            interface="asgi3",
            proxy_headers=False,
            timeout_keep_alive=_IDLE_SECONDS,
            # A port scanner's malformed requests are warnings, and the log is on flash.
            log_level="error",
            log_config=None,
            access_log=False,
        )

    async def start(self) -> None:
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(self._connections, self._config, self._shared), *self._settings.listen
            )
        except OSError as error:
            raise cannot_listen("web", self._settings.listen, error) from None

    async def stop(self) -> None:
        self._server.close()
        for connection in list(self._connections):
            connection.transport.abort()
        if self._shared.tasks:
            await asyncio.wait(self._shared.tasks, timeout=_LAST_REQUESTS)
        for task in self._shared.tasks:
            task.cancel()
        self._routes.close()


class _Connection(H11Protocol):
    """Past the limit the quietest one gives way, so browsers cannot use up the PLCs' file descriptors."""

    def __init__(self, quietest_first: list["_Connection"], config: Config, shared: ServerState) -> None:
        super().__init__(config, shared, app_state={})
        self._peers = quietest_first

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        keep_alive(transport)
        self._peers.append(self)
        if len(self._peers) > MOST_CONNECTIONS:
            self._peers.pop(0).transport.abort()

    def data_received(self, data: bytes) -> None:
        self._leave()
        self._peers.append(self)
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._leave()
        super().connection_lost(exc)

    def _leave(self) -> None:
        if self in self._peers:
            self._peers.remove(self)
