"""A checked site: what the rest of the gateway works from. Equal settings compare equal."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from gateway.config.brokers import MqttSettings, SparkplugSettings
from gateway.config.hosts import Host
from gateway.config.line import LineSettings
from gateway.config.listeners import ModbusSettings, WebSettings
from gateway.inputs.errors import InputError, quote, suggest
from gateway.profiles.addressing import Addressing
from gateway.profiles.dialect import Dialect, Log
from gateway.profiles.points import Point, Rate
from gateway.profiles.profile import Profile


@dataclass(frozen=True, slots=True)
class Limits:
    """The range in which a point may be written. None is no limit."""

    min: float | None = None
    max: float | None = None


@dataclass(frozen=True, slots=True)
class IntegerGroup:
    base: int
    on_device: bool
    signed: bool
    entries: tuple[tuple[Point | None, float], ...]
    """Each source, None for a null entry, with its scale."""


@dataclass(frozen=True, slots=True)
class FloatGroup:
    base: int
    on_device: bool
    entries: tuple[Point | None, ...]


@dataclass(frozen=True, slots=True)
class Device:
    """One meter as the site file sets it, with its profile loaded."""

    name: str
    line: LineSettings
    profile: Profile
    addressing: Addressing
    address: int
    meter_id: str | None
    """The id that the meter must have, to be served."""
    unit: int
    zone: tzinfo
    poll: float
    slow_poll: float
    stale_after: float
    points: Mapping[Point, Rate]
    """What is polled and served, in register order."""
    deadbands: Mapping[Point, float]
    archives: tuple[str, ...]
    archive_poll: float
    acknowledge_events: bool
    checks: tuple[str, ...]
    """The record checks to make."""
    max_clock_drift: float
    keep_clock: bool
    writable: Mapping[Point, Limits]
    write_wait: float
    """A write that has waited this long for the line is not sent."""
    group_writable: bool
    """A PLC may define the gateway's integer group."""
    radio_group: int | None
    poll_groups: tuple[int, ...]
    integer_group: IntegerGroup | None
    float_group: FloatGroup | None
    event_hosts: tuple[str, ...] = ()
    """The hosts on its line, if it has an event queue."""

    @property
    def dialect(self) -> Dialect:
        """The profile's dialect, with this device's overrides."""
        return self.addressing.dialect

    @property
    def subject(self) -> str:
        """How logs and problems name it."""
        return f"device {self.name}"

    @property
    def event_queue(self) -> Log | None:
        """Its event log, if that is one whose events leave once they are acknowledged."""
        log = self.dialect.logs.get("events")
        return log if log and log.kind == "queue" else None

    @property
    def host_owns_events(self) -> bool:
        """Whether a host reads and acknowledges its event queue, so that the gateway must do neither."""
        return bool(self.event_hosts) and not self.served_hosts

    @property
    def served_hosts(self) -> tuple[str, ...]:
        """The hosts that get its events from the store, since the gateway owns the queue."""
        return self.event_hosts if self.acknowledge_events and "events" in self.archives else ()

    def period(self, rate: Rate) -> float:
        return self.poll if rate is Rate.LIVE else self.slow_poll


@dataclass(frozen=True, slots=True)
class Site:
    name: str
    path: Path
    data_dir: Path
    max_store_bytes: int
    keep_days: int
    lines: tuple[LineSettings, ...]
    devices: tuple[Device, ...]
    hosts: tuple[Host, ...]
    modbus: tuple[ModbusSettings, ...]
    mqtt: MqttSettings | None
    sparkplug: SparkplugSettings | None
    web: WebSettings | None

    def device(self, name: str) -> Device:
        """Raises InputError with the nearest name."""
        devices = {device.name: device for device in self.devices}
        if name not in devices:
            raise InputError(f"{self.path}: no device {quote(name)}; {suggest(name, devices)}")
        return devices[name]
