"""A Totalflow's radio: asleep between duty cycles, and deaf unless its group is selected."""

import math
from collections.abc import Callable

from gateway.simulator.memory import Changes, Memory


class Radio:
    window = 0.25
    """Seconds for which it listens once each duty cycle. The manuals give no figure."""

    def __init__(self, memory: Memory, clock: Callable[[], float], phase: float) -> None:
        """`phase` is where in its duty cycle it wakes, from 0 to 1."""
        self._memory, self._clock, self._phase = memory, clock, phase
        self._selected = 0
        self._lapses = math.inf
        memory.provide("radio_group_select", lambda: self.selected)
        memory.on_cold_start.append(lambda: self.select(0))
        memory.handle(self._write_selection, "radio_group_select")

    @property
    def selected(self) -> int:
        return self._selected if self._clock() < self._lapses else 0

    @property
    def listening(self) -> bool:
        """Whether the meter hears requests to its own address."""
        group = self._memory.number("radio_group")
        return group == 0 or group == self.selected

    def hear_selection(self, group: int) -> None:
        cycle = self._memory.number("duty_cycle")
        if self.listening or not cycle or (self._clock() - self._phase * cycle) % cycle < self.window:
            self.select(group)

    def select(self, group: int) -> None:
        self._selected = group
        self._lapses = self._clock() + (self._memory.number("listen_timeout") or math.inf)

    def _write_selection(self, changes: Changes) -> None:
        self.select(int(changes["radio_group_select"]))
