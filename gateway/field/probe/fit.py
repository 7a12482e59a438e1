"""How well a log's settings explain its newest records, as the real decoder reads them. No I/O."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

from gateway.profiles.dialect import Log
from gateway.profiles.records import ALTERNATIVES, Codec, Decoded

_HOUR = 3600
_CLOCK_SET_BACK = 10
"""Periods. A record that is older than the one before it by more than this is from the ring's last lap."""


class Score(NamedTuple):
    """In order of weight."""

    dated: bool
    ordered: bool
    spaced: bool
    recent: bool
    on_the_hour: bool


@dataclass(frozen=True, slots=True)
class Fit:
    """How well a log's records decode under one choice of settings."""

    log: Log
    records: Sequence[Decoded]
    """Newest first."""
    score: Score

    @property
    def convincing(self) -> bool:
        return self.score.dated and self.score.ordered and (self.score.spaced or self.score.recent)

    @property
    def beyond_doubt(self) -> bool:
        return self.convincing and self.score.spaced and self.score.recent


def changes(usual: Log, log: Log) -> dict[str, Any]:
    return {key: value for key, value in log if value != getattr(usual, key)}


def fits(codec: Codec, raws: Sequence[bytes], clock: datetime, period: int | None) -> Iterator[Fit]:
    """One for each way of decoding the records, which are newest first. Events have no period."""
    choices = {key: [value for name, value in ALTERNATIVES if name == key] for key, _ in ALTERNATIVES}
    for chosen in itertools.product(*choices.values()):
        log = codec.log.model_copy(update=dict(zip(choices, chosen, strict=True)))
        records = [replace(codec, log=log).decode(raw, clock) for raw in raws]
        yield Fit(log, records, _score(records, clock, period))


def _score(records: Sequence[Decoded], clock: datetime, period: int | None) -> Score:
    stamps = [record.local_time for record in records if record.local_time and not record.flag]
    if len(stamps) < len(records):
        return Score(False, False, False, False, False)
    steps = [(newer - older).total_seconds() for newer, older in itertools.pairwise(stamps)]
    if period is None:
        # An event's code or value can pass for a date, but not for the same few years each time.
        return Score(True, True, bool(steps), True, True)
    return Score(
        dated=True,
        ordered=all(step > -_CLOCK_SET_BACK * period for step in steps),
        spaced=any(abs(step - period) <= period / 20 for step in steps),
        # A stamp may be the start of the last full period, and an hour off for daylight saving.
        recent=-2 * _HOUR <= (clock - stamps[0]).total_seconds() <= 2 * period + 2 * _HOUR,
        on_the_hour=any(stamp.minute == 0 for stamp in stamps),
    )
