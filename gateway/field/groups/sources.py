"""The sources of the integer group: polling them, and flagging an entry that is held at its limit."""

import math

from gateway.field.meter.meter import Meter
from gateway.profiles import groups, values
from gateway.profiles.groups import Definition
from gateway.profiles.points import Point
from gateway.profiles.writing import Changes
from gateway.state.live import Flag


class Sources:
    """The points that the integer group's entries are worked out from."""

    def __init__(self, meter: Meter, signed: bool) -> None:
        self._meter = meter
        self._state = meter.state
        self._signed = signed
        self._entries = self._scaled(meter.state.integer_group.definition)
        meter.state.on_update["overflow"] = self._updated

    def serve(self, definition: Definition) -> None:
        """Put a new definition in force. The sources of the one before go back to their own rates."""
        meter, served = self._meter, self._state.integer_group
        served.definition, served.known = definition, True
        self._entries = self._scaled(definition)
        meter.polled.set_group_sources(point for point, _ in self._entries)
        self._flag()
        self._state.touch()

    def _scaled(self, definition: Definition) -> list[tuple[Point, float]]:
        device = self._meter.device
        return [
            (point, scale)
            for source, scale in zip(definition.sources, definition.scales, strict=True)
            if definition.base
            and (point := groups.numeric_source(source, device.profile))
            and device.addressing.reaches(point.bank, point.register)
        ]

    def _updated(self, raws: Changes, period: float) -> None:
        if any(point in raws for point, _ in self._entries):
            self._flag()

    def _flag(self) -> None:
        readings = self._state.readings
        numbers = ((values.number(p, readings[p].raw), scale) for p, scale in self._entries if p in readings)
        held = any(
            math.isfinite(number * scale) and groups.scaled(number, scale, signed=self._signed)[1]
            for number, scale in numbers
        )
        self._state.set_flag(Flag.GROUP_OVERFLOW, held)
