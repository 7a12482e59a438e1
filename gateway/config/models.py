"""The site file as it is written. `load` turns it into a `Site`, in which every name is resolved."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from gateway.config.brokers import MqttSettings, SparkplugSettings
from gateway.config.fields import ONE_OR_MANY, Name, Seconds, SitePath, Zone
from gateway.config.hosts import HostSettings
from gateway.config.line import LineSettings
from gateway.config.listeners import ModbusSettings, WebSettings
from gateway.inputs.errors import Settings, quote
from gateway.profiles.dialect import LOWER, Dialect
from gateway.profiles.groups import FLOAT_GROUP_SIZE, INTEGER_GROUP_SIZE


def _reference(value: object) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"should be a point's name or its register number, not {quote(value)}")
    return value


def _points(value: object) -> str | tuple[str | int, ...]:
    if isinstance(value, str):
        return value
    return tuple(map(_reference, value if isinstance(value, list | tuple) else [value]))


Reference = Annotated[str | int, PlainValidator(_reference)]
_UNQUOTED = BeforeValidator(lambda value: int(value) if str(value).isdecimal() else value)
CHECKS = ("daily_total", "missing_period", "overlap", "frozen", "flow_time", "impossible")
_BARE_POINT = BeforeValidator(lambda value: value if isinstance(value, dict) else {"point": value})


def _checks(value: object) -> bool | tuple[str, ...]:
    if isinstance(value, bool):
        return value
    names = [str(name).strip().lower() for name in (value if isinstance(value, list | tuple) else [value])]
    for name in names:
        if name not in CHECKS:
            raise ValueError(f"no check {quote(name)}; give true, false or a list of: {', '.join(CHECKS)}")
    return tuple(name for name in CHECKS if name in names)


class WritableEntry(Settings):
    point: Reference
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max; swap them")
        return self


class ScaledEntry(Settings):
    point: Reference
    scale: float = Field(1.0, ge=-1e30, le=1e30)


class IntegerGroupTable(Settings):
    base: int = Field(4001, ge=1, le=65535)
    on_device: bool = False
    signed: bool | None = None
    points: tuple[Annotated[ScaledEntry, _BARE_POINT], ...] = Field((), max_length=INTEGER_GROUP_SIZE)


class FloatGroupTable(Settings):
    base: int = Field(9001, ge=1, le=65535)
    on_device: bool = False
    points: tuple[Reference, ...] = Field((), max_length=FLOAT_GROUP_SIZE)


class DeviceTable(Settings):
    name: Name
    line: str | None = None
    profile: str
    address: int = Field(ge=1, le=255)
    meter_id: str | None = None
    unit: int | None = Field(None, ge=0, le=255)
    rp16: Annotated[Literal[0, 1, 2, 64, 65, 66], _UNQUOTED] = 0
    timezone: Zone | None = None
    poll: float = Field(5.0, ge=0, le=86400)
    slow_poll: Seconds = 300.0
    stale_after: Seconds | None = None
    points: Annotated[str | tuple[str | int, ...] | None, PlainValidator(_points)] = None
    live: Annotated[tuple[Reference, ...], ONE_OR_MANY] = ()
    deadbands: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    archives: Annotated[
        tuple[Annotated[Literal["hourly", "daily", "events"], LOWER], ...] | None, ONE_OR_MANY
    ] = None
    archive_poll: Seconds = 300.0
    acknowledge_events: bool = False
    checks: Annotated[bool | tuple[str, ...], PlainValidator(_checks)] = True
    max_clock_drift: Seconds = 300.0
    keep_clock: bool = False
    writable: Annotated[tuple[Annotated[WritableEntry, _BARE_POINT], ...], ONE_OR_MANY] = ()
    write_wait: float | None = Field(None, gt=0, le=600)
    radio_group: int | None = Field(None, ge=1, le=65535)
    poll_groups: Annotated[tuple[Annotated[int, Field(ge=1, le=4)], ...], ONE_OR_MANY] = ()
    integer_group: IntegerGroupTable | None = None
    float_group: FloatGroupTable | None = None
    dialect: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _dialect_apart(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key in Dialect.model_fields and key not in cls.model_fields:
                raise ValueError(f"{key} is a setting of the dialect; move it under [device.dialect]")
        return table


class SiteFile(Settings):
    site: Name
    timezone: Zone
    data_dir: SitePath = Field(Path("data"), validate_default=True)
    max_store_mb: float = Field(1024.0, gt=0, le=1_000_000)
    keep_days: int = Field(0, ge=0, le=36_500)
    line: tuple[LineSettings, ...] = Field((), max_length=64)
    device: tuple[DeviceTable, ...] = Field((), max_length=256)
    host: tuple[HostSettings, ...] = Field((), max_length=32)
    modbus: tuple[ModbusSettings, ...] = Field((), max_length=32)
    mqtt: MqttSettings | None = None
    sparkplug: SparkplugSettings | None = None
    web: WebSettings | None = None
