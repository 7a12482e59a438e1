import asyncio
import heapq

import pytest

from gateway.simulator import FAULT_KINDS, Faults, SimulatedLine, SimulatedMeter
from gateway.simulator.listener import Listener
from gateway.wire.framing import Framing

REQUEST = bytes.fromhex("01 03 1B 5B 00 02 B3 3C")
REPLY = bytes.fromhex("01 03 08 44 00 13 33 42 36 AE 14 1E AA")
SELECT = bytes.fromhex("06 0BFF 0001")
rtu = Framing.RTU.frame


class Bench:
    """A line in memory. It stands in for the loop too, with just the two methods that a line may use."""

    def __init__(self, monkeypatch, meters, framing, options):
        self.now, self.timers, self.heard = 0.0, [], []
        self.line = SimulatedLine(
            meters, framing, send=lambda data: self.heard.append((self.now, data)), **options
        )
        monkeypatch.setattr(asyncio, "get_running_loop", lambda: self)

    def time(self):
        return self.now

    def call_at(self, when, callback, *arguments):
        # Timers that are due together run last first, to show that the line does not rely on their order.
        heapq.heappush(self.timers, (when, -len(self.timers), id(arguments), callback, arguments))

    def ask(self, data=REQUEST, seconds=20):
        self.heard.clear()
        self.line.receive(data)
        until = self.now + seconds
        while self.timers and self.timers[0][0] <= until:
            self.now, _, _, callback, arguments = heapq.heappop(self.timers)
            callback(*arguments)
        self.now = until
        return b"".join(data for _, data in self.heard)


def pinned(address=1):
    meter = SimulatedMeter("totalflow-6400", address)
    meter.set(7003, 512.3)
    meter.set(7004, 45.67)
    return meter


@pytest.fixture
def bench(monkeypatch):
    return lambda *meters, framing=Framing.RTU, **options: Bench(
        monkeypatch, meters or [pinned()], framing, options
    )


@pytest.mark.parametrize(
    ("framing", "frame", "address", "pdu"),
    [
        (Framing.RTU, REQUEST, 1, "03 1B5B 0002"),
        (Framing.RTU, bytes.fromhex("11 06 1B 59 44 FA 00 00 CD EC"), 17, "06 1B59 44FA0000"),
        (Framing.RTU, rtu(1, bytes.fromhex("10 00CA 0001 02 0FA1")), 1, "10 00CA 0001 02 0FA1"),
        (Framing.RTU, rtu(0, SELECT), 0, "06 0BFF 0001"),
        (Framing.RTU, rtu(4, b"\x07"), 4, "07"),
        (Framing.ASCII, b":00060BFF0001EF\r\n", 0, "06 0BFF 0001"),
    ],
)
def test_requests_are_found_whole_in_pieces_and_in_noise(framing, frame, address, pdu):
    found = [(address, bytes.fromhex(pdu))]
    listener = Listener(framing)
    assert [each for byte in frame for each in listener.feed(bytes([byte]))] == found
    assert list(listener.feed(b"\x01\x10:\xff" + frame[:-1] + b"?" + frame * 3)) == found * 3


def test_a_write_whose_crc_ends_in_zero_is_not_cut_short():
    pdus = (bytes.fromhex("06 3A99 0301") + bytes([last]) for last in range(256))
    pdu = next(pdu for pdu in pdus if rtu(1, pdu)[-1] == 0)
    assert list(Listener(Framing.RTU).feed(rtu(1, pdu))) == [(1, pdu)]


def test_only_the_addressed_meter_answers(bench):
    line = bench(pinned(1), pinned(2))
    assert line.ask() == REPLY
    assert line.ask(rtu(3, REQUEST[1:-2])) == b""
    assert line.ask(rtu(2, bytes.fromhex("2B 0E 01 00"))) == rtu(2, b"\xab\x01")


def test_an_ascii_line_has_its_own_limit_and_no_hawks(bench):
    line = bench(pinned(1), SimulatedMeter("hawk-enron", 2), framing=Framing.ASCII)
    assert line.ask(b":01031B5B000284\r\n") == b":010308440013334236AE1430\r\n"
    assert line.ask(b":01031B59001F69\r\n") == b":01830379\r\n"
    assert line.ask(b":02031B58000187\r\n") == b""


