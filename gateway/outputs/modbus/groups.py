"""The regions of the integer group, its definition, the float group and the PG&E poll groups."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator

from gateway import register_map
from gateway.outputs.modbus.regions import Region, View, missing, part
from gateway.profiles import groups, values
from gateway.profiles.points import Point, Type
from gateway.state.groups import Served
from gateway.state.live import DeviceState
from gateway.wire.errors import Code, Refused


class _Entries(ABC):
    """A run of values, of which only those that a request touches have to be good."""

    width = 2
    """Registers for each entry."""

    def __init__(self, state: DeviceState) -> None:
        self._state = state

    def read(self, wanted: range, view: View) -> bytes:
        base = self.addresses.start
        first, last = (wanted.start - base) // self.width, (wanted[-1] - base) // self.width
        entries = (self._entry(index, view) for index in range(first, last + 1))
        data = b"".join(map(view.order.arrange, entries) if self.width == 2 else entries)
        return part(data, base + first * self.width, wanted)

    @property
    @abstractmethod
    def addresses(self) -> range: ...

    @abstractmethod
    def _entry(self, index: int, view: View) -> bytes: ...

    def _raw(self, point: Point, view: View) -> bytes:
        if point in self._state.refused:
            raise Refused(Code.ILLEGAL_ADDRESS)
        return view.raws(self._state, [point])[0]


class _Group(_Entries):
    def __init__(self, state: DeviceState, served: Served, on_device: bool) -> None:
        super().__init__(state)
        self._served = served
        self._on_device = on_device

    @property
    def addresses(self) -> range:
        definition = self._served.definition
        there = definition.base and (any(definition.sources) or not self._served.known)
        return range(definition.base, definition.base + self.width * len(definition.sources) * bool(there))

    def _entry(self, index: int, view: View) -> bytes:
        register = _known(self._served).sources[index]
        if not register:
            return bytes(2 * self.width)
        source = groups.numeric_source(register, self._state.device.profile)
        if view.fill and source in self._state.refused:
            return missing(Type.FLOAT if self.width == 2 else Type.I16, 2 * self.width)
        return self._value(index, source, view)

    @abstractmethod
    def _value(self, index: int, source: Point | None, view: View) -> bytes: ...


class Integers(_Group):
    """The integer group's entries: points scaled to 16 bits."""

    width = 1

    def _value(self, index: int, source: Point | None, view: View) -> bytes:
        device, scale = self._state.device, self._served.definition.scales[index]
        signed = device.integer_group is None or device.integer_group.signed
        word = self._raw(groups.INTEGER_ENTRIES[index], view) if self._on_device else b""
        if source is None:
            return word
        number = values.number(source, self._raw(source, view))
        if not math.isfinite(number * scale):
            raise Refused(Code.NO_RESPONSE)
        ours, held = groups.scaled(number, scale, signed=signed)
        # No manual says what a meter makes of an overflow. It may wrap, so then its word is not used.
        held = held or groups.scaled(number, scale, signed=device.dialect.group_signed)[1]
        if word and not held and abs(int.from_bytes(word, signed=signed) - ours) < 0x8000:
            return word
        return ours.to_bytes(2, signed=signed)


class Floats(_Group):
    """The float group's entries."""

    def _value(self, index: int, source: Point | None, view: View) -> bytes:
        if self._on_device or source is None:
            return self._raw(groups.FLOAT_ENTRIES[index], view)
        raw = self._raw(source, view)
        return raw if source.type is Type.FLOAT else struct.pack(">f", values.number(source, raw))


class Definition:
    """Which register each entry of the integer group stands for."""

    addresses = groups.GROUP_DEFINITION

    def __init__(self, state: DeviceState) -> None:
        self._served = state.integer_group

    def read(self, wanted: range, view: View) -> bytes:
        words = [self.addresses.start, groups.GROUP_SCALES.start]
        if wanted[-1] >= groups.BASE.register:
            definition = _known(self._served).padded(groups.INTEGER_GROUP_SIZE)
            words += [definition.base, *definition.sources]
        return part(struct.pack(f">{len(words)}H", *words), self.addresses.start, wanted)


class Scales(_Entries):
    """Each integer entry's scale."""

    addresses = groups.GROUP_SCALES

    def _entry(self, index: int, view: View) -> bytes:
        scales = _known(self._state.integer_group).scales
        return struct.pack(">f", scales[index] if index < len(scales) else 0)


class PollGroup(_Entries):
    """One of the PG&E firmware's poll groups."""

    def __init__(self, state: DeviceState, group: int) -> None:
        super().__init__(state)
        self._group = group
        self._registers = groups.poll_registers(group)

    @property
    def addresses(self) -> range:
        return register_map.poll_group_addresses(self._group)

    def _entry(self, index: int, view: View) -> bytes:
        return self._raw(self._registers[index], view)


def group_regions(state: DeviceState) -> Iterator[Region]:
    device = state.device
    yield from (Definition(state), Scales(state))
    if device.integer_group:
        yield Integers(state, state.integer_group, device.integer_group.on_device)
    if device.float_group:
        yield Floats(state, state.float_group, device.float_group.on_device)
    yield from (PollGroup(state, group) for group in device.poll_groups)


def _known(served: Served) -> groups.Definition:
    if not served.known:
        raise Refused(Code.NO_RESPONSE)
    return served.definition
