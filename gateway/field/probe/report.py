"""What a probe has learned so far. It is filled in as it goes, so an interrupted probe still has a result."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from gateway.config.line import LineSettings
from gateway.profiles.dialect import overlay
from gateway.profiles.profile import Profile


@dataclass(slots=True)
class MeterReport:
    address: int
    profile: Profile | None = None
    """None while no profile fits."""
    meter_id: str | None = None
    rp16: int = 0
    zone: str | None = None
    archives: list[str] | None = None
    """None for all that the profile has."""
    dialect: dict[str, Any] = field(default_factory=dict)
    """Overrides, shaped as `[device.dialect]` takes them."""
    saving_zone: str | None = None
    """The zone that fits, should `zone` be an offset and the clock be moved for daylight saving."""
    said: dict[str, object] = field(default_factory=dict)
    """What it says of itself, by point."""
    clock: datetime | None = None
    newest: dict[str, datetime | None] = field(default_factory=dict)
    """The stamp of the newest record, for each log that was decoded."""
    evidence: list[str] = field(default_factory=list)
    unsure: list[str] = field(default_factory=list)
    finished: bool = False

    def override(self, archive: str, settings: dict[str, Any]) -> None:
        self.dialect = overlay(self.dialect, {archive: settings})


@dataclass(slots=True)
class Report:
    line: LineSettings | None = None
    """The settings at which a meter answered."""
    meters: list[MeterReport] = field(default_factory=list)
    echo: bool = False
    telnet: bool = False
    reply_delay: float = 0.0
    """Seconds that the slowest meter usually takes to answer."""
    noise: dict[str, set[int]] = field(default_factory=dict)
    """By line settings in words: the addresses at which bytes came, but no sound frame."""
    finished: bool = False

    @property
    def identified(self) -> list[MeterReport]:
        return [meter for meter in self.meters if meter.profile]
