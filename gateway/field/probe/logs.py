"""Testing what the profile assumes about a meter's logs, on the newest few records of each.

An event queue is never read. Some meters move it on at each read, and nothing tells beforehand which do.
"""

from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.fit import Fit, changes, fits
from gateway.field.probe.report import MeterReport
from gateway.profiles.addressing import Addressing
from gateway.profiles.dialect import Log
from gateway.profiles.profile import Profile
from gateway.profiles.records import Codec, is_blank
from gateway.wire import requests

_RECORDS = 3
_PERIODS = {"hourly": 3600, "daily": 86400}
_SHARED_WITH_QUEUE = ("order", "year_base")
_SHARED = (*_SHARED_WITH_QUEUE, "time_format", "pointer", "first_index", "rp16_pairs")
"""Settings that a meter most likely has alike in all its logs."""
_SLACK = 120
_LOGGING_DELAY = 300
"""A Hawk logs an hour at its first sample after it."""


class LogTester:
    def __init__(
        self,
        channel: ProbeChannel,
        profile: Profile,
        addressing: Addressing,
        meter_type: str,
        clock: datetime,
    ) -> None:
        self._channel = channel
        self._profile = profile
        self._addressing = addressing
        self._meter_type = meter_type
        self._clock = clock
        self._logs = addressing.dialect.logs
        self._settled: dict[str, Log] = {}

    async def test(self, report: MeterReport) -> None:
        for archive, log in self._logs.items():
            if log.kind != "queue":
                await self._test(archive, log, report)
        for archive, log in self._logs.items():
            if archive not in self._settled:
                self._infer(archive, log, report)

    async def _test(self, archive: str, usual: Log, report: MeterReport) -> None:
        position = await self._number(usual.position_point)
        best = await self._best_fit(archive, usual)
        self._channel.forget()
        if position != await self._number(usual.position_point):  # It logged a record meanwhile.
            best = await self._best_fit(archive, usual)
        if best is None and not position:
            report.unsure.append(f"the {archive} log is empty, so its settings are untested")
        elif best is None:
            report.unsure.append(f"no {archive} record could be read; check {archive}.base and layouts")
        elif not best.convincing:
            why = next((record.flag for record in best.records if record.flag), "they are old or out of step")
            report.unsure.append(f"no setting explains the newest {archive} records: {why}")
        else:
            best = self._with_stamp_tested(archive, best, report)
            self._settled[archive] = best.log
            if changed := changes(usual, best.log):
                report.override(archive, changed)
            self._describe(archive, best, changed, report)

    def _with_stamp_tested(self, archive: str, fit: Fit, report: MeterReport) -> Fit:
        """An hour is logged as it ends. So the newest stamp is under an hour old only if it is the end."""
        newest, hour = fit.records[0].local_time, _PERIODS["hourly"]
        if archive != "hourly" or fit.log.stamp != "end" or newest is None:
            return fit
        age = (self._clock - newest).total_seconds()
        told = f"the newest hourly record is stamped {round(age / 60)} minutes before the meter's clock"
        if -_SLACK <= age < hour:
            report.evidence.append(f"{told}, so a stamp is the end of its hour")
        elif hour + _LOGGING_DELAY < age < 2 * hour:
            report.evidence.append(f"{told}, so a stamp is the start of its hour")
            return replace(fit, log=fit.log.model_copy(update={"stamp": "start"}))
        else:
            report.unsure.append(
                f"{told}, which leaves hourly.stamp untested; probe again at half past the hour"
            )
        return fit

    async def _best_fit(self, archive: str, usual: Log) -> Fit | None:
        period = await self._number(usual.period_point) or _PERIODS.get(archive)
        best, found = None, list[Fit]()
        for base in self._bases(archive, usual):
            async for log, raws in self._readings(archive, usual.model_copy(update={"base": base})):
                found += fits(Codec(self._profile, archive, log, self._meter_type), raws, self._clock, period)
            best = max(found, key=lambda fit: (fit.score, -len(changes(usual, fit.log))), default=None)
            if best and best.beyond_doubt:
                break
        return best

    def _bases(self, archive: str, usual: Log) -> list[int]:
        """Its own, then that of a log it could be swapped with, then for a ring those next to it."""
        others = [log.base for name, log in self._logs.items() if {name, archive} == set(_PERIODS)]
        beside = [usual.base - 1, usual.base + 1] if usual.kind == "ring" else []
        taken = {log.base for log in self._settled.values()}
        return [base for base in dict.fromkeys([usual.base, *others, *beside]) if base not in taken]

    async def _readings(self, archive: str, log: Log) -> AsyncIterator[tuple[Log, list[bytes]]]:
        """The newest records, for each way in which the log might number them."""
        if log.kind == "ring":
            depth = await self._number(log.depth_point) or log.depth
            pointer = await self._number(log.position_point)
            # Were slot 0 only another name for the first or the last, it would hold the same record.
            zero = await self._record(archive, log, 0, 0)
            if zero and not await self._record(archive, log, 0, depth):
                log = log.model_copy(
                    update={"first_index": int(zero == await self._record(archive, log, 0, 1))}
                )
            ways = _ring_places(log, pointer, depth) if pointer is not None else iter(())
        else:
            ways = _sequence_places(log, self._addressing.pairs)
        for way, places in ways:
            raws: list[bytes] = []
            for place in places:
                raw = await self._record(archive, log, *place)
                if raw is None or raw in raws:
                    break
                raws.append(raw)
            if raws:
                yield way, raws
            if len(raws) == _RECORDS and log.kind == "sequence":
                return

    async def _record(self, archive: str, log: Log, position: int, quantity: int) -> bytes | None:
        address, sizes = (
            log.base + self._addressing.offset + position,
            Codec(self._profile, archive, log).sizes,
        )
        raw = await self._channel.data(
            requests.read(self._profile.dialect.read_function, address, quantity, sizes)
        )
        return None if raw is None or is_blank(raw) else raw

    async def _number(self, name: str | None) -> int | None:
        number = await self._channel.number(self._addressing, self._profile.points.get(name or ""))
        return round(number) if number is not None and 0 <= number <= 86400 else None

    def _describe(self, archive: str, fit: Fit, changed: dict[str, Any], report: MeterReport) -> None:
        newest = fit.records[0]
        report.newest[archive] = newest.local_time
        stamps = ", ".join(str(record.local_time) for record in fit.records)
        verdict = f"with the {', '.join(changed)} below" if changed else "as the profile assumes"
        volume = f"; the newest has volume {newest.fields['volume']}" if "volume" in newest.fields else ""
        report.evidence.append(f"{archive} records decode {verdict}: {stamps}{volume}")
        if archive in _PERIODS and not fit.score.spaced:
            report.unsure.append(f"no two {archive} records lie a period apart, to prove which log this is")
        if archive in _PERIODS and not fit.score.recent:
            report.unsure.append(f"the newest {archive} record is far from the meter's clock")
        covered = newest.fields.get("period_seconds", newest.fields.get("flow_seconds"))
        if fit.log.stamp == "start" and newest.local_time and isinstance(covered, int | float):
            elapsed = (self._clock - newest.local_time).total_seconds()
            if covered > elapsed + _SLACK:
                report.unsure.append(
                    f"the newest {archive} record covers more time than has passed since its stamp; "
                    f'if stamps mark the end of a period, set {archive}.stamp = "end"'
                )

    def _infer(self, archive: str, usual: Log, report: MeterReport) -> None:
        """For a log that could not be tested: what was found of the others."""
        if usual.kind == "queue":
            report.evidence.append(f"{archive} were not read, since a read can move the queue on")
        if any(log.base == usual.base for log in self._settled.values()):
            report.archives = [name for name in report.archives or self._logs if name != archive]
            report.unsure.append(f"another log is where {archive} should be, so it is left out of archives")
            return
        inferred = {
            key: value
            for name, log in self._settled.items()
            for key, value in changes(self._logs[name], log).items()
            if key in (_SHARED_WITH_QUEUE if usual.kind == "queue" else _SHARED)
            and getattr(usual, key) == getattr(self._logs[name], key)
        }
        if inferred:
            report.override(archive, inferred)
            report.unsure.append(f"{archive} is given the {', '.join(inferred)} of the other logs, untested")


Places = Iterator[tuple[Log, list[tuple[int, int]]]]
"""For each setting of a log: the position and quantity that ask for each of its newest records."""


def _ring_places(log: Log, pointer: int, depth: int) -> Places:
    first = log.first_index
    if first <= pointer <= depth + first:
        for back, kind in enumerate(("last", "next")):
            slots = [(pointer - first - back - age) % depth + first for age in range(_RECORDS)]
            yield log.model_copy(update={"pointer": kind}), [(0, slot) for slot in slots]


def _sequence_places(log: Log, pairs: bool) -> Places:
    for step in (1, 2) if pairs else (1,):
        yield (
            log.model_copy(update={"rp16_pairs": step == 2}),
            [(age * step, step) for age in range(_RECORDS)],
        )
