"""One simulated meter. No I/O: a request's PDU goes in, and the reply's PDU comes out."""

import functools
import random
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any, TypeVar

from gateway.inputs.errors import InputError, validate
from gateway.profiles.addressing import RP16_MODES
from gateway.profiles.dialect import Dialect, overlay
from gateway.profiles.loader import STATUS_POINT, load_profile
from gateway.profiles.points import Type
from gateway.profiles.profile import Profile
from gateway.simulator.clock import MeterClock
from gateway.simulator.composition import Composition
from gateway.simulator.controls import Discretes, add_valve
from gateway.simulator.groups import CustomGroups, add_float_group
from gateway.simulator.logbook import Logbook
from gateway.simulator.memory import Changes, Memory, pack, unpack
from gateway.simulator.periods import Periods
from gateway.simulator.point_types import add_point_types
from gateway.simulator.poll_groups import PollGroups
from gateway.simulator.quirks import Quirks
from gateway.simulator.radio import Radio
from gateway.simulator.readings import measure
from gateway.simulator.registers import Registers
from gateway.simulator.timekeeper import Timekeeper
from gateway.simulator.well import HOUR, Well
from gateway.wire import requests
from gateway.wire.errors import Code, Refused
from gateway.wire.framing import Framing

_T = TypeVar("_T")
_Numbers = set[int]
_WRITES = (requests.WRITE_BIT, requests.WRITE_REGISTER, requests.WRITE_REGISTERS)
_MOST_REMEMBERED = 10_000
_HOURS_AN_EVENT = 6
_COLD_START, _RUNNING, _UNACKNOWLEDGED = 0x80, 0x20, 0x08
_POWER_ON, _LOGS_ERASED = 0xF000, 0xF004
_USUAL = Quirks()


@dataclass(frozen=True, slots=True)
class Write:
    """A write request that a meter received."""

    pdu: bytes
    points: Changes
    """What it set, by name. Empty for an acknowledgement, a group's definition or a refused write."""
    refused: bool = False

    @property
    def function(self) -> int:
        return self.pdu[0]

    @property
    def address(self) -> int:
        """As on the wire."""
        return int.from_bytes(self.pdu[1:3])


