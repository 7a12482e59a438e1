"""A profile's `alarms.csv`: which of a meter's bits are faults, and which values each one puts in doubt."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from gateway.inputs.errors import quote, suggest
from gateway.inputs.files import Row, read_table, whole_number
from gateway.profiles import values
from gateway.profiles.points import Format, Point, Type, check_name

_KINDS = ("fault", "state", "none")


@dataclass(frozen=True, slots=True, eq=False)
class Alarm:
    name: str
    source: Point
    mask: int | None
    """None for a point that is in alarm whenever it is on, or not zero."""
    fault: bool
    """False for a mere state, such as zero flow."""
    taints: frozenset[Point]
    """The points that are uncertain while it is set."""
    description: str

    def is_set(self, raw: bytes) -> bool:
        """Raises ValueError for a float that is no bit field."""
        word = values.bit_word(values.number(self.source, raw))
        if self.source.format is Format.INVERTED:
            return not word
        return bool(word if self.mask is None else word & self.mask)


def read_alarms(
    paths: Iterable[Path], points: Mapping[str, Point], replaced: Mapping[str, Point | None]
) -> tuple[Alarm, ...]:
    """From the most basic folder to the profile's own: a row replaces that of the same point and mask.

    `replaced` has the inherited names that the profile no longer uses, each with what is there now.
    """
    alarms: dict[tuple[Point, int | None], Alarm | None] = {}
    known = {**replaced, **points}
    for path in paths:
        seen = set()
        for row in read_table(path, ("name", "point"), ("mask", "kind", "taints", "description")):
            with row.blamed():
                if source := _find(row.filled("point"), known):
                    mask = _mask(row, source)
                    if (source, mask) in seen:
                        raise ValueError("an earlier row has the same point and mask; remove one")
                    seen.add((source, mask))
                    alarms[source, mask] = _alarm(row, source, mask, known)
    return tuple(filter(None, alarms.values()))


def _alarm(row: Row, source: Point, mask: int | None, known: Mapping[str, Point | None]) -> Alarm | None:
    if (kind := row["kind"].lower() or "fault") not in _KINDS:
        raise ValueError(f"unknown kind {quote(row['kind'])}; {suggest(kind, _KINDS)}")
    if kind == "none":
        return None
    names = row["taints"].replace(",", " ").replace(";", " ").split()
    if names and kind == "state":
        raise ValueError("a state taints nothing; make it a fault, or empty its taints")
    taints = frozenset(filter(None, (_find(name, known) for name in names)))
    return Alarm(check_name(row["name"]), source, mask, kind == "fault", taints, row["description"])


def _mask(row: Row, source: Point) -> int | None:
    if source.type.textual or not source.readable or source.format is Format.SECRET:
        raise ValueError(f"{source.name} cannot hold an alarm; name a boolean or a number that can be read")
    if not row["mask"]:
        return None
    bits = 1 if source.type is Type.BOOL else 8 * source.size
    if not 0 < (mask := whole_number(row["mask"])) < 2**bits:
        raise ValueError(f"the mask for {source.name} runs from 0x1 to {2**bits - 1:#x}; bit 4 is 0x10")
    return mask


def _find(name: str, known: Mapping[str, Point | None]) -> Point | None:
    if name.lower() not in known:
        raise ValueError(f"no point {quote(name)}; {suggest(name, known)}")
    return known[name.lower()]
