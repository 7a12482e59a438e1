import asyncio
import select
import socket

import pytest

from gateway.runtime.event_loop import run_loop


def test_a_frame_gap_is_not_rounded_up_to_a_millisecond(monkeypatch):
    waits, real = [], select.select
    monkeypatch.setattr(select, "select", lambda *arguments: waits.append(arguments[3]) or real(*arguments))

    async def gaps():
        for _ in range(20):
            await asyncio.sleep(0.00365)

    run_loop(gaps())
    assert 0 < max(waits) <= 0.00365


@pytest.mark.parametrize("pause", [0.05, 5])
def test_bytes_are_read_while_a_timer_runs(pause):
    async def read():
        loop, (ours, theirs) = asyncio.get_running_loop(), socket.socketpair()
        with ours, theirs:
            ours.setblocking(False)
            loop.call_later(pause, lambda: None)
            loop.call_later(0.001, theirs.send, b"x")
            return await loop.sock_recv(ours, 1)

    assert run_loop(read()) == b"x"
