"""A serial line with meters on it. It keeps time only through the event loop, so that may be virtual."""

import asyncio
import heapq
import itertools
from collections.abc import Callable, Iterable
from functools import partial

from gateway.simulator.faults import Faults
from gateway.simulator.listener import Listener
from gateway.simulator.meter import SimulatedMeter
from gateway.wire.errors import Code
from gateway.wire.framing import Framing
from gateway.wire.requests import BROADCAST
from gateway.wire.timing import Timing

_PIECE_SECONDS = 0.05  # a paced reply is handed over as it comes, as by a USB adapter
_BABBLE_PERIOD = 0.02
_BABBLE_SIZE = 16

_Agenda = list[tuple[float, int, Callable[[], None]]]


class SimulatedLine:
    def __init__(
        self,
        meters: Iterable[SimulatedMeter],
        framing: Framing = Framing.RTU,
        *,
        send: Callable[[bytes], object] = lambda data: None,
        baud: int | None = None,
        character_format: str = "8N1",
        turnaround: float = 0.0,
        faults: Faults | None = None,
    ) -> None:
        """With `baud`, bytes take their time on the wire. A reply starts `turnaround` after its request ends.

        Meters take the line's framing. One whose model lacks it stays silent.
        """
        self.meters = list(meters)
        self.framing = framing
        self.send = send
        self.turnaround = turnaround
        self.faults = faults or Faults()
        self.character = Timing.of(framing, baud, character_format).character if baud else 0.0
        """Seconds for one character on the wire."""
        self.requests = self.replies = self.bytes_received = self.bytes_sent = 0
        self._listener = Listener(framing)
        self._agenda: _Agenda = []
        self._order = itertools.count()
        self._heard_until = self._sent_until = self._babble_until = 0.0
        self._busy_until: dict[int, float] = {}

    def receive(self, data: bytes) -> None:
        """Bytes from the master. Replies go to `send` later, never from within this call."""
        now = asyncio.get_running_loop().time()
        self.bytes_received += len(data)
        self._heard_until = max(now, self._heard_until) + len(data) * self.character
        for address, pdu in self._listener.feed(data):
            self.requests += 1
            if self.faults.strikes("echo", pdu):
                self._at(self._heard_until, partial(self._deliver, self.framing.frame(address, pdu)))
            if now >= self._babble_until and self.faults.strikes("babble", pdu):
                self._babble_until = now + self.faults.babble_seconds
                self._at(now, partial(self._babble, now, by_chance=self.faults.babble > 0))
            if self.faults.strikes("drop_request", pdu):
                continue
            if address == BROADCAST:
                for meter in self.meters:
                    meter.hear_broadcast(pdu)
            else:
                self._ask(address, pdu)

    def reset(self) -> None:
        """Forget all that is half heard or not yet sent."""
        self._agenda.clear()
        self._agenda = []
        self._listener = Listener(self.framing)
        self._heard_until = self._sent_until = self._babble_until = 0.0
        self._busy_until.clear()

    def _ask(self, address: int, pdu: bytes) -> None:
        replies = [
            reply for meter in self.meters if meter.address == address and (reply := self._answer(meter, pdu))
        ]
        if not replies or self.faults.strikes("drop_reply", pdu):
            return
        data = self.framing.frame(address, replies[0], self._listener.transaction)
        if len(replies) > 1:
            data = self.faults.noise(len(data))  # two meters talk at once
        data = self.faults.spoil(pdu, data)
        if self.faults.strikes("foreign", pdu):
            taken = {meter.address for meter in self.meters} | {address}
            data = self.faults.foreign_frame(self.framing, replies[0], taken) + data
        ready = self._heard_until + self.turnaround
        if self.faults.strikes("late", pdu):
            ready += self.faults.lateness()
        # A meter answers in order, so a late reply holds back the later ones. Other meters go on.
        ready = self._busy_until[address] = max(ready, self._busy_until.get(address, 0))
        self._at(ready, partial(self._transmit, ready, data, dribs=self.faults.strikes("dribs", pdu)))

    def _answer(self, meter: SimulatedMeter, pdu: bytes) -> bytes | None:
        if not meter.profile.dialect.speaks(self.framing):
            return None
        meter.framing = self.framing
        if meter.listening and self.faults.strikes("busy", pdu):
            return meter.exception(pdu, Code.BUSY)
        return meter.answer(pdu)

    def _transmit(self, ready: float, data: bytes, *, dribs: bool) -> None:
        if ready < self._babble_until:
            return
        self.replies += 1
        if dribs:
            pieces = self.faults.drip(data)
        else:
            size = max(int(_PIECE_SECONDS / self.character), 1) if self.character else len(data)
            pieces = [(0.0, data[at : at + size]) for at in range(0, len(data), size)]
        # Each deadline follows from the one before, so a slow loop does not stretch the frame.
        self._sent_until = max(ready, self._sent_until)
        for pause, piece in pieces:
            self._sent_until += pause + len(piece) * self.character
            self._at(self._sent_until, partial(self._deliver, piece))

    def _babble(self, moment: float, *, by_chance: bool) -> None:
        if moment >= self._babble_until or (by_chance and not self.faults.babble):
            self._babble_until = 0.0
            return
        self._deliver(self.faults.noise(_BABBLE_SIZE))
        moment += _BABBLE_SIZE * self.character or _BABBLE_PERIOD
        self._at(moment, partial(self._babble, moment, by_chance=by_chance))

    def _deliver(self, data: bytes) -> None:
        self.bytes_sent += len(data)
        self.send(data)

    def _at(self, moment: float, action: Callable[[], None]) -> None:
        # The loop keeps no order among timers that are due together. The agenda does.
        heapq.heappush(self._agenda, (moment, next(self._order), action))
        asyncio.get_running_loop().call_at(moment, _do_next, self._agenda)


def _do_next(agenda: _Agenda) -> None:
    if agenda:
        heapq.heappop(agenda)[2]()
