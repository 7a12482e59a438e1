"""Metrics, and their encoding in a payload."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from gateway.outputs.mqtt.sparkplug.schema import DataType, Payload
from gateway.profiles.points import Format, Point, Type
from gateway.profiles.values import Value
from gateway.state.live import Quality

_QUALITY_CODES = {Quality.BAD: 0, Quality.UNCERTAIN: 0, Quality.STALE: 500}
"""Sparkplug allows only good, bad and stale. An uncertain value is bad, and keeps its number."""
_BY_FORMAT = {
    Format.TIME_1970: DataType.DATE_TIME,
    Format.TIME_1990: DataType.DATE_TIME,
    Format.MINUTES_SECONDS: DataType.INT32,
    **dict.fromkeys(
        (Format.DATE, Format.DATE_1980, Format.TIME_OF_DAY, Format.ENUM, Format.BITS), DataType.STRING
    ),
}
_BY_TYPE = {Type.BOOL: DataType.BOOLEAN, Type.U32: DataType.INT64, Type.FLOAT: DataType.FLOAT}


@dataclass(slots=True)
class Metric:
    name: str
    type: DataType
    value: Value
    time: float | None = None
    """None for the time of sending."""
    quality: Quality = Quality.GOOD
    unit: str | None = None
    description: str = ""
    historical: bool = False
    alias: int | None = None


def type_of(point: Point) -> DataType:
    if point.type.textual:
        return DataType.STRING
    return _BY_FORMAT.get(point.format) or _BY_TYPE.get(point.type, DataType.INT32)


def encode(metrics: Iterable[Metric], seq: int | None, *, declare: bool = True) -> bytes:
    """Unless it is to `declare` them, a metric that has an alias goes without its name and datatype."""
    now = time.time()
    payload = Payload(timestamp=_milliseconds(now), seq=seq)
    # A host takes the metrics of a message to be in the order of their times.
    for metric in sorted(metrics, key=lambda metric: now if metric.time is None else metric.time):
        _fill(payload.metrics.add(), metric, now, declare)
    return bytes(payload.SerializeToString())


def _fill(out: Any, metric: Metric, now: float, declare: bool) -> None:
    if metric.alias is not None:
        out.alias = metric.alias
    if declare or metric.alias is None:
        out.name, out.datatype = metric.name, metric.type
    out.timestamp = _milliseconds(now if metric.time is None else metric.time)
    quality = metric.quality
    if metric.value is None:
        out.is_null = True
    else:
        try:
            _set_value(out, metric.type, metric.value)
        except (TypeError, ValueError):  # A clock before 1970, or a record from an earlier profile.
            out.is_null, quality = True, Quality.BAD
    if metric.historical:
        out.is_historical = True
    if quality is not Quality.GOOD:
        _add_property(out, "Quality", type=DataType.INT32, int_value=_QUALITY_CODES[quality])
    if metric.unit:
        _add_property(out, "engUnit", type=DataType.STRING, string_value=metric.unit)
    if metric.description:
        _add_property(out, "documentation", type=DataType.STRING, string_value=metric.description)


def _set_value(out: Any, type_: DataType, value: Any) -> None:
    match type_:
        case DataType.FLOAT:
            out.float_value = value
        case DataType.DOUBLE:
            out.double_value = value
        case DataType.INT32:
            out.int_value = value & 0xFFFF_FFFF  # The field is unsigned, and holds the two's complement.
        case DataType.INT64:
            out.long_value = value & 0xFFFF_FFFF_FFFF_FFFF
        case DataType.BOOLEAN:
            out.boolean_value = value
        case DataType.DATE_TIME:
            out.long_value = _milliseconds(datetime.fromisoformat(value).timestamp())
        case DataType.STRING:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            out.string_value = ",".join(value) if isinstance(value, list) else text


def _add_property(out: Any, key: str, **value: object) -> None:
    out.properties.keys.append(key)
    out.properties.values.add(**value)


def _milliseconds(moment: float) -> int:
    return int(moment * 1000)
