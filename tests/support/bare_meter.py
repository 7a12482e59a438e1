"""A Totalflow written from its manual alone, with its own checksum, and none of the simulator's code."""

import asyncio
import contextlib
import struct
import time

from gateway.app import Gateway
from gateway.config.load import build_site
from tests.support.rig import Rig


def rtu(body):
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + crc.to_bytes(2, "little")


class BareMeter:
    """A float holds its own register's number, unless `floats` gives it another value."""

    def __init__(self, address=1, meter_id="NORTH"):
        self.address = address
        self.meter_id = meter_id
        self.floats = {7001: 12.5}
        self.writes = []

    def answer(self, frame):
        """The reply's frame; empty for silence."""
        if frame[0] != self.address or rtu(frame[:-2]) != frame:
            return b""
        function, first, count = struct.unpack_from(">BHH", frame, 1)
        if function == 16:
            self.floats[first] = struct.unpack_from(">f", frame, 7)[0]
            self.writes.append((first, self.floats[first]))
            return rtu(frame[:6])
        values = [self._register(number) for number in range(first, first + count)]
        if function != 3 or None in values:
            return rtu(bytes([self.address, function | 0x80, 2 if function == 3 else 1]))
        data = b"".join(values)
        return rtu(bytes([self.address, 3, len(data)]) + data)

    def _register(self, number):
        if 7001 <= number <= 7198:
            return struct.pack(">f", self.floats.get(number, number))
        if 5001 <= number <= 5020:
            return {5001: int(time.time()), 5002: 3600}.get(number, 0).to_bytes(4)
        if 3032 <= number <= 3036:
            return self.meter_id.encode().ljust(10, b"\0")[2 * (number - 3032) :][:2]
        return (self.address * (number == 3011)).to_bytes(2) if 3001 <= number <= 3075 else None


class Converter:
    """A terminal server on loopback in front of bare meters. Override `reply` to make it misbehave."""

    def __init__(self, *meters):
        self.meters = meters
        self.writers = []

    async def read_request(self, reader):
        request = await reader.readexactly(8)
        return request + await reader.readexactly(request[6] + 1 if request[1] == 16 else 0)

    async def reply(self, request, frame, writer):
        writer.write(frame)

    async def _serve(self, reader, writer):
        self.writers.append(writer)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError), contextlib.closing(writer):
            while True:
                request = await self.read_request(reader)
                await self.reply(request, b"".join(each.answer(request) for each in self.meters), writer)

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = f"socket://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self.writers:
            writer.transport.abort()
        await asyncio.sleep(0)


def bare_site(*ports, devices=({},)):
    """Devices m1, m2... at addresses 1, 2..., on the first line unless they name another."""
    usual = {"profile": "totalflow-6400", "line": "bus", "poll": 0.2, "archives": [], "points": [7003, 7120]}
    usual["writable"] = ["orifice_diameter"]
    return {
        "site": "pad",
        "timezone": "UTC",
        "line": [
            {"name": name, "port": port, "baud": 115200, "timeout": 0.5}
            for name, port in zip(("bus", "other"), ports, strict=False)
        ],
        "device": [usual | {"name": f"m{n}", "address": n} | keys for n, keys in enumerate(devices, 1)],
    }


@contextlib.asynccontextmanager
async def polling(folder, document):
    async with Gateway(build_site(document, folder / "site.toml")) as gateway:
        yield Rig(gateway, None, None, document)
