"""A Modbus TCP listener for PLCs."""

import asyncio
from functools import partial

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.clients import Clients
from gateway.outputs.modbus.connection import Connection
from gateway.outputs.modbus.intake import Intake
from gateway.outputs.modbus.responder import Responder
from gateway.runtime.admission import Admission
from gateway.runtime.lapsing import LapsingProblems
from gateway.runtime.sockets import cannot_listen
from gateway.runtime.tasks import Tasks
from gateway.state.orders import Writes
from gateway.state.site import SiteState


class ModbusServer:
    def __init__(self, settings: ModbusSettings, site: SiteState, writes: Writes | None = None) -> None:
        subject = f"modbus {settings.listen}"
        self._settings = settings
        self._responder = Responder(settings, site, writes)
        self._problems = LapsingProblems(site.problems, subject)
        self._admission = Admission[Connection](settings, self._problems)
        self._clients = Clients(str(settings.listen), site.plcs, self._problems)
        self._tasks = Tasks(subject, site.problems)

    async def start(self) -> None:
        admission, self._intake = self._admission, Intake()
        connection = partial(
            Connection,
            self._responder,
            admission.admit,
            admission.connections,
            self._clients,
            self._intake.take_over,
        )
        try:
            self._server = await asyncio.get_running_loop().create_server(connection, *self._settings.listen)
        except OSError as error:
            self._intake.close()
            raise cannot_listen("modbus", self._settings.listen, error) from None
        self._tasks.start("idle connections", admission.close_idle)

    async def stop(self) -> None:
        self._server.close()
        self._admission.close_all()
        self._intake.close()
        await self._tasks.stop()
        self._problems.close()
