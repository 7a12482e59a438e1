"""Frames as literals: from the Hawk guide, simplymodbus.ca, and packed from the manuals' tables."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.wire import requests
from gateway.wire.framing import SERIAL_FRAMINGS, Frame, Framing, Incomplete, find_reply
from gateway.wire.timing import Timing
from gateway.wire.word_order import WordOrder

H = bytes.fromhex
REPLY = H("01 03 08 44 00 13 33 42 36 AE 14 1E AA")
ASCII_REPLY = b":0103143FC000003FA0000048096F4046EE78001B9F02089A\r\n"
SOUND = [(Framing.RTU, REPLY), (Framing.ASCII, ASCII_REPLY)]


def find(framing, buffer, request=None, searched=0):
    def awaited(address, function, first):
        return request.reply_length(function, first) if request and address == 1 else None

    return find_reply(framing, buffer, awaited, searched)


@pytest.mark.parametrize(
    ("framing", "address", "asked", "frame"),
    [
        (Framing.RTU, 1, requests.read(4, 0x63, 2, [4]), H("01 04 00 63 00 02 81 D5")),
        (Framing.RTU, 1, requests.write_bit(32, True), H("01 05 00 20 FF 00 8D F0")),
        (Framing.RTU, 4, requests.write_bit(1073, True), H("04 05 04 31 FF 00 DC 90")),
        (Framing.RTU, 17, requests.write_register(7001, H("44FA0000")), H("11 06 1B 59 44 FA 00 00 CD EC")),
        (Framing.ASCII, 1, requests.read(3, 702, 1, [36]), b":010302BE00013B\r\n"),
        (Framing.ASCII, 0, requests.write_register(3071, H("0001")), b":00060BFF0001EF\r\n"),
    ],
)
def test_requests_are_framed_as_published(framing, address, asked, frame):
    assert framing.frame(address, asked.pdu) == frame
    assert framing.frame_size(len(asked.pdu)) == len(frame)


@pytest.mark.parametrize(("framing", "frame"), SOUND)
def test_a_reply_is_found_only_once_its_last_byte_is_there(framing, frame):
    for size in range(len(frame) - (framing is Framing.ASCII)):  # An ASCII frame is whole at its CR.
        assert isinstance(find(framing, frame[:size]), Incomplete)
    found = find(framing, frame + b"\x01\x03", searched=len(frame) - 1)
    assert (found.address, found.start, found.end) == (1, 0, len(frame))


@pytest.mark.parametrize(("framing", "frame"), SOUND)
def test_no_flipped_bit_gives_other_data(framing, frame):
    right = find(framing, frame)
    for bit in range(8 * len(frame)):
        found = find(framing, (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)))
        assert isinstance(found, Incomplete) or (framing is Framing.ASCII and found.pdu == right.pdu)


def test_data_that_imitates_a_frame_is_not_taken_while_the_real_one_arrives():
    inner = Framing.RTU.frame(1, H("83 02"))
    frame = Framing.RTU.frame(1, H("03 08") + inner + H("000000"))
    assert find(Framing.RTU, frame[:9], requests.read(3, 7001, 2, [8])) == Incomplete(begun=True)


def test_a_four_byte_confirmation_is_not_cut_where_its_data_looks_like_a_checksum():
    short = Framing.RTU.frame(1, H("06 1B59 44FA"))
    write = requests.write_register(7001, short[4:])
    assert find(Framing.RTU, Framing.RTU.frame(1, write.pdu), write).pdu == write.pdu


def test_odd_lengths_and_empty_replies_are_whole():
    assert find(Framing.RTU, H("01 03 00 20 F0")).pdu == H("03 00")
    odd = H("03 65") + bytes(range(101))
    assert find(Framing.RTU, Framing.RTU.frame(1, odd)).pdu == odd


def test_an_ascii_frame_must_be_as_long_as_it_says():
    assert isinstance(find(Framing.ASCII, Framing.ASCII.frame(1, H("03 08 4400"))), Incomplete)


@pytest.mark.parametrize("flagged", [0x83, 0x82])
def test_an_exception_may_add_128_or_127(flagged):
    assert requests.read(3, 7001, 1, [4]).answered_by(bytes([flagged, 2]))
    assert not requests.read(1, 1001, 1, [1]).answered_by(bytes([flagged, 2]))


@given(st.sampled_from(SOUND), st.binary(max_size=300), st.binary(max_size=20))
def test_a_reply_is_found_amid_any_noise(sound, before, after):
    framing, frame = sound
    found = find(framing, before + frame + after)
    assert (found.start, found.end) == (len(before), len(before) + len(frame))


@given(st.sampled_from(SERIAL_FRAMINGS), st.binary(max_size=600))
def test_whatever_is_found_in_noise_is_a_sound_frame(framing, noise):
    found = find(framing, noise)
    if isinstance(found, Frame):
        assert framing.frame(found.address, found.pdu).upper() == noise[found.start : found.end].upper()


def test_word_orders():
    assert [order.arrange(b"ABCD").decode() for order in WordOrder] == ["ABCD", "CDAB", "BADC", "DCBA"]


def test_the_frame_gap_is_three_and_a_half_characters_but_never_under_1_75_ms():
    assert Timing.of(Framing.RTU, 9600, "8E1").gap == pytest.approx(3.5 * 11 / 9600)
    assert Timing.of(Framing.RTU, 115200, "8N1").gap == 0.00175
