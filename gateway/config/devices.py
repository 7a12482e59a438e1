"""Resolving a `[[device]]` table against its profile."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path

from gateway import register_map
from gateway.config import groups
from gateway.config.line import LineSettings
from gateway.config.models import CHECKS, DeviceTable, IntegerGroupTable, WritableEntry
from gateway.config.point_list import read_point_list
from gateway.config.site import Device, FloatGroup, IntegerGroup, Limits
from gateway.inputs.errors import InputError, quote, suggest, validate
from gateway.profiles import composition
from gateway.profiles.addressing import Addressing
from gateway.profiles.dialect import Dialect, overlay
from gateway.profiles.loader import dialect_references
from gateway.profiles.points import Point, Rate
from gateway.profiles.profile import Profile, register_range
from gateway.profiles.records_layout import check_logs
from gateway.profiles.writing import find_writable
from gateway.wire.framing import Framing

_GROUP = "integer_group"
_COMPOSITION = "composition"
_LEAST_WRITE_WAIT = 5.0
_LEAST_STALE_AFTER = 10.0


@contextmanager
def blamed(place: str) -> Iterator[None]:
    """Report any ValueError as a mistake at this place in the file."""
    try:
        yield
    except ValueError as error:
        raise InputError("\n".join(f"{place}: {line}" for line in str(error).split("\n"))) from None


class DeviceResolver:
    """`place` begins each error; `folder` is where a point list is looked for."""

    def __init__(self, table: DeviceTable, profile: Profile, place: str, folder: Path) -> None:
        self._table = table
        self._profile = profile
        self._place = place
        self._folder = folder
        self._dialect = self._overridden_dialect()
        self._addressing = Addressing(self._dialect, table.rp16)
        self._rates: dict[Point, Rate] = {}
        self._deadbands: dict[Point, float] = {}

    def resolve(self, line: LineSettings, zone: tzinfo) -> Device:
        table = self._table
        self._check_abilities(line)
        self._choose_points()
        with blamed(f"{self._place}.live"):
            for point in (point for entry in table.live for point in self._profile.select(entry)):
                self._poll(point)
        writable = self._writable()
        group_writable = any(_is(entry, _GROUP) for entry in table.writable)
        integer_group, float_group = self._groups(group_writable)
        with blamed(f"{self._place}.deadbands"):
            self._deadbands |= {self._profile.find(name): band for name, band in table.deadbands.items()}
        return Device(
            name=table.name,
            line=line,
            profile=self._profile,
            addressing=self._addressing,
            address=table.address,
            meter_id=self._meter_id(),
            unit=table.address if table.unit is None else table.unit,
            zone=table.timezone or zone,
            poll=table.poll,
            slow_poll=table.slow_poll,
            stale_after=table.stale_after or max(3 * table.poll, _LEAST_STALE_AFTER),
            points={p: self._rates[p] for p in self._profile.points.values() if p in self._rates},
            deadbands=self._deadbands,
            archives=tuple(dict.fromkeys(self._dialect.logs if table.archives is None else table.archives)),
            archive_poll=table.archive_poll,
            acknowledge_events=table.acknowledge_events,
            checks=CHECKS if table.checks is True else table.checks or (),
            max_clock_drift=table.max_clock_drift,
            keep_clock=table.keep_clock,
            writable=writable,
            write_wait=table.write_wait or _write_wait(line, table.radio_group is not None),
            group_writable=group_writable,
            radio_group=table.radio_group,
            poll_groups=tuple(sorted(set(table.poll_groups))),
            integer_group=integer_group,
            float_group=float_group,
        )

    def _overridden_dialect(self) -> Dialect:
        if not self._table.dialect:
            return self._profile.dialect
        merged = overlay(self._profile.dialect.model_dump(), self._table.dialect)
        dialect = validate(Dialect, merged, f"{self._place}.dialect.")
        self._require(
            "dialect.numbering",
            dialect.numbering == self._profile.dialect.numbering,
            "the register table depends on it; make a profile of your own",
        )
        for key, name in dialect_references(dialect):
            hint = "" if name in self._profile.points else suggest(name, self._profile.points)
            self._require(f"dialect.{key}", not hint, f"no point {quote(name)}; {hint}")
        with blamed(f"{self._place}.dialect"):
            check_logs(dialect, self._profile.layouts)
        return dialect

    def _meter_id(self) -> str | None:
        if self._table.meter_id is None:
            return None
        wanted, point = self._table.meter_id.strip(), self._profile.points.get("meter_id")
        size = point.size if point and point.type.textual else 0
        self._require("meter_id", size, f"{self._profile.name} has no meter id; remove the key")
        self._require("meter_id", wanted, "a blank id proves nothing; give the meter one, or remove the key")
        too_long = f"{quote(wanted)} is longer than the {size} characters that the meter holds"
        self._require("meter_id", len(wanted) <= size, f"{too_long}; `wellgate read` shows its id")
        return wanted

    def _require(self, key: str, holds: object, message: str) -> None:
        if not holds:
            raise InputError(f"{self._place}.{key}: {message}")

    def _check_abilities(self, line: LineSettings) -> None:
        table, dialect, model = self._table, self._dialect, self._profile.name
        spoken = " or ".join(f'"{framing}"' for framing in dialect.framings)
        wrong_framing = f'line {line.name!r} has framing = "{line.framing}", but {model} speaks only {spoken}'
        self._require(
            "line",
            dialect.speaks(line.framing),
            f"{wrong_framing}; change the line's framing",
        )
        most = 255 if line.framing is Framing.TCP else dialect.max_address
        too_high = f"{model} goes up to {most}; if yours goes higher, set dialect.max_address = 255"
        self._require("address", table.address <= most, too_high)
        with blamed(f"{self._place}.profile"):
            register_map.check_clear(self._profile, register_map.GATEWAYS_OWN)
        for key, able in (
            ("rp16", dialect.has_rp16),
            ("radio_group", dialect.radio_groups),
            ("poll_groups", max(table.poll_groups, default=0) <= dialect.poll_groups),
        ):
            self._require(
                key, able or not getattr(table, key), f"{model} has no such setting; remove the key"
            )
        for archive in table.archives or ():
            message = f"{model} has no {archive} log; {suggest(archive, dialect.logs)}"
            self._require("archives", archive in dialect.logs, message)

    def _choose_points(self) -> None:
        listed, profile = self._table.points, self._profile
        if listed is None:
            wanted = (p for p in profile.points.values() if p.readable and p.rate is not Rate.OFF)
            self._rates = {p: p.rate for p in wanted if self._addressing.reaches(p.bank, p.register)}
            return
        with blamed(f"{self._place}.points"):
            if isinstance(listed, str):
                if "." not in listed and not os.path.exists(self._folder / listed):
                    raise ValueError(
                        f"{quote(listed)} is taken for a file's name, and there is no such file; list points "
                        'in brackets, as in ["flow_rate"], or remove the key to poll them all'
                    )
                found = read_point_list(self._folder / listed, profile, self._table.name)
                self._deadbands = {point: band for point, band in found.items() if band is not None}
            else:
                found = dict.fromkeys(point for entry in listed for point in profile.select(entry))
            for point in found:
                self._poll(point)

    def _poll(self, point: Point) -> None:
        if not point.readable:
            raise ValueError(f"{point.name} can only be written; list it in writable instead")
        self._check_reach(point)
        self._rates[point] = Rate.LIVE

    def _check_reach(self, point: Point) -> None:
        if not self._addressing.reaches(point.bank, point.register):
            raise ValueError(f"{point.name} has no address with this device's dialect; check its bases")

    def _writable(self) -> dict[Point, Limits]:
        limits = {}
        with blamed(f"{self._place}.writable"):
            for entry in self._table.writable:
                for point in self._named_by(entry):
                    if point in limits:
                        raise ValueError(f"{point.name} is listed twice; keep one entry")
                    if point.type.textual and (entry.min, entry.max) != (None, None):
                        raise ValueError(f"{point.name} is text; remove its min and max")
                    limits[point] = Limits(entry.min, entry.max)
            flags = [gas.flag for gas in self._whole_compositions(limits) if gas.flag]
        for point in (*limits, *flags):
            if point.readable:
                self._rates.setdefault(point, Rate.SLOW)
        return limits

    def _named_by(self, entry: WritableEntry) -> Sequence[Point]:
        profile = self._profile
        if _is(entry, _GROUP):
            return ()
        if _is(entry, _COMPOSITION) and (gases := composition.compositions(profile, self._dialect)):
            return gases[0].parts
        ranged = register_range(str(entry.point)) is not None
        named = [point.register for point in profile.select(entry.point)] if ranged else [entry.point]
        return [find_writable(reference, profile, self._addressing) for reference in named]

    def _whole_compositions(self, points: Collection[Point]) -> list[composition.Composition]:
        gases = composition.touched(points, self._profile, self._dialect)
        for gas in gases:
            if not set(gas.parts) <= set(points):
                span = f'"{gas.parts[0].register}-{gas.parts[-1].register}"'
                raise ValueError(f"a gas composition is written only whole; list all of it, as {span}")
        return gases

    def _groups(self, plc_defined: bool) -> tuple[IntegerGroup | None, FloatGroup | None]:
        table, room = self._table, groups.Room(self._profile, self._dialect, self._table.poll_groups)
        integers = floats = None
        if integer_table := table.integer_group or (IntegerGroupTable() if plc_defined else None):
            with blamed(f"{self._place}.integer_group"):
                register_map.check_clear(self._profile, register_map.INTEGER_GROUPS_OWN)
                integers = groups.integer_group(integer_table, self._profile, self._dialect, plc_defined)
                self._poll_sources(point for point, _ in integers.entries)
            with blamed(f"{self._place}.integer_group.base"):
                room.take_integers(integers, plc_defined)
        if table.float_group:
            with blamed(f"{self._place}.float_group"):
                floats = groups.float_group(table.float_group, self._profile, self._dialect)
                self._poll_sources(floats.entries)
            with blamed(f"{self._place}.float_group.base"):
                room.take_floats(floats)
        return integers, floats

    def _poll_sources(self, points: Iterable[Point | None]) -> None:
        for point in filter(None, points):
            self._poll(point)


def _is(entry: WritableEntry, word: str) -> bool:
    return str(entry.point).strip().lower() == word


def _write_wait(line: LineSettings, radio: bool) -> float:
    """Time for a request under way to run out, and on a radio line for two groups to be woken."""
    return max(_LEAST_WRITE_WAIT, 3 * line.timeout) + 2 * line.duty_cycle * radio
