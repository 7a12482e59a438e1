"""From a PLC's write request to the points that it sets. Whether they may be set is the field's to say."""

import struct
from collections.abc import Mapping

from gateway import register_map
from gateway.config.listeners import ModbusSettings
from gateway.profiles import groups
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile
from gateway.state.live import DeviceState
from gateway.state.orders import Order
from gateway.wire.errors import Code, Refused

_BIT, _REGISTER, _BITS, _REGISTERS = FUNCTIONS = (5, 6, 15, 16)
_MOST = {_BITS: 1968, _REGISTERS: 123}
_STATES = {b"\xff\x00": b"\1", b"\x00\x00": b"\0"}


def order_from(
    pdu: bytes, state: DeviceState, settings: ModbusSettings, client: str, asked_at: float
) -> Order:
    who, kind = f"modbus {client}", "bit" if pdu[0] in (_BIT, _BITS) else "register"
    first = int.from_bytes(pdu[1:3]) + settings.zero_based
    changes: dict[Point, bytes] = {}
    fault = None
    try:
        cells = dict(enumerate(_cells(pdu), first))
        points = _points(state.device.profile, bits=kind == "bit")
        fault = _gather(cells, points, settings, changes)
    except Refused as refusal:
        fault = refusal
    if not settings.writes and (fault is None or fault.code == Code.ILLEGAL_ADDRESS):
        fault = Refused(Code.ILLEGAL_ADDRESS, f"the listener {settings.listen} does not have writes = true")
    return Order(state, who, asked_at, changes, fault, f"{kind} {first}")


def _cells(pdu: bytes) -> list[bytes]:
    """What each address is to hold: one byte for a bit, two for a register."""
    function, data = pdu[0], pdu[3:]
    if function == _BIT and data in _STATES:
        return [_STATES[data]]
    if function == _REGISTER and len(data) == 2:
        return [data]
    if function in _MOST and len(data) > 3:
        (count, size), data = struct.unpack_from(">HB", data), data[3:]
        needed = (count + 7) // 8 if function == _BITS else 2 * count
        if count <= _MOST[function] and size == len(data) == needed:
            if function == _BITS:
                return [bytes([data[at // 8] >> at % 8 & 1]) for at in range(count)]
            return [data[at : at + 2] for at in range(0, size, 2)]
    raise Refused(Code.ILLEGAL_VALUE, f"not a sound request for function {function}")


def _points(profile: Profile, *, bits: bool) -> list[Mapping[int, Point]]:
    runs = [run.points for run in register_map.point_runs(profile) if run.bits == bits]
    return runs if bits else [*runs, groups.DEFINITION]


def _gather(
    cells: dict[int, bytes],
    banks: list[Mapping[int, Point]],
    settings: ModbusSettings,
    changes: dict[Point, bytes],
) -> Refused | None:
    """Add each whole point to the changes. Returns the first thing wrong, if any."""
    faults = []
    for address in cells:
        point = next((bank[address] for bank in banks if address in bank), None)
        if point is None:
            faults.append(f"there is nothing to write at {address}")
        elif not all(at in cells for at in register_map.addresses(point)):
            faults.append(f"only a part of {point.name} is written; write all of its registers at once")
        elif point not in changes:
            data = b"".join(cells[at] for at in register_map.addresses(point))
            changes[point] = settings.word_order.arrange(data) if point.type.wide else data
    return Refused(Code.ILLEGAL_ADDRESS, faults[0]) if faults else None
