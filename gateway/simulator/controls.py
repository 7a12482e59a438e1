"""A Totalflow's valve controller, and the PG&E firmware's discrete inputs and timed outputs."""

import math
from functools import partial

from gateway.simulator.clock import MeterClock
from gateway.simulator.memory import Changes, Memory
from gateway.wire.errors import Code, Refused

_MODE, _ACKNOWLEDGED, _OPTIONS_IN_STATUS = 0x0017, 0x8000, 0x7008
_MANUAL, _FULL_OPEN, _FULL_CLOSED = 0x0010, 0x0010, 0x0020
_TRAVEL = {0x14: 5, 0x15: -5, 0x16: 100, 0x17: -100}
"""Percent that the valve moves for each step and ramp command."""

_DEFAULT_ON_TIME = 15
_TOP_BIT = 0x80000000


def _pins(kind: str) -> list[str]:
    """In the order of their bits, from the top."""
    return [f"digital_{kind}_{n}" for n in (1, 2)] + [f"valve_digital_{kind}_{n}" for n in (1, 2, 3, 4)]


def add_valve(memory: Memory) -> None:
    def command(changes: Changes) -> None:
        value = float(next(iter(changes.values())))
        if not math.isfinite(value):
            raise Refused(Code.ILLEGAL_VALUE)
        word = int(value) & 0xFFFF | _ACKNOWLEDGED
        mode = word & _MODE
        position = min(max(memory.number("valve_position", 50) + _TRAVEL.get(mode, 0), 0), 100)
        # After a step or a ramp the controller is off.
        status = word & _OPTIONS_IN_STATUS | (0 if mode & _MANUAL else mode)
        status |= _FULL_OPEN * (position == 100) | _FULL_CLOSED * (position == 0)
        memory.store("valve_position", position)
        memory.store("valve_command_word_1", word)
        memory.store("valve_command", word - 0x10000)  # the firmware takes the word for a signed one
        memory.store("valve_status_word_1", status)
        memory.store("valve_status", status)

    memory.handle(command, "valve_command", "valve_command_word_1")


class Discretes:
    """Inputs follow their booleans, so pin those. An output is on until its time runs out."""

    def __init__(self, memory: Memory, clock: MeterClock) -> None:
        self._memory, self._clock = memory, clock
        self._on_until: dict[str, float] = {}
        memory.on_cold_start.append(self._on_until.clear)
        memory.provide("digital_inputs", partial(self._word, "input"))
        memory.provide("digital_outputs", partial(self._word, "output"))
        memory.handle(self._write_word, "digital_outputs")
        for name in _pins("input"):
            memory.provide(f"{name}_status", partial(memory.number, name))
            memory.provide(f"{name}_direct", partial(memory.number, name))
        for name in _pins("output"):
            self._connect_output(name)

    def _connect_output(self, name: str) -> None:
        memory, on = self._memory, partial(self._is_on, name)
        inverted = not name.startswith("valve")  # the two on the main board read 0 for on
        memory.provide(name, lambda: on() != inverted)
        memory.provide(f"{name}_direct", on)
        memory.provide(f"{name}_status", on)

        def switch(changes: Changes) -> None:
            if inverted and name in changes:
                self._on_until[name] = 0 if changes[name] else self._clock.now + _DEFAULT_ON_TIME
            else:
                self._on_until[name] = math.inf if any(changes.values()) else 0

        def pulse(changes: Changes) -> None:
            seconds = float(changes[f"{name}_on_time"])
            memory.store(f"{name}_on_time", seconds)
            self._on_until[name] = self._clock.now + (seconds or _DEFAULT_ON_TIME)

        memory.handle(switch, name, f"{name}_direct")
        memory.handle(pulse, f"{name}_on_time")

    def _is_on(self, name: str) -> bool:
        return self._clock.now < self._on_until.get(name, 0)

    def _word(self, kind: str) -> int:
        return sum(
            _TOP_BIT >> at for at, name in enumerate(_pins(kind)) if self._memory.number(f"{name}_status")
        )

    def _write_word(self, changes: Changes) -> None:
        for at, name in enumerate(_pins("output")):
            if int(changes["digital_outputs"]) & _TOP_BIT >> at:
                self._on_until[name] = self._clock.now + _DEFAULT_ON_TIME
