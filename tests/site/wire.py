"""A line with what stands between the gateway and its meters: a converter, and the network to it."""

import asyncio

from gateway.simulator import FAULT_KINDS, Faults, SimulatedLine
from gateway.wire.errors import LinkDown


class ConverterFaults(Faults):
    """The simulator's faults, with a converter that cuts replies off or sends old ones again."""

    cut_at = None
    replay = 0.0

    def __post_init__(self):
        super().__post_init__()
        self._old = {}

    def spoil(self, request, frame):
        old = self._old.setdefault((frame[:3], len(frame)), [])
        others = [each for asked, each in old if asked != request]
        old[:] = [*old[-7:], (request, frame)]
        # An old reply whose true one is then lost is beyond any master.
        sound = not any(getattr(self, kind) for kind in FAULT_KINDS) and not self.cut_at
        if sound and others and self._chance.random() < self.replay:
            return self._chance.choice(others) + frame
        return super().spoil(request, frame)[: self.cut_at]


class Wire:
    """It is also the gateway's link, one connection at a time."""

    shortfall = ""

    def __init__(self, name, port, framing, seed):
        self.name, self.port, self.framing = name, port, framing
        self.faults = ConverterFaults(seed=seed, babble_seconds=2)
        self.line = SimulatedLine(
            [], framing, baud=9600, turnaround=0.02, faults=self.faults, send=self._reply
        )
        self.reachable = True
        self.closes_after = None
        """The converter ends each connection after this many requests."""
        self._receiver = None
        self._held = None
        self._requests = 0
        self._closing = None

    def stall(self):
        """What is sent waits in a buffer, and goes out if the connection is still there at `resume`."""
        self._held = self._held or []

    def resume(self):
        held, self._held = self._held or [], None
        for frame in held:
            self.line.receive(frame)

    def hang_up(self):
        receiver, self._receiver = self._receiver, None
        if receiver:
            receiver.lost("closed by the other end")

    async def connect(self, receiver):
        await asyncio.sleep(0.01)
        if not self.reachable:
            raise LinkDown(f"cannot open {self.port}: No route to host")
        self._receiver, self._requests = receiver, 0
        return self

    async def send(self, frame):
        if self._receiver is None:
            raise LinkDown("the port is closed")
        self._requests += 1
        if self._held is None:
            self.line.receive(frame)
        else:
            self._held.append(frame)

    def unsent(self):
        return sum(map(len, self._held or ()))

    async def close(self):
        self._receiver = None
        self._held = None if self._held is None else []
        if self._closing:
            self._closing.cancel()

    def _reply(self, data):
        if self._receiver is None:
            return
        self._receiver.received(data)
        if self.closes_after and self._requests >= self.closes_after:
            if self._closing:
                self._closing.cancel()
            self._closing = asyncio.get_running_loop().call_later(0.06, self.hang_up)
