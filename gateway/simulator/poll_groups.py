"""The PG&E firmware's poll groups: four words of bits and 58 floats each, from 8000."""

import csv
import functools
from pathlib import Path

from gateway.profiles.points import Point
from gateway.profiles.profile import Profile
from gateway.simulator.areas import Width
from gateway.simulator.groups import FLOAT_ENTRIES, FloatGroup
from gateway.simulator.memory import Changes, Memory

_BASE = 8000
_BIT_WORDS = (5027, 5028, 5029, 5030)
_ALARM_WORDS = _BIT_WORDS[:2]
_FLOW_RATES = ("flow_rate", "flow_rate_per_day", "flow_rate_mmcf_per_day")
_SCF_PER_MCF = 1000


def factory_table(name: str, turbine: bool) -> list[dict[str, str]]:
    """The rows of one of the manual's tables, with each `register` chosen for this kind of meter."""
    with (Path(__file__).parent / "factory" / name).open(encoding="ascii", newline="") as file:
        rows = list(csv.DictReader(file))
    return [row | {"register": (turbine and row["turbine_register"]) or row["register"]} for row in rows]


@functools.cache
def _factory_sources(turbine: bool) -> tuple[int, ...]:
    sources = [int(row["register"]) for row in factory_table("poll_groups.csv", turbine)]
    floats = FLOAT_ENTRIES - len(_BIT_WORDS)
    return tuple(
        source
        for start in range(0, len(sources), floats)
        for source in (*_BIT_WORDS, *sources[start : start + floats])
    )


class PollGroups(FloatGroup):
    def __init__(self, profile: Profile, memory: Memory, width: Width, turbine: bool) -> None:
        sources = _factory_sources(turbine)[: FLOAT_ENTRIES * profile.dialect.poll_groups]
        super().__init__(profile, memory, width, sources, _BASE)
        memory.handle(self._restore, "reset_poll_groups")

    def get(self, indexes: range) -> list[bytes]:
        values = super().get(indexes)
        for at, index in enumerate(indexes):
            if self.sources[index] in _BIT_WORDS:
                values[at] = (int(self._value(index)) | self._alarm_word(index, indexes)).to_bytes(4)
        return values

    def _convert(self, point: Point, value: bytes) -> bytes:
        return value if point.register in _BIT_WORDS else super()._convert(point, value)

    def _alarm_word(self, word: int, asked: range) -> int:
        """Only what the same request reads can raise a bit. The two words make one run of bits from bit 2."""
        if self.sources[word] not in _ALARM_WORDS:
            return 0
        first = word - word % FLOAT_ENTRIES
        floats = range(first + len(_BIT_WORDS), first + FLOAT_ENTRIES)
        bits = sum(4 << at for at, index in enumerate(floats) if index in asked and self._in_alarm(index))
        return bits >> 32 * _ALARM_WORDS.index(self.sources[word]) & 0xFFFFFFFF

    def _in_alarm(self, index: int) -> bool:
        point, read = self._source(index), self._memory.number
        if point is None:
            return False
        name, scale = ("flow_rate", _SCF_PER_MCF) if point.name in _FLOW_RATES else (point.name, 1)
        if f"{name}_high_limit" not in self._profile.points:
            return False
        return not read(f"{name}_low_limit") <= read(name) * scale <= read(f"{name}_high_limit")

    def _restore(self, changes: Changes) -> None:
        if changes["reset_poll_groups"]:
            self.reset()