def test_pacing_is_the_wires_time(bench):
    line = bench(baud=1200, turnaround=0.02)
    assert line.ask() == REPLY
    assert line.heard[0][0] == pytest.approx((8 + 6) / 120 + 0.02)
    assert line.heard[-1][0] == pytest.approx((8 + 13) / 120 + 0.02)
    assert (line.line.requests, line.line.replies, line.line.bytes_received, line.line.bytes_sent) == (
        1,
        1,
        8,
        13,
    )


def test_meters_of_two_radio_groups_share_an_address(bench):
    ours, other = pinned(), SimulatedMeter("totalflow-6400")
    line = bench(ours, other)
    assert len(collision := line.ask()) == len(REPLY)
    assert collision != REPLY
    ours.set("radio_group", 1)
    other.set("radio_group", 2)
    assert line.ask() == line.ask(rtu(0, SELECT)) == b""
    assert line.ask() == REPLY


def test_a_late_reply_holds_back_that_meter_alone(bench):
    line = bench(pinned(1), pinned(2), faults=Faults(timeout=2, late_by=(2, 3)))
    line.line.faults.once("late")
    assert line.ask(seconds=1) == line.ask(rtu(1, b"\x07"), seconds=1) == b""
    assert line.ask(rtu(2, REQUEST[1:-2]), seconds=1) == rtu(2, REPLY[1:-2])
    assert line.ask() == REPLY + rtu(1, b"\x87\x01") + REPLY
    assert 4 <= line.heard[0][0] <= 6


EFFECTS = {
    "late": lambda heard: heard == REPLY,
    "drop_request": lambda heard: heard == b"",
    "drop_reply": lambda heard: heard == b"",
    "double": lambda heard: heard == REPLY * 2,
    "foreign": lambda heard: heard[0] != 1 and heard == rtu(heard[0], b"\x03\x08" + heard[3:11]) + REPLY,
    "noise_before": lambda heard: heard.endswith(REPLY) and heard != REPLY,
    "noise_after": lambda heard: heard.startswith(REPLY) and heard != REPLY,
    "flip": lambda heard: (int.from_bytes(heard) ^ int.from_bytes(REPLY)).bit_count() == 1,
    "cut": lambda heard: REPLY.startswith(heard) and 0 < len(heard) < len(REPLY),
    "dribs": lambda heard: heard == REPLY,
    "echo": lambda heard: heard == REQUEST + REPLY,
    "busy": lambda heard: heard == rtu(1, b"\x83\x06"),
    "babble": lambda heard: len(heard) > 10_000 and REPLY not in heard,
}


@pytest.mark.parametrize("kind", FAULT_KINDS)
def test_each_fault_and_recovery(bench, kind):
    line = bench(faults=Faults(**{kind: 1}))
    assert EFFECTS[kind](line.ask())
    assert line.line.faults.counts == {kind: 1}
    line.line.faults.clear()
    line.ask(b"")
    assert line.ask() == REPLY


def test_dribs_come_within_half_a_timeout(bench):
    line = bench(faults=Faults(dribs=1, timeout=0.2))
    line.ask()
    assert 0 < line.heard[0][0] < line.heard[-1][0] <= 0.1


@pytest.mark.parametrize(("kind", "writes"), [("drop_request", 0), ("busy", 0), ("drop_reply", 1)])
def test_whether_a_faulted_write_is_acted_on(bench, kind, writes):
    meter = pinned()
    line = bench(meter)
    line.line.faults.once(kind, lambda pdu: pdu[0] == 6)
    assert line.ask() == REPLY
    line.ask(rtu(1, bytes.fromhex("06 0BC1 0007")))
    assert len(meter.writes) == writes


def test_a_seed_repeats_its_faults(bench):
    def run(seed):
        line = bench(faults=Faults(seed=seed, babble_seconds=0.1, **dict.fromkeys(FAULT_KINDS, 0.1)))
        return [line.ask() for _ in range(100)]

    assert run(1) == run(1) != run(2)
