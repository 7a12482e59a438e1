"""Writing to a running rig as a PLC would, with no socket, and what the journal says afterwards."""

import asyncio
import struct

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus.responder import Responder


def floats(*numbers):
    return struct.pack(f">{len(numbers)}f", *numbers)


def words(*numbers):
    return struct.pack(f">{len(numbers)}H", *numbers)


def float_at(register):
    return 7001 + 2 * (register - 7001)


async def ask(rig, pdu, unit=1, **listener):
    """The exception code; 0 for a confirmation, which is checked."""
    settings = ModbusSettings(**{"writes": True, "allow": ["127.0.0.1"], **listener})
    responder = Responder(settings, rig.gateway.state, rig.gateway.writes)
    reply = responder.answer(bytes([unit]) + pdu, asyncio.get_running_loop().time(), "127.0.0.1")
    reply = (reply if isinstance(reply, bytes) else await reply)[3:]
    if reply[0] == pdu[0] | 0x80:
        return reply[1]
    assert reply == pdu[:5]
    return 0


async def write(rig, address, data, **listener):
    return await ask(rig, struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data, **listener)


async def write_bit(rig, address, on=True):
    return await ask(rig, struct.pack(">BHH", 5, address, 0xFF00 * on))


async def journal(rig, device="m1"):
    """Oldest first."""
    return (await rig.gateway.state.store.read(lambda reader: reader.writes(device, 10_000)))[::-1]


async def outcomes(rig):
    return [entry.outcome.value for entry in await journal(rig)]


def sent(simulated):
    """The write requests that a simulated meter received, in hex."""
    return [each.pdu.hex(" ") for each in simulated.writes]