class SimulatedMeter:
    def __init__(
        self,
        profile: Profile | str,
        address: int = 1,
        *,
        rp16: int = 0,
        framing: Framing = Framing.RTU,
        turbine: bool = False,
        zone: tzinfo = UTC,
        seed: int = 0,
        clock: Callable[[], float] = time.time,
        history: int = 0,
        quirks: Quirks = _USUAL,
        dialect: Mapping[str, Any] | None = None,
        keep_requests: bool = False,
    ) -> None:
        """`history` is hours already logged. `dialect` overrides keys of the profile's, as a device can."""
        self.profile = profile = _as_set(profile, dialect or {}, rp16)
        self.rp16, self.framing, self.turbine, self.quirks = rp16, framing, turbine, quirks
        self.address = address
        self.online = True
        self.max_bytes: int | None = None
        """A lower limit on a reply's data than the manual's. Past it comes exception 3."""
        self.writes: list[Write] = []
        self.requests: list[bytes] = []
        """With `keep_requests`, the PDUs received. Like `writes`, only the latest 10,000 or so."""
        self._keep_requests = keep_requests
        self._cold = False

        chance = random.Random(f"{seed}/{address}")
        self._clock = MeterClock(clock, zone)
        self._memory = memory = Memory(profile)
        if saving_point := profile.dialect.saving_point:
            memory.preset(saving_point, quirks.daylight_saving)
            self._clock.follows_saving = lambda: bool(memory.number(saving_point))
        self._periods = Periods(Well(chance), self._clock, memory, self._clock.now - history * HOUR)
        meter_type = "turbine" if turbine else "orifice"
        memory.measure = functools.partial(
            measure, periods=self._periods, memory=memory, meter_type=meter_type
        )
        self._logbook = Logbook(profile, memory, self._clock, self._periods, quirks, turbine)
        back_limit = profile.dialect.clock_back_limit
        self._timekeeper = Timekeeper(memory, self._clock, self._periods, self._logbook, back_limit)
        self._registers = Registers(profile, memory, list(self._logbook.archives.values()), rp16)
        self.radio = Radio(memory, clock, chance.random()) if profile.dialect.radio_groups else None
        self._composition = Composition(profile.dialect.composition, memory, self._clock, self._logbook)
        self.groups: CustomGroups | None = None
        self.poll_groups: PollGroups | None = None
        self._add_groups()
        self._connect(serial=chance.randrange(100_000))
        self._fill_history(history, chance)

    def answer(self, pdu: bytes) -> bytes | None:
        """The reply to a request for this meter's address. None when it stays silent."""
        if not pdu or not self.listening:
            return None
        self._catch_up()
        if self._keep_requests:
            _remember(self.requests, pdu)
        try:
            return self._write(pdu) if pdu[0] in _WRITES else self._read(pdu)
        except Refused as refusal:
            return self.exception(pdu, refusal.code)

    def hear_broadcast(self, pdu: bytes) -> None:
        """The selection of a radio group is the only broadcast that a meter acts on."""
        select = self.profile.points.get("radio_group_select")
        if self.online and self.radio and select and len(pdu) == 5 and pdu[0] == requests.WRITE_REGISTER:
            integers = self._registers.banks[0]
            register = int.from_bytes(pdu[1:3]) - self._registers.offset
            if integers.covers(register) and select.register in integers.numbers(register, 1):
                self.radio.hear_selection(int.from_bytes(pdu[3:]))

    def exception(self, pdu: bytes, code: int) -> bytes:
        return bytes([(pdu[0] - self.quirks.exception_127) & 0x7F | 0x80, code])

    @property
    def listening(self) -> bool:
        return self.online and (self.radio is None or self.radio.listening)

    @property
    def refused(self) -> _Numbers:
        """Registers that this firmware lacks, by the manual's numbers. They give exception 2."""
        return self._registers.refused

    @refused.setter
    def refused(self, registers: _Numbers) -> None:
        self._registers.refused = {*registers}

    def get(self, point: str | int) -> float | str:
        """A point's present value: the meter's own number, or text."""
        self._catch_up()
        found = self.profile.find(point)
        return unpack(found, self._memory.raw(found))

    def set(self, point: str | int, value: float | str | None) -> None:
        """Pin a point at a value, with no event, until it is written. None lets it go."""
        self._catch_up()
        found = self.profile.find(point)
        if value is None:
            self._memory.pinned.pop(found, None)
        else:
            self._memory.pinned[found] = pack(found, value)
        self._memory.settings_changed()

    def change(self, point: str | int, value: float | str) -> None:
        """Change a setting as an operator would at the meter, which logs its event."""
        self._catch_up()
        found = self.profile.find(point)
        self._memory.write({found: pack(found, value)})

    @property
    def time(self) -> int:
        """The UTC time that the meter takes it to be."""
        self._catch_up()
        return self._clock.shown

    def shift_clock(self, seconds: int) -> None:
        """Set the clock ahead, or back, by any amount. That ends the log period, and is an event."""
        self._timekeeper.set(self.time + seconds)

    def log_hour(self) -> None:
        """Run the well and the meter's clock ahead to the end of the log period."""
        self._catch_up()
        self._clock.skipped += self._periods.due - self._clock.now
        self._catch_up()

    def log_day(self) -> None:
        """Run ahead to the contract hour, logging the hours on the way."""
        self._catch_up()
        today = self._periods.day_start
        while self._periods.day_start == today:
            self.log_hour()

    def log_event(
        self, code: int | str = "methane", old: float = 0, new: float = 0, flags: int | None = None
    ) -> None:
        """By Totalflow event code, by Enron register, or by the name of a setting that has an event."""
        self._catch_up()
        number = self._logbook.event_code(code) if isinstance(code, str) else code
        if number is None:
            raise ValueError(f"{self.profile.name} logs no event for {code}")
        self._logbook.event(number, old, new, flags)

    def repeat_event(self) -> None:
        """Log the newest event again, equal to the byte: with its sequence number, if it has one."""
        self._logbook.archives["events"].repeat()

    def set_depth(self, archive: str, depth: int) -> None:
        """For a log that has not wrapped yet, on a meter with no register for its depth."""
        kept = self._logbook.archives[archive]
        kept.log = kept.log.model_copy(update={"depth": depth})

    def logged(self, archive: str) -> list[bytes]:
        """Every closed record ever logged in "hourly", "daily" or "events", oldest first, as on the wire."""
        self._catch_up()
        return list(self._logbook.archives[archive].logged)

    def held(self, archive: str) -> list[bytes]:
        """Those of `logged` that are not overwritten or erased."""
        return self.logged(archive)[self._logbook.archives[archive].oldest :]

    def erase(self, *archives: str) -> None:
        """Empty these logs, or all. A ring starts again at its first slot; sequence numbers run on."""
        self._catch_up()
        for name in archives or self._logbook.archives:
            self._logbook.archives[name].erase()
        self._logbook.internal_event(_LOGS_ERASED)

    def cold_start(self) -> None:
        """Lose logs, totals, groups and written settings. Sequence numbers start again at 1. Pins stay."""
        self._catch_up()
        self._cold = True
        self._memory.cold_start()
        self._periods.cold_start()
        self._logbook.cold_start()
        self._logbook.internal_event(_POWER_ON)

    def _read(self, pdu: bytes) -> bytes:
        if pdu[0] == requests.READ_STATUS and self.profile.dialect.status_byte:
            return pdu[:1] + self._memory.raw(self.profile.points[STATUS_POINT])
        data = self._registers.read(pdu, self._limit)
        return bytes([pdu[0], len(data)]) + data

    def _write(self, pdu: bytes) -> bytes:
        try:
            changes = self._registers.write(pdu, self._limit)
            self._memory.write(changes)
        except Refused:
            _remember(self.writes, Write(pdu, {}, refused=True))
            raise
        _remember(self.writes, Write(pdu, {point.name: unpack(point, raw) for point, raw in changes.items()}))
        return pdu[:5] if pdu[0] == requests.WRITE_REGISTERS else pdu

    @property
    def _limit(self) -> int:
        return self.max_bytes or self.profile.dialect.max_bytes(self.framing)

    def _catch_up(self) -> None:
        if self._clock.tick():
            self._periods.advance(self._clock.now)
            self._composition.advance(self._clock.now)
            self._memory.remeasure()

    def _add_groups(self) -> None:
        memory, registers, logs = self._memory, self._registers, self._logbook.archives
        if self.profile.dialect.poll_groups:
            self.poll_groups = PollGroups(self.profile, memory, registers.wide, self.turbine)
            add_float_group(self.poll_groups, registers, memory, logs)
            add_point_types(registers, memory, self.turbine)
            Discretes(memory, self._clock)
        elif self.profile.dialect.custom_groups:
            self.groups = CustomGroups(self.profile, memory, registers, logs)

    def _connect(self, serial: int) -> None:
        memory = self._memory
        memory.preset("meter_id", f"SIM-{serial:05}")
        memory.preset("meter_type", self.turbine)
        memory.provide("modbus_address", lambda: self.address)
        memory.provide("host_framing", lambda: ord("R" if self.framing is not Framing.ASCII else "A"))
        memory.provide("contract_hour_float", lambda: memory.number("contract_hour"))
        memory.provide(STATUS_POINT, self._status)
        if self.quirks.short_records:
            memory.preset("software_revision", 4.5)
        memory.handle(self._write_address, "modbus_address")
        memory.handle(self._write_contract_hour, "contract_hour_float")
        memory.handle(self._reset, "reset_volume", "reset_log_period")
        add_valve(memory)

    def _status(self) -> int:
        queue = self._registers.queue
        return _RUNNING | _COLD_START * self._cold | _UNACKNOWLEDGED * bool(queue and queue.position)

    def _write_address(self, changes: Changes) -> None:
        if not 1 <= float(changes["modbus_address"]) <= self.profile.dialect.max_address:
            raise Refused(Code.ILLEGAL_VALUE)
        self.address = int(changes["modbus_address"])

    def _write_contract_hour(self, changes: Changes) -> None:
        self.change("contract_hour", changes["contract_hour_float"])

    def _reset(self, changes: Changes) -> None:
        if changes.get("reset_volume"):
            self._logbook.change("reset_volume", self._periods.window("total").volume, 0)
            self._periods.total_start = self._clock.now
        if changes.get("reset_log_period"):
            self._logbook.change("reset_log_period", 0, 0)
            self._periods.restart()

    def _fill_history(self, hours: int, chance: random.Random) -> None:
        """Hours and days, and a new gas analysis now and then. The last of those is today's."""
        settings = (p.name for p in self.profile.points.values() if p.writable and p.type is Type.FLOAT)
        name = "methane" if "methane" in self.profile.points else next(settings, "")
        old = usual = self._memory.number(name)
        for back in reversed(range(hours // _HOURS_AN_EVENT)):
            moment = self._clock.now - back * _HOURS_AN_EVENT * HOUR - chance.randrange(60, HOUR)
            new = usual * chance.uniform(0.995, 1.005) if back else usual
            self._periods.advance(moment)
            self._logbook.change(name, old, new, at=moment)
            old = new
        self._periods.advance(self._clock.now)


def _as_set(reference: Profile | str, overrides: Mapping[str, Any], rp16: int) -> Profile:
    profile = load_profile(reference) if isinstance(reference, str) else reference
    if overrides:
        settings = overlay(profile.dialect.model_dump(), overrides)
        profile = replace(profile, dialect=validate(Dialect, settings, "dialect."))
    if rp16 not in RP16_MODES:
        raise InputError(f"rp16 cannot be {rp16}; use one of: {', '.join(map(str, RP16_MODES))}")
    if rp16 and not profile.dialect.has_rp16:
        raise InputError(f"{profile.name} has no rp16 setting; leave it at 0")
    return profile


def _remember(received: list[_T], item: _T) -> None:
    if len(received) >= _MOST_REMEMBERED * 1.1:
        del received[:-_MOST_REMEMBERED]
    received.append(item)
