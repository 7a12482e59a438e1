"""The PG&E firmware's point-type tables, and the text, TLP and time registers that they refer to."""

import functools
from collections.abc import Mapping, Sequence

from gateway.profiles.points import Bank
from gateway.simulator.areas import Scratch, Stored, Table, Width
from gateway.simulator.memory import Changes, Memory
from gateway.simulator.poll_groups import factory_table
from gateway.simulator.registers import Registers
from gateway.simulator.timekeeper import PARTS
from gateway.wire.errors import Code, Refused

_TLPS, _TABLES, _TEXT, _TIME = 15001, 20001, 30001, 3202
_TABLE_COUNT, _PARAMETERS = 31, 60
_TEXT_SIZE = 30
_TYPES = ("BN", "AC", "CH", "SC", "UC", "SI", "UI", "SL", "UL", "FL", "TLP", "TM")
_ATTRIBUTES = {"r": 8192, "rw": 24576}
_SPARE = (_TYPES.index("FL"), 4, 7334, _ATTRIBUTES["r"])


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name} {number}" for number in range(1, count + 1)]


_STRINGS = [
    *(*_numbered("DI", 2), *_numbered("VCI DI", 4), *_numbered("DO", 2), *_numbered("VCI DO", 4)),
    *(*_numbered("AI", 2), *_numbered("AO", 4), *_numbered("PI", 2), "DP PID", "SP PID", "Flow PID"),
    *("Meter 1", "Sales meter run", "Remote", "Aux", "Aux B"),
    *("Pad 17", "2015333-010", "Simulated meter", "Jan 04 1999 08:00", "SIM-0001", "Example Gas"),
    *[""] * 10,
    *["on/off"] * 12,
    *(["psig"] * 2 + ["%"] * 4 + ["counts"] * 2),
]
_TEXT_WORDS = [
    text.encode().ljust(_TEXT_SIZE, b"\0")[at : at + 2] for text in _STRINGS for at in range(0, _TEXT_SIZE, 2)
]
# Point type, logical number and parameter: an analog input and an analog output, then unused ones.
_TLP_VALUES = [bytes([3, 0, 6]), bytes([4, 0, 6]), *[bytes(3)] * 9]


@functools.cache
def _factory_words(turbine: bool) -> Sequence[bytes]:
    """Four words a parameter. The file leaves out the read-only spares."""
    parameters = [_SPARE] * (_TABLE_COUNT * _PARAMETERS)
    for row in factory_table("point_types.csv", turbine):
        first, _, last = row["parameters"].partition("-")
        entry = (
            _TYPES.index(row["type"]),
            int(row["length"]),
            int(row["register"]),
            _ATTRIBUTES[row["access"]],
        )
        for number in range(int(first), int(last or first) + 1):
            parameters[(int(row["table"]) - 1) * _PARAMETERS + number] = entry
    return [word.to_bytes(2) for parameter in parameters for word in parameter]


class TimeRegister(Table):
    """Six bytes in one register, in the order of the clock table's first six parameters."""

    def __init__(self, memory: Memory, integers: Table) -> None:
        super().__init__(_TIME, [_TIME], Width(len(PARTS)))
        self._memory, self._integers = memory, integers
        self._parts = [memory.points[f"clock_{part}"] for part in PARTS]

    def covers(self, register: int) -> bool:
        # It lies among the integers, and moves with them.
        self.base = self._integers.base and self._integers.base + _TIME - Bank.INTEGERS.first
        return super().covers(register)

    def get(self, indexes: range) -> list[bytes]:
        return [bytes(self._memory.raw(part)[-1] for part in self._parts)]

    def put(self, values: Mapping[int, bytes]) -> Stored:
        if max(values[0]) > 99:
            raise Refused(Code.ILLEGAL_VALUE)
        return {part: value.to_bytes(2) for part, value in zip(self._parts, values[0], strict=True)}


def add_point_types(registers: Registers, memory: Memory, turbine: bool) -> None:
    tables = Scratch(_TABLES, _factory_words(turbine))
    held = [tables, Scratch(_TEXT, _TEXT_WORDS), Scratch(_TLPS, _TLP_VALUES, Width(3))]
    registers.areas += held
    memory.on_cold_start += [area.reset for area in held]
    if all(f"clock_{part}" in memory.points for part in PARTS):
        registers.areas.insert(0, TimeRegister(memory, registers.banks[0]))

    def restore(changes: Changes) -> None:
        if changes["reset_point_types"]:
            tables.reset()

    memory.handle(restore, "reset_point_types")
