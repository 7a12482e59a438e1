"""From a PLC's request to its reply, as one listener's settings shape it."""

import math
import struct
from collections.abc import Awaitable

from gateway.config.listeners import ModbusSettings
from gateway.outputs.modbus import writes
from gateway.outputs.modbus.identification import identify
from gateway.outputs.modbus.regions import View
from gateway.outputs.modbus.unit import Unit
from gateway.state.live import DeviceState
from gateway.state.orders import Order, Writes
from gateway.state.site import SiteState
from gateway.wire.errors import Code, Refused

_MOST = {1: 2000, 2: 2000, 3: 125, 4: 125}
"""The largest quantity for each read function."""
_IDENTIFY = 43
_GATEWAY_UNITS = (0, 255)
_MOST_KEPT = 1024


class Responder:
    """Messages here are a unit id and a PDU: what follows the length in an MBAP header."""

    def __init__(self, settings: ModbusSettings, site: SiteState, writes: Writes | None = None) -> None:
        self._writes = writes
        self._settings = settings
        self._site = site
        self._devices: dict[str, DeviceState] = {}
        self._units: dict[int, Unit] = {}
        self._kept: dict[bytes, tuple[DeviceState, int, float, bytes]] = {}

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
                order = writes.order_from(
                    message[1:], self._unit(message).state, self._settings, client, came or now
                )
                if self._writes:
                    return _write(message, order, self._writes)
                raise Refused(Code.ILLEGAL_ADDRESS)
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
        """The reply to a read, if it still holds. PLCs ask the same thing many times between two polls."""
        if self._devices is not self._site.devices:
            self._follow_site()
        if kept := self._kept.get(message):
            state, version, expires, reply = kept
            if state.version == version and now < expires:
                return reply
        return None

    def _follow_site(self) -> None:
        self._devices = self._site.devices
        self._units = {state.device.unit: Unit(state) for state in self._devices.values()}
        self._kept.clear()

    def _unit(self, message: bytes) -> Unit:
        if message[0] not in self._units:
            raise Refused(Code.UNKNOWN_UNIT)
        return self._units[message[0]]

    def _read(self, message: bytes, now: float) -> bytes:
        unit, settings = self._unit(message), self._settings
        if len(message) != 6:
            raise Refused(Code.ILLEGAL_VALUE)
        function, first, count = struct.unpack_from(">BHH", message, 1)
        if not 1 <= count <= _MOST[function]:
            raise Refused(Code.ILLEGAL_VALUE)
        first += settings.zero_based
        view = View(settings.word_order, settings.on_stale == "hold", now, math.inf)
        data = (unit.read_bits if function <= 2 else unit.read_registers)(range(first, first + count), view)
        reply = _framed(message, bytes([function, len(data)]) + data)
        if len(self._kept) >= _MOST_KEPT:
            self._kept.clear()
        self._kept[message] = unit.state, unit.state.version, view.expires, reply
        return reply


async def _write(message: bytes, order: Order, writes: Writes) -> bytes:
    try:
        await writes.write(order)
    except Refused as refusal:
        return exception(message, refusal.code)
    return _framed(message, message[1:6])


def exception(message: bytes, code: int) -> bytes:
    return _framed(message, bytes([message[1] | 0x80, code]))


def _framed(message: bytes, pdu: bytes) -> bytes:
    return struct.pack(">HB", 1 + len(pdu), message[0]) + pdu
