"""A SCADA host that shares none of the gateway's code, and a gateway in memory for it to poll through."""

import asyncio
import contextlib
import struct

from gateway.app import Gateway
from gateway.config.load import build_site
from gateway.simulator import SimulatedLine
from gateway.store import open_reader
from gateway.wire.framing import Framing
from tests.support.rig import Rig, in_memory, site_document

ENRON = {"hawk-enron": (32, 7008), "totalflow-enron": (32, 7009)}
"""The wire addresses of the event queue, and of its count."""
ACKNOWLEDGE = bytes.fromhex("05 0020 FF00")


def read(address, quantity=1, function=3):
    return struct.pack(">BHH", function, address, quantity)


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


def framed(address, pdu, framing="rtu"):
    body = bytes([address]) + pdu
    if framing == "rtu":
        return body + crc(body)
    return b":" + (body + bytes([-sum(body) % 256])).hex().upper().encode() + b"\r\n"


def unframed(frame, framing="rtu"):
    """The address and the PDU. Anything but one sound frame fails the test."""
    body = frame[:-2] if framing == "rtu" else bytes.fromhex(frame[1:-4].decode())
    assert framed(body[0], body[1:], framing) == frame
    return body[0], body[1:]


class Host:
    """It takes whatever comes first after a request for the reply, as a serial master must."""

    def __init__(self, name="scada", *, timeout=3.0, echoes=False, **keys):
        self.table = {"name": name, "port": f"memory-{name}", **keys}
        self.framing = keys.get("framing", "rtu")
        self.timeout = timeout
        self.echoes = echoes
        self.heard = []
        """Every frame from the gateway."""
        self.unasked = []
        """Those that came while it waited for none."""
        self.send = lambda data: None
        self._reply = None

    def receive(self, frame):
        self.heard.append(frame)
        if self.echoes:
            self.send(frame)
        if self._reply and not self._reply.done():
            self._reply.set_result(frame)
        else:
            self.unasked.append(frame)

    async def ask(self, address, pdu):
        """The reply's PDU, or None."""
        pdu = bytes.fromhex(pdu) if isinstance(pdu, str) else pdu
        await asyncio.sleep(0.02)  # The last reply, and this request, take their time on the wire.
        self._reply = asyncio.get_running_loop().create_future()
        self.send(framed(address, pdu, self.framing))
        try:
            async with asyncio.timeout(self.timeout):  # Python 3.11's wait_for can swallow a cancellation.
                sender, reply = unframed(await asyncio.shield(self._reply), self.framing)
        except TimeoutError:
            self._reply.cancel()  # Only now is a reply late, and not when the host is merely stopped.
            return None
        assert sender == address
        return reply

    async def events(self, address=1):
        """One batch. None if it got none."""
        reply = await self.ask(address, read(32))
        if reply is None or reply[0] != 3:
            return None
        return [reply[at : at + 20] for at in range(2, len(reply), 20)]

    async def acknowledge(self, address=1):
        return await self.ask(address, ACKNOWLEDGE) == ACKNOWLEDGE

    async def collect(self, address=1):
        """Read and acknowledge until none is left, on a sound line."""
        found = []
        while batch := await self.events(address):
            assert await self.acknowledge(address)
            found += batch
        assert batch == []
        return found

    async def count(self, simulated):
        reply = await self.ask(simulated.address, read(ENRON[simulated.profile.name][1]))
        return struct.unpack(">f", reply[2:])[0]


@contextlib.asynccontextmanager
async def shared(folder, meters, *hosts, also=(), line=None, device=None, bus=None, tracer=None, **site):
    """As `running`, with hosts. The meters in `also` are on the line, and not in the site file."""
    options = {"baud": 9600, "turnaround": 0.02, **(bus or {})}
    simulated = SimulatedLine([*meters, *also], Framing(meters[0].framing), **options)
    tables = [{"also": [each.address for each in also], **host.table} for host in hosts]
    document = site_document(meters, "memory", line, device, host=tables, **site)
    connect = in_memory({"memory": simulated, **{host.table["port"]: host for host in hosts}})
    async with Gateway(
        build_site(document, folder / "site.toml"), _tracer=tracer, _connect=connect
    ) as gateway:
        await asyncio.sleep(0.01)
        yield Rig(gateway, simulated, None, document)


async def at_rest(rig):
    """Wait until the gateway has read all that it reads at the start."""
    await rig.settled()
    await asyncio.sleep(22)


def journal(folder, device="m1"):
    """Oldest first."""
    with open_reader(folder / "data") as reader:
        return reader.writes(device, 1000)[::-1]
