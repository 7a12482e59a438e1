"""Finding a profile folder, built in or the user's own, and loading it with all it extends."""

import fnmatch
import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from gateway.inputs.errors import InputError, Settings, quote, suggest, validate
from gateway.inputs.files import read_toml, rename_hint
from gateway.profiles.alarms import read_alarms
from gateway.profiles.dialect import Dialect, overlay
from gateway.profiles.points import Bank, Format, Label, Point, Rate, Type
from gateway.profiles.profile import ConfigurationMarks, EventCode, Identity, Profile
from gateway.profiles.records_layout import check_logs, read_layouts
from gateway.profiles.tables import PointTable, read_events, read_labels
from gateway.profiles.values import unit_points

_PACKAGE = Path(__file__).resolve().parent.parent
# In the wheel the folder is inside the package; in a checkout it is beside it.
MAPPINGS = _PACKAGE / "mappings" if (_PACKAGE / "mappings").is_dir() else _PACKAGE.parent / "mappings"
STATUS_POINT = "system_status"


class Repeat(Settings):
    """A block of registers that stands several times. The copies are polled only when listed."""

    first: int = Field(ge=0, le=65535)
    length: int = Field(ge=1, le=1000)
    count: int = Field(ge=2, le=100)
    prefix: str = Field(pattern=r"^[a-z][a-z_]*\{n\}_$")


class ProfileFile(Settings):
    title: str = ""
    dialect: Dialect = Field(default_factory=Dialect)
    identity: Identity = Field(default_factory=Identity)
    configuration: ConfigurationMarks = Field(default_factory=ConfigurationMarks)
    repeat: tuple[Repeat, ...] = ()
    extends: str | None = None


def builtin_names() -> list[str]:
    return sorted(path.parent.name for path in MAPPINGS.glob("*/profile.toml"))


def load_profile(reference: str, relative_to: Path = Path()) -> Profile:
    """A built-in profile by its name, or any other by the path of its folder. Raises InputError."""
    folder = _locate(reference, relative_to)
    return _load_builtin(folder) if folder.parent == MAPPINGS else _load(folder)


def load_unkept(name: str) -> Profile:
    """A built-in profile for a passing look. Those of `load_profile` stay in memory, 0.8 MiB each."""
    return _load(MAPPINGS / name)


def _locate(reference: str, relative_to: Path) -> Path:
    name = reference.strip().lower()
    if name in builtin_names():
        return MAPPINGS / name
    folder = relative_to / reference
    try:
        if (folder / "profile.toml").is_file():
            return folder.resolve()
    except OSError:
        pass
    hint = rename_hint(folder / "profile.toml")
    if "/" in reference or "\\" in reference:
        raise InputError(f"no profile.toml in the folder {quote(str(folder))}; check the path{hint}")
    raise InputError(f"unknown profile {quote(reference)}; {suggest(reference, builtin_names())}{hint}")


def _load(folder: Path) -> Profile:
    folders, document = _inherit(folder, ())
    settings = validate(ProfileFile, document, f"{folder / 'profile.toml'}: ")

    def tables(filename: str) -> list[Path]:
        return [path for each in reversed(folders) if (path := each / filename).is_file()]

    labels: dict[str, tuple[Label, ...]] = {}
    for path in tables("labels.csv"):
        labels |= read_labels(path)
    events: dict[int, EventCode] = {}
    for path in tables("events.csv"):
        events |= read_events(path)
    table = PointTable(settings.dialect.numbering, labels)
    for path in tables("points.csv"):
        table.add_file(path)
    for repeat in settings.repeat:
        _repeat(table, repeat, folder)
        events = _repeated_events(events, repeat)
    _check_addresses(table)
    points = _by_name(table, settings.dialect, folder)

    profile = Profile(
        name=folder.name,
        title=settings.title or folder.name,
        folders=folders,
        dialect=settings.dialect,
        identity=settings.identity,
        points=points,
        spares=frozenset(register for register, row in table.rows.items() if row == "spare"),
        absent=frozenset(register for register, row in table.rows.items() if row == "none"),
        labels=labels,
        events=events,
        layouts={name: each for path in tables("records.csv") for name, each in read_layouts(path).items()},
        alarms=read_alarms(tables("alarms.csv"), points, _replaced(table)),
    )
    _check_references(profile, table)
    marked, analysis = (_marked(profile, settings.configuration, key) for key in ("points", "analysis"))
    return replace(profile, configuration=tuple(dict.fromkeys(marked + analysis)), analysis=analysis)


def _marked(profile: Profile, marks: ConfigurationMarks, key: str) -> tuple[Point, ...]:
    """An inherited mark may name a point that this profile has taken away."""
    path, found = profile.folders[0] / "profile.toml", []
    shown = {name: p for name, p in profile.points.items() if p.readable and p.format is not Format.SECRET}
    for mark in getattr(marks, key):
        names = fnmatch.filter(shown, mark) if "*" in mark else [mark] * (mark in shown)
        if not names and key in read_toml(path).get("configuration", {}):
            raise InputError(
                f"{path}: configuration.{key}: no readable point {quote(mark)}; {suggest(mark, shown)}"
            )
        found += [shown[name] for name in names]
    return tuple(found)


_load_builtin = functools.cache(_load)


def _replaced(table: PointTable) -> dict[str, Point | None]:
    """The inherited points that later rows replaced, each with the point of its type that is there now."""
    now = ((point, table.rows[point.register]) for point in table.places)
    return {
        old.name: new if isinstance(new, Point) and new.type is old.type and new.readable else None
        for old, new in now
        if new is not old
    }


