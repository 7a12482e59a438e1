"""From a PLC's request to its reply, as one listener's settings shape it."""

import asyncio
import math
import struct
from collections.abc import Awaitable, Callable

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus import writes
from gateway.outputs.modbus.identification import identify
from gateway.outputs.modbus.kept import KeptReplies
from gateway.outputs.modbus.regions import View
from gateway.outputs.modbus.unit import Unit
from gateway.state.live import DeviceState
from gateway.state.orders import Writes
from gateway.state.site import SiteState
from gateway.wire.errors import Code, Refused
from gateway.wire.requests import READ_REGISTERS, WRITE_REGISTERS

_MOST = {1: 2000, 2: 2000, 3: 125, 4: 125}
"""The largest quantity for each read function."""
_READ_AND_WRITE, _MOST_WRITTEN = 23, 121
_IDENTIFY = 43
_GATEWAY_UNITS = (0, 255)


class Responder:
    """Messages here are a unit id and a PDU: what follows the length in an MBAP header."""

    def __init__(self, settings: ModbusSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._writes = writes
        self._settings = settings
        self._site = site
        self._devices: dict[str, DeviceState] = {}
        self._units: dict[int, Unit] = {}
        self._kept = KeptReplies()

    def answer(
        self, message: bytes, now: float, client: str, came: float | None = None
    ) -> bytes | Awaitable[bytes]:
        """The reply, with its length before it. Only a write has to be waited for.

        `came` is when the message arrived, if that was before now.
        """
        if reply := self.recall(message, now):
            return reply
        try:
            if message[1] in _MOST:
                return self._read(message, now)
            if message[1] in writes.FUNCTIONS:
                return self._write(message, message[1:], client, came or now, lambda: message[1:6])
            if message[1] == _READ_AND_WRITE:
                return self._write_then_read(message, client, came or now)
            if message[1] == _IDENTIFY:
                own = message[0] in _GATEWAY_UNITS and message[0] not in self._units
                return _framed(
                    message, identify(message[1:], None if own else self._unit(message).state.device)
                )
            self._unit(message)
            raise Refused(Code.ILLEGAL_FUNCTION)
        except Refused as refusal:
            return exception(message, refusal.code)

    def recall(self, message: bytes, now: float) -> bytes | None:
        """The reply to a read, if it still holds."""
        if self._devices is not self._site.devices:
            self._follow_site()
        return self._kept.find(message, now)

    def _follow_site(self) -> None:
        self._devices = self._site.devices
        self._units = {state.device.unit: Unit(state) for state in self._devices.values()}
        self._kept = KeptReplies()

    def _unit(self, message: bytes) -> Unit:
        if message[0] not in self._units:
            raise Refused(Code.UNKNOWN_UNIT)
        return self._units[message[0]]

    def _read(self, message: bytes, now: float) -> bytes:
        # Many drivers send unit 0 or 255 when they are given none. A write must name its meter.
        only = message[0] in _GATEWAY_UNITS and len(self._units) == 1
        unit = next(iter(self._units.values())) if only else self._unit(message)
        if len(message) != 6:
            raise Refused(Code.ILLEGAL_VALUE)
        function, first, count = struct.unpack_from(">BHH", message, 1)
        data, view = self._data(unit, function, first, count, now)
        reply = _framed(message, bytes([message[1], len(data)]) + data)
        self._kept.keep(message, reply, unit.state, now, view.expires)
        return reply

    def _data(self, unit: Unit, function: int, first: int, count: int, now: float) -> tuple[bytes, View]:
        settings = self._settings
        if not 1 <= count <= _MOST[function]:
            raise Refused(Code.ILLEGAL_VALUE)
        first += settings.zero_based
        view = View(
            settings.word_order, settings.on_stale == "hold", now, math.inf, settings.on_missing == "fill"
        )
        read = unit.read_bits if function <= 2 else unit.read_registers
        return read(range(first, first + count), view), view

    def _write(
        self, message: bytes, pdu: bytes, client: str, came: float, reply: Callable[[], bytes]
    ) -> Awaitable[bytes]:
        """`reply` gives the PDU to answer with, once the meter has confirmed."""
        order = writes.order_from(pdu, self._unit(message).state, self._settings, client, came)
        if (router := self._writes) is None:
            raise Refused(Code.ILLEGAL_ADDRESS)

        async def carry_out() -> bytes:
            try:
                await router.write(order)
                return _framed(message, reply())
            except Refused as refusal:
                return exception(message, refusal.code)

        return carry_out()

    def _write_then_read(self, message: bytes, client: str, came: float) -> Awaitable[bytes]:
        """Function 23. Nothing is written if the read could not be answered now."""
        unit, clock = self._unit(message), asyncio.get_running_loop().time
        if len(message) < 11 or int.from_bytes(message[8:10]) > _MOST_WRITTEN:
            raise Refused(Code.ILLEGAL_VALUE)

        def read() -> bytes:
            data, _ = self._data(
                unit, READ_REGISTERS, int.from_bytes(message[2:4]), int.from_bytes(message[4:6]), clock()
            )
            return bytes([_READ_AND_WRITE, len(data)]) + data

        read()
        return self._write(message, bytes([WRITE_REGISTERS]) + message[6:], client, came, read)


def exception(message: bytes, code: int) -> bytes:
    return _framed(message, bytes([message[1] | 0x80, code]))


def _framed(message: bytes, pdu: bytes) -> bytes:
    return struct.pack(">HB", 1 + len(pdu), message[0]) + pdu
