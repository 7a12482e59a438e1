"""Keeping a secret point's value off the page: out of frames, events and writes."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from gateway.config.site import Device
from gateway.profiles import values
from gateway.profiles.addressing import RP16_MODES
from gateway.profiles.points import Format, Point
from gateway.state.live import DeviceState
from gateway.state.traffic import Traced
from gateway.wire import requests
from gateway.wire.word_order import WordOrder

HIDDEN = "hidden"
_ANYWHERE = range(65536)
_WITH_QUANTITY = (requests.READ_BITS, requests.READ_REGISTERS, requests.READ_INPUTS, requests.WRITE_REGISTERS)


@dataclass(frozen=True, slots=True)
class Frame:
    time: float
    sent: bool
    shown: str | None
    """None when it could hold a secret."""
    size: int
    meaning: str
    troubled: bool


def recent_frames(state: DeviceState, others: Iterable[DeviceState]) -> list[Frame]:
    """Newest first, without the bytes of those that could hold a secret."""
    spans, known = list(_secret_addresses(state.device)), list(_known_secrets(state))
    # Noise and late replies may be the rest of any earlier reply, from any meter on the line.
    answering = (
        each for each in others if each.device.line == state.device.line and each.traffic.counters.replies
    )
    strays_hidden = any(_secret_points(each.device) for each in answering)
    frames, secret_asked = [], bool(spans)
    for traced in state.traffic.frames:
        if traced.sent:
            secret_asked = _touches(traced.pdu, spans)
        hidden = _has_data(traced) and (secret_asked or (strays_hidden and bool(traced.remark)))
        shown = None if hidden or any(secret in traced.pdu for secret in known) else traced.shown
        frames.append(
            Frame(traced.time, traced.sent, shown, len(traced.data), traced.meaning, bool(traced.remark))
        )
    return frames[::-1]


def _secret_points(device: Device) -> list[Point]:
    return [point for point in device.profile.points.values() if point.format is Format.SECRET]


def _secret_addresses(device: Device) -> Iterator[range]:
    """In every rp16 mode, since the meter may not be set as the site file says."""
    integers, floats, events = device.integer_group, device.float_group, device.dialect.events
    held = [point for point, _ in integers.entries] if integers and integers.on_device else []
    held += floats.entries if floats and floats.on_device else ()
    if events and any(code.secret for code in device.profile.events.values()):
        for addressing in (replace(device.addressing, rp16=mode) for mode in RP16_MODES):
            first = events.base + addressing.offset
            yield range(first, first + 2 * (events.depth or 1))
    for point in _secret_points(device):
        if point in held:
            yield _ANYWHERE
        for addressing in (replace(device.addressing, rp16=mode) for mode in RP16_MODES):
            first = addressing.address(point.bank, point.register)
            yield range(first, first + point.span * addressing.step(point.bank))
            if events and events.kind == "queue":  # Its events quote the values of any register.
                yield range(events.base + addressing.offset, events.base + addressing.offset + 1)


def _known_secrets(state: DeviceState) -> Iterator[bytes]:
    """As a group that was defined on the meter could carry them: as they are, or as floats."""
    for point in _secret_points(state.device):
        reading = state.readings.get(point)
        if reading and any(reading.raw) and point.type.wide:
            for form in (reading.raw, struct.pack(">f", values.number(point, reading.raw))):
                yield from (order.arrange(form) for order in WordOrder)


def _touches(request: bytes, spans: list[range]) -> bool:
    if request[0] == requests.READ_STATUS:
        return False
    function, first, quantity = struct.unpack_from(">BHH", request)
    stop = first + (quantity if function in _WITH_QUANTITY else 1)
    return any(first < span.stop and span.start < stop for span in spans)


def _has_data(traced: Traced) -> bool:
    if not traced.pdu:
        return bool(traced.data)
    return traced.pdu[0] > requests.READ_INPUTS if traced.sent else not requests.is_exception(traced.pdu)