def _inherit(folder: Path, children: tuple[Path, ...]) -> tuple[tuple[Path, ...], dict[str, Any]]:
    path = folder / "profile.toml"
    if folder in children:
        raise InputError(f"{path}: extends: the profile extends itself; break the circle")
    document = read_toml(path)
    parent = document.get("extends")
    if not isinstance(parent, str):
        return (folder,), document
    try:
        parent_folder = _locate(parent, folder)
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None
    folders, inherited = _inherit(parent_folder, (*children, folder))
    return (folder, *folders), overlay(inherited, document)


def _repeat(table: PointTable, repeat: Repeat, folder: Path) -> None:
    block = {
        at: table.rows[at] for at in range(repeat.first, repeat.first + repeat.length) if at in table.rows
    }
    for number in range(2, repeat.count + 1):
        shift = (number - 1) * repeat.length
        for register, row in block.items():
            if not isinstance(row, Point):
                table.rows[register + shift] = row
            elif row.registers[-1] + shift > row.bank.last:
                raise InputError(f"{folder / 'profile.toml'}: repeat: runs past {row.bank.last}; lower count")
            elif register == row.register:
                name = repeat.prefix.replace("{n}", str(number)) + row.name
                address = None if row.address is None else row.address + (number - 1) * _stride(block, repeat)
                copy = replace(
                    row, register=register + shift, name=name, rate=Rate.OFF, address=address, alias=""
                )
                table.rows.update(dict.fromkeys(copy.registers, copy))
                table.places[copy] = table.places[row]


def _stride(block: dict[int, Point | str], repeat: Repeat) -> int:
    """How far apart the copies are for a PLC, to which a 32-bit value is two registers."""
    return repeat.length * (
        2 if any(isinstance(row, Point) and row.type.wide for row in block.values()) else 1
    )


def _check_addresses(table: PointTable) -> None:
    taken: dict[tuple[bool, int], Point] = {}
    for point in dict.fromkeys(row for row in table.rows.values() if isinstance(row, Point)):
        for address in point.addresses if point.address is not None else ():
            if address > 65535:
                raise InputError(f"{table.places[point]}: {point.name} is past 65535; place it lower")
            if (other := taken.setdefault((point.bank.bits, address), point)) is not point:
                raise InputError(
                    f"{table.places[point]}: {point.name} ({point.register}) and "
                    f"{other.name} ({other.register}) are both at Modbus TCP address {address}; "
                    "a 32-bit value takes two, so give one of them a free place in the address column"
                )


def _repeated_events(events: dict[int, EventCode], repeat: Repeat) -> dict[int, EventCode]:
    """Those of the block whose description has {n} stand once for each copy."""
    copies = {
        code + (n - 1) * repeat.length: replace(event, description=event.description.replace("{n}", str(n)))
        for code, event in events.items()
        if 0 <= code - repeat.first < repeat.length and "{n}" in event.description
        for n in range(1, repeat.count + 1)
    }
    return copies | {
        code: event for code, event in events.items() if code not in copies or "{n}" not in event.description
    }


def _by_name(table: PointTable, dialect: Dialect, folder: Path) -> dict[str, Point]:
    points: dict[str, Point] = {}
    for _, row in sorted(table.rows.items()):
        if isinstance(row, Point) and (other := points.setdefault(row.name, row)) is not row:
            clash = f"registers {other.register} and {row.register} are both named {row.name!r}"
            raise InputError(f"{table.places[row]}: {clash}; rename one")
    if not points:
        cure = "add points.csv, or extend another profile" + rename_hint(folder / "points.csv")
        raise InputError(f"{folder}: the profile has no points; {cure}")
    if dialect.status_byte:
        points[STATUS_POINT] = Point(
            register=0,
            name=STATUS_POINT,
            type=Type.STATUS,
            bank=Bank.STATUS,
            rate=Rate.LIVE,
            format=Format.BITS if "status" in table.labels else Format.PLAIN,
            labels=table.labels.get("status", ()),
            description="Status byte, read with function 7",
        )
    return points


def _check_references(profile: Profile, table: PointTable) -> None:
    in_toml = f"{profile.folders[0] / 'profile.toml'}"
    named = [*profile.identity.points, *(check.point for check in profile.identity.checks)]
    references = [(f"{in_toml}: identity", name) for name in named]
    references += [(table.places[p], name) for p in profile.points.values() for name in unit_points(p)]
    references += [(f"{in_toml}: dialect.{key}", name) for key, name in dialect_references(profile.dialect)]
    references += [
        (f"{profile.table('records.csv')}: the unit of {field.name}", name)
        for layout in profile.layouts.values()
        for field in layout.fields
        for name in unit_points(field)
    ]
    for place, name in references:
        if name not in profile.points:
            raise InputError(f"{place}: no point {quote(name)}; {suggest(name, profile.points)}")
    if profile.dialect.numbering == "typed":
        for key in ("has_rp16", "custom_groups", "poll_groups", "radio_groups"):
            if getattr(profile.dialect, key):
                raise InputError(f'{in_toml}: dialect.{key}: it needs numbering = "enron"; remove the key')
    try:
        check_logs(profile.dialect, profile.layouts)
    except ValueError as error:
        raise InputError(f"{in_toml}: dialect.{error}") from None


def dialect_references(dialect: Dialect) -> list[tuple[str, str]]:
    """The keys of a dialect that name a point, each with that name."""
    references = [("composition", name) for name in dialect.composition]
    references += [("composition_flag", name) for name in [dialect.composition_flag] if name]
    references += [("saving_point", name) for name in [dialect.saving_point] if name]
    references += [("set_through", name) for pair in dialect.set_through for name in pair]
    for archive, log in dialect.logs.items():
        keys = {key: getattr(log, key) for key in type(log).model_fields if key.endswith("_point")}
        references += [(f"{archive}.{key}", name) for key, name in keys.items() if name]
    return references
