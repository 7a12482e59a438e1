import random

import pytest

from gateway.wire.framing import Framing
from gateway.wire.mbap import NotModbus
from gateway.wire.request_stream import AsciiRequests, RtuRequests, TcpRequests

READ = bytes.fromhex("11 03 00 6B 00 03 76 87")  # The Modbus specification's example.
PDUS = [
    "01 03E9 0010",
    "02 0000 0001",
    "03 02BD 0400",  # An archive's index, far above 125.
    "04 0063 0002",
    "05 0020 FF00",
    "06 0BC1 0009",
    "06 1B9E 40200000",
    "06 4E21 010203040506",
    "07",
    "0F 03E9 0003 01 05",
    "10 1B9E 0001 04 40200000",
    "08 0000 1234",
    "2B 0E 01 00",
    "41",
]


def rtu(address, pdu):
    return Framing.RTU.frame(address, bytes.fromhex(pdu) if isinstance(pdu, str) else pdu)


def stream(**options):
    return RtuRequests(lambda address: address == 0x11, **options)


def requests(reader, *bursts, piece=1000):
    """A pause follows each burst."""
    heard = []
    for burst in bursts:
        for at in range(0, len(burst), piece):
            heard += reader.feed(burst[at : at + piece], 0)
        heard += reader.pause()
    return [(each.address, each.pdu) for each in heard if each.is_request]


@pytest.mark.parametrize("piece", [1, 3, 1000])
@pytest.mark.parametrize(("framing", "reader"), [(Framing.RTU, stream), (Framing.ASCII, AsciiRequests)])
def test_each_kind_of_request_is_found_however_it_is_cut_up(framing, reader, piece):
    pdus = list(map(bytes.fromhex, PDUS))
    reader, noise = reader(), []
    reader.on_noise = noise.append
    found = requests(reader, *(framing.frame(0x11, pdu) for pdu in pdus), piece=piece)
    assert (found, noise) == ([(0x11, pdu) for pdu in pdus], [])


def test_a_usual_request_needs_no_pause_after_it():
    reader = stream(width=lambda address, register: 2)
    assert [each.pdu.hex() for each in reader.feed(READ, 0)] == ["03006b0003"]
    assert [each.pdu.hex() for each in reader.feed(rtu(0x11, "06 0BC1 0009") + b"\0", 0)] == ["060bc10009"]
    heard = AsciiRequests().feed(b":1103006B00037E\r\n", 0)
    assert [(each.address, each.pdu.hex()) for each in heard] == [(0x11, "03006b0003")]


def test_a_pause_inside_a_request_does_not_break_it():
    for pdu in map(bytes.fromhex, PDUS):
        frame = rtu(0x11, pdu)
        for cut in range(1, len(frame)):
            assert requests(stream(), frame[:cut], frame[cut:]) == [(0x11, pdu)]


@pytest.mark.parametrize("head", ["03 02BD", "06 1B9E 4020", "41 00"])
def test_a_request_whose_crc_ends_in_zero_is_not_cut_short(head):
    pdus = (bytes.fromhex(head) + number.to_bytes(2) for number in range(65536))
    pdu = next(pdu for pdu in pdus if rtu(0x11, pdu)[-1] == 0)
    assert requests(stream(), rtu(0x11, pdu), piece=1) == [(0x11, pdu)]


@pytest.mark.parametrize("piece", [1, 5, 1000])
@pytest.mark.parametrize("asked", [True, False])
def test_another_slaves_data_is_not_taken_for_a_request(piece, asked):
    write = rtu(0x11, "05 0401 FF00")
    question = [rtu(9, "03 1B59 0003")] * asked
    found = requests(stream(), *question, rtu(9, b"\3\x0c\0\0" + write + b"\0\0"), READ, piece=piece)
    assert [pdu.hex() for address, pdu in found if address == 0x11] == ["03006b0003"]


def test_nor_is_it_when_that_reply_stalls_or_is_cut_off():
    reply = rtu(9, b"\3\x20\0\0" + rtu(0x11, "05 0401 FF00") + bytes(22))
    found = requests(stream(), rtu(9, "03 1B59 0008"), reply[:13], READ)
    assert [pdu.hex() for address, pdu in found if address == 0x11] == ["03006b0003"]


def test_a_request_held_up_by_noise_keeps_the_time_at_which_it_came():
    reader = stream()
    heard = [*reader.feed(b"\x09\x03\xf0" + READ, 5), *reader.feed(b"\xff", 6), *reader.pause()]
    assert [(each.frame, each.time) for each in heard] == [(READ, 5)]


@pytest.mark.parametrize(("framing", "make"), [(Framing.RTU, stream), (Framing.ASCII, AsciiRequests)])
def test_noise_hides_no_request_and_makes_none(framing, make):
    chance, reader, noise, made = random.Random(1), make(), [], 0
    reader.on_noise = noise.append
    for _ in range(1000):
        before, after = (
            chance.randbytes(chance.choice([1, 7, 300, 3000])),
            chance.randbytes(chance.randrange(4)),
        )
        made += len(before + after)
        found = requests(
            reader, before + framing.frame(0x11, READ[1:-2]) + after, piece=chance.choice([64, 4000])
        )
        assert [each for each in found if each[0] == 0x11] == [(0x11, READ[1:-2])]
    assert made - 1000 < sum(map(len, noise)) <= made


def test_modbus_tcp_keeps_each_transaction_id():
    reader = TcpRequests()
    data = bytes.fromhex("0001 0000 0006 11 03006B0003  BEEF 0000 0002 11 07")
    heard = [each for byte in data for each in reader.feed(bytes([byte]), 0)]
    assert [each.pdu.hex() for each in heard] == ["03006b0003", "07"]
    assert reader.frame(heard[1], b"\7\x20") == bytes.fromhex("BEEF 0000 0003 11 0720")
    with pytest.raises(NotModbus):
        list(reader.feed(b"GET / HTTP/1.1\r\n", 0))
