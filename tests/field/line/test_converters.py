"""Real sockets and ptys that misbehave, in front of a meter that shares no code with the simulator."""

import asyncio
import contextlib
import ctypes
import fcntl
import os
import socket
import struct
import termios
import tty

import pytest

from tests.support.bare_meter import BareMeter, Converter, bare_site, polling, rtu
from tests.support.rig import until
from tests.support.writing import float_at, floats, journal, write

ORIFICE = float_at(7061)
_ATTACH_FILTER, _DETACH_FILTER, _TIOCGEXCL = 26, 27, 0x80045440


@contextlib.contextmanager
def unreachable(writer):
    """The converter's socket drops every packet, so the sender's kernel keeps trying."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    with writer.get_extra_info("socket").dup() as end:
        end.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HL", 1, ctypes.addressof(drop_all)))
        yield
        end.setsockopt(socket.SOL_SOCKET, _DETACH_FILTER, 0)


async def polls(rig, count, name="m1"):
    goal = rig.state(name).polls + count
    await until(lambda: rig.state(name).polls >= goal)


async def test_a_write_that_is_given_up_does_not_arrive_from_the_kernels_buffer(tmp_path):
    well, outage = BareMeter(), contextlib.ExitStack()

    class DropsOut(Converter):
        after_the_id = False

        async def reply(self, request, frame, writer):
            writer.write(frame)
            if self.after_the_id and request[2:4] == (3032).to_bytes(2):
                self.after_the_id = False
                outage.enter_context(unreachable(writer))

    async with DropsOut(well) as converter:
        document = bare_site(converter.port, devices=[{"poll": 3600}])
        document["line"][0]["retries"] = 0
        async with polling(tmp_path, document) as rig:
            await rig.settled()
            converter.after_the_id = True
            with outage:
                assert await write(rig, ORIFICE, floats(1.5)) == 11
            await asyncio.sleep(2)  # Longer than the kernel's next two tries.
            assert well.writes == []
            assert (await journal(rig))[0].outcome == "unanswered"
            assert await write(rig, ORIFICE, floats(2.5)) == 0


@pytest.mark.parametrize("pause", [0, 0.005])
async def test_an_old_reply_with_the_true_one_behind_it_is_not_published(tmp_path, pause):
    class Replays(Converter):
        left = 0

        async def reply(self, request, frame, writer):
            if self.left and request[2:4] == (7003).to_bytes(2):
                self.left -= 1
                writer.write(rtu(b"\1\3\4" + floats(900 + self.left)))
                if pause:
                    await asyncio.sleep(pause)
            writer.write(frame)

    async with Replays(BareMeter()) as converter, polling(tmp_path, bare_site(converter.port)) as rig:
        await rig.settled()
        seen = set()
        rig.gateway.state.subscribe(lambda *_: seen.add(rig.value(7003)))
        converter.left = 4
        await until(lambda: not converter.left)
        await polls(rig, 3)
        assert seen - {None} == {7003}
        assert "repeats old replies" in rig.problems()["line bus", "second master"].text


@pytest.mark.parametrize("address", [1, 7])
async def test_a_second_master_is_named(tmp_path, address):
    async with Converter(BareMeter()) as converter, polling(tmp_path, bare_site(converter.port)) as rig:
        await rig.settled()
        assert not rig.problems()
        for value in range(3):
            converter.writers[-1].write(rtu(bytes([address, 3, 12]) + floats(value, 1, 2)))
            await polls(rig, 1)
        assert "second master" in rig.problems()["line bus", "second master"].text
        assert rig.value(7003) == 7003


@pytest.mark.parametrize("replies", [1, 3])
async def test_a_converter_that_keeps_closing_its_connection_still_gives_everything(tmp_path, replies):
    class Closes(Converter):
        count = 0

        async def reply(self, request, frame, writer):
            writer.write(frame)
            self.count += 1
            if self.count % replies == 0:
                writer.close()

    async with Closes(BareMeter()) as converter, polling(tmp_path, bare_site(converter.port)) as rig:
        await rig.settled()
        await polls(rig, 5)
        assert (rig.value(7003), rig.value(7120), rig.value(7061)) == (7003, 7120, 7061)
        assert await write(rig, ORIFICE, floats(1.5)) == 0
        assert not rig.problems()


@pytest.mark.parametrize("hangs_up", [False, True])
async def test_replies_that_are_cut_off_at_100_bytes_are_asked_for_in_pieces(tmp_path, hangs_up):
    class Cuts(Converter):
        async def reply(self, request, frame, writer):
            writer.write(frame[:100])
            if hangs_up:
                writer.close()

    async with Cuts(BareMeter()) as converter:
        document = bare_site(converter.port, devices=[{"points": ["7001-7120"]}])
        document["line"][0]["timeout"] = 0.2
        async with polling(tmp_path, document) as rig:
            await rig.settled()
            assert [rig.value(register) for register in (7003, 7061, 7120)] == [7003, 7061, 7120]
            assert not rig.state().refused


@pytest.mark.parametrize("acts", [True, False])
async def test_a_write_confirmed_with_another_address_is_read_back_and_not_repeated(tmp_path, acts):
    well = BareMeter()

    class Shifts(Converter):
        async def reply(self, request, frame, writer):
            if request[1] == 16:
                frame = rtu(bytes.fromhex("01101b940001"))
                well.floats |= {} if acts else {7061: 2.0}
            writer.write(frame)

    async with Shifts(well) as converter, polling(tmp_path, bare_site(converter.port)) as rig:
        await rig.settled()
        assert await write(rig, ORIFICE, floats(1.5)) == (0 if acts else 11)
        (entry,) = await journal(rig)
        assert len(well.writes) == 1
        assert entry.outcome == ("confirmed" if acts else "unanswered")
        assert "10 1B 94 00 01 (address 7060)" in entry.detail
        assert f"now holds {1.5 if acts else 2.0}" in entry.detail


@contextlib.contextmanager
def on_a_pty(well):
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    loop = asyncio.get_running_loop()
    loop.add_reader(ours, lambda: os.write(ours, well.answer(os.read(ours, 300))))
    try:
        yield theirs
    finally:
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)


async def test_a_serial_port_is_held_exclusively_and_let_go_at_a_stop(tmp_path):
    def exclusive():
        return any(fcntl.ioctl(port, _TIOCGEXCL, bytes(4)))

    with on_a_pty(BareMeter()) as port:
        async with polling(tmp_path, bare_site(os.ttyname(port))) as rig:
            await rig.settled()
            assert exclusive()
        assert not exclusive()


async def test_a_port_whose_output_stalls_stops_only_its_own_line(tmp_path):
    well = BareMeter()
    with on_a_pty(well) as port, on_a_pty(BareMeter(2, "SOUTH")) as other:
        document = bare_site(os.ttyname(port), os.ttyname(other), devices=[{}, {"line": "other"}])
        async with polling(tmp_path, document) as rig:
            await rig.settled()
            termios.tcflow(port, termios.TCOOFF)
            await until(lambda: ("line bus", "output") in rig.problems())
            assert await write(rig, ORIFICE, floats(1.5)) == 11
            await polls(rig, 5, "m2")
            termios.tcflow(port, termios.TCOON)
            await polls(rig, 2)
            assert well.writes == []
            assert ("line bus", "output") not in rig.problems()
