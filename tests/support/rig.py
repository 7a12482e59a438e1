"""A gateway in this process, polling simulated meters in memory, on a pty or over TCP."""

import asyncio
import contextlib
import inspect
import socket
import struct
from dataclasses import dataclass

from gateway.app import Gateway
from gateway.config.listeners import ModbusSettings
from gateway.config.load import build_site
from gateway.field.line.links import open_link
from gateway.outputs.modbus.responder import Responder
from gateway.simulator import PtyServer, SimulatedLine, SimulatedMeter, TcpServer
from gateway.state.live import Quality
from gateway.wire.errors import Refused
from gateway.wire.framing import Framing
from tests.support.virtual import true_time


def meter(profile="totalflow-6400", address=1, **options):
    return SimulatedMeter(profile, address, **{"clock": true_time, **options})


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition, seconds=30.0):
    """The condition's first true value."""
    deadline = asyncio.get_running_loop().time() + seconds
    while not (value := await result if inspect.isawaitable(result := condition()) else result):
        assert asyncio.get_running_loop().time() < deadline, f"still false after {seconds} s"
        await asyncio.sleep(0.02)
    return value


class MemoryLink:
    """A port with no operating system behind it. `line` has `receive(data)` and a `send` to fill in."""

    shortfall = ""

    def __init__(self, line, receiver):
        self._line = line
        line.send = lambda data: asyncio.get_running_loop().call_soon(receiver.received, data)

    async def send(self, frame):
        self._line.receive(frame)

    def unsent(self):
        return 0

    async def close(self):
        self._line.send = lambda data: None


def in_memory(lines):
    """A connector for `Gateway(site, _connect=...)`, from simulated lines by port name."""

    async def connect(settings, receiver):
        return MemoryLink(lines[settings.port], receiver)

    return connect


def site_document(meters, port, line=None, device=None, **site):
    """One line, and a device "m1", "m2"... for each meter. `device` is keys for all, or a list of them."""
    extras = device if isinstance(device, list) else [device or {}] * len(meters)
    devices = [
        {
            "name": f"m{number}",
            "profile": each.profile.name,
            "address": each.address,
            "rp16": each.rp16,
            "archives": [],
            **extra,
        }
        for number, (each, extra) in enumerate(zip(meters, extras, strict=True), 1)
    ]
    bus = {"name": "bus", "port": port, "framing": str(meters[0].framing), **(line or {})}
    return {"site": "pad", "timezone": "UTC", "line": [bus], "device": devices, **site}


@dataclass
class Rig:
    gateway: Gateway
    line: SimulatedLine
    server: PtyServer | TcpServer | None
    document: dict

    def state(self, name="m1"):
        return self.gateway.state.devices[name]

    def sample(self, point, name="m1"):
        state = self.state(name)
        return state.sample(state.device.profile.find(point))

    def value(self, point, name="m1"):
        """None unless it is good."""
        sample = self.sample(point, name)
        return sample.value if sample.quality is Quality.GOOD else None

    def problems(self):
        return {(problem.subject, problem.kind): problem for problem in self.gateway.state.problems}

    async def settled(self, seconds=60.0):
        """Wait until every point of every device has been read or refused."""

        def done(state):
            return state.polls and all(p in state.readings or p in state.refused for p in state.points)

        await until(lambda: all(map(done, self.gateway.state.devices.values())), seconds)

    def registers(self, address, count=1, unit=1, **listener):
        """What a PLC would get, with no socket. Raises Refused."""
        responder = Responder(ModbusSettings(**listener), self.gateway.state)
        request = struct.pack(">BBHH", unit, 3, address, count)
        reply = responder.answer(request, asyncio.get_running_loop().time(), "127.0.0.1")
        if reply[3] & 0x80:
            raise Refused(reply[4])
        return reply[5:]


@contextlib.asynccontextmanager
async def running(folder, *meters, link="memory", line=None, device=None, bus=None, tracer=None, **site):
    """`link` is "memory", "pty" or "tcp". `line`, `device` and the rest are keys of the site file.

    `bus` holds options of the SimulatedLine, which in memory is paced at 9600 baud.
    Archives are off unless `device` lists them.
    """
    paced = {"baud": 9600, "turnaround": 0.02} if link == "memory" else {}
    simulated = SimulatedLine(meters, Framing(meters[0].framing), **{**paced, **(bus or {})})
    async with contextlib.AsyncExitStack() as stack:
        server = None
        if link != "memory":
            server = PtyServer(simulated, folder / "tty") if link == "pty" else TcpServer(simulated)
            await stack.enter_async_context(server)
        document = site_document(meters, server.port if server else "memory", line, device, **site)
        connect = open_link if server else in_memory({document["line"][0]["port"]: simulated})
        gateway = Gateway(build_site(document, folder / "site.toml"), _tracer=tracer, _connect=connect)
        yield Rig(await stack.enter_async_context(gateway), simulated, server, document)
