"""Asking a meter of which nothing is known yet."""

import asyncio
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.config.load import build_site
from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.meter.blocks import Block
from gateway.field.meter.channel import Channel
from gateway.profiles import values
from gateway.profiles.addressing import Addressing
from gateway.profiles.loader import builtin_names, load_profile
from gateway.profiles.points import Bank, Point
from gateway.profiles.profile import Profile
from gateway.state.live import DeviceState
from gateway.wire.errors import Ambiguous, Code, NoAnswer, Refused, Silence, WrongLength
from gateway.wire.requests import Request

_CLEARING_POINTS = 40
_ROUNDS = 5
_PINGS = 20

_Outcome = bytes | Refused | WrongLength


class ProbeChannel(Channel):
    """Many guesses come down to the same request, so each goes out only once."""

    def __init__(self, line: Line, address: int, answered: int) -> None:
        """`answered` is the function code of a reply from this meter."""
        framing = line.settings.framing
        self.profiles = [p for p in map(load_profile, builtin_names()) if p.dialect.speaks(framing)]
        """Those that the meter could have, on this line."""
        self._known: dict[tuple[Request, frozenset[int]], _Outcome] = {}
        self._ignores = False
        # A channel uses only its device's address, so any profile will do.
        document = {
            "site": "probe",
            "timezone": "UTC",
            "line": [line.settings],
            "device": [{"name": "meter", "profile": self.profiles[0].name, "address": address}],
        }
        state = DeviceState(build_site(document, Path("probe")).devices[0])
        likely = sorted(_clearing_blocks(self.profiles), key=lambda block: block.request.function != answered)
        super().__init__(line, state, likely)
        self._likely = itertools.cycle(likely)

    async def ask(self, request: Request, priority: Priority, **options: Any) -> bytes:
        key = request, request.sizes
        if key not in self._known:
            self._known[key] = await self._ask_until_sure(request, priority, options)
        if isinstance(outcome := self._known[key], Exception):
            raise outcome
        return outcome

    async def _ask_until_sure(
        self, request: Request, priority: Priority, options: dict[str, Any]
    ) -> _Outcome:
        """A verdict is drawn from each answer, so a poor link gets more tries than a poll would give it."""
        silences = 0
        for left in reversed(range(_ROUNDS)):
            try:
                return await super().ask(request, priority, **options)
            except WrongLength as error:
                return error
            except (NoAnswer, Refused) as error:
                if isinstance(error, Refused) and error.code <= Code.DEVICE_FAILURE:
                    return Refused(min(error.code, Code.ILLEGAL_VALUE), str(error))
                if not left:
                    raise
                silences += isinstance(error, Silence)
            await self.ping()
            # Some meters ignore an address that they lack. Once that is seen, it needs less proof.
            if silences >= (1 if self._ignores else 3):
                self._ignores = True
                break
        return Refused(Code.ILLEGAL_ADDRESS, "silence")

    async def ping(self) -> None:
        """Raises NoAnswer unless the meter is there."""
        now = asyncio.get_running_loop().time()
        for _ in range(_PINGS - 1):
            try:
                return await self.probe(Priority.LIVE, now)
            except NoAnswer as error:
                if isinstance(error, Ambiguous):  # Exceptions prove nothing, so try other registers.
                    self._clearing.refused(next(self._likely))
        return await self.probe(Priority.LIVE, now)

    def forget(self) -> None:
        """For values that move: a clock, a pointer, a log."""
        self._known.clear()

    async def data(self, request: Request) -> bytes | None:
        """None when the meter has no such thing. Raises NoAnswer, and Refused for a meter that stays busy."""
        try:
            return await self.ask(request, Priority.LIVE)
        except WrongLength:
            return None
        except Refused as error:
            if error.code > Code.DEVICE_FAILURE:
                raise
            return None

    async def raw(self, addressing: Addressing, point: Point | None) -> bytes | None:
        if point is None or not addressing.reaches(point.bank, point.register):
            return None
        block = Block(addressing, [point])
        if (data := await self.data(block.request)) is None:
            return None
        return block.cut(data)[point]

    async def number(self, addressing: Addressing, point: Point | None) -> float | None:
        raw = await self.raw(addressing, point)
        number = values.number(point, raw) if point and raw else math.nan
        return number if math.isfinite(number) else None


def _clearing_blocks(profiles: list[Profile]) -> Iterator[Block]:
    """Runs of 16-bit registers, which read alike in every rp16 mode and, past the first, at any offset."""
    for bank, profile in itertools.product((Bank.INTEGERS, Bank.WORDS), profiles):
        if len(profile.folders) == 1:
            points = [p for p in profile.points.values() if p.bank is bank and p.readable]
            if run := points[2 : 2 + _CLEARING_POINTS]:
                yield Block(Addressing(profile.dialect), run)
