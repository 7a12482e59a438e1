"""Requests packed here, with no help from the gateway's master."""

import struct
from datetime import UTC, datetime

from gateway.simulator import SimulatedMeter

START = datetime(2024, 3, 5, 14, 7, 33, tzinfo=UTC).timestamp()


class Clock:
    def __init__(self, now=START):
        self.now = now

    def __call__(self):
        return self.now


def meter_at(profile, now=START, **options):
    clock = Clock(now)
    return SimulatedMeter(profile, clock=clock, **options), clock


def read(meter, address, quantity=1, function=3):
    """The data, or the exception's code."""
    reply = meter.answer(struct.pack(">BHH", function, address, quantity))
    if reply[0] == function + 128:
        return reply[1]
    assert reply[:2] == bytes([function, len(reply) - 2])
    return reply[2:]


def write(meter, address, quantity, data):
    """None, or the exception's code."""
    head = struct.pack(">BHH", 16, address, quantity)
    return _outcome(meter.answer(head + bytes([len(data)]) + data), head)


def write_one(meter, address, data, function=6):
    pdu = struct.pack(">BH", function, address) + data
    return _outcome(meter.answer(pdu), pdu)


def write_bit(meter, address, on=True):
    return write_one(meter, address, b"\xff\0" if on else b"\0\0", function=5)


def floats(*values):
    return struct.pack(f">{len(values)}f", *values)


def words(*values):
    return struct.pack(f">{len(values)}H", *values)


def as_floats(data):
    return struct.unpack(f">{len(data) // 4}f", data)


def as_words(data):
    return struct.unpack(f">{len(data) // 2}H", data)


def _outcome(reply, confirmation):
    if reply[0] == confirmation[0] + 128:
        return reply[1]
    assert reply == confirmation
    return None
