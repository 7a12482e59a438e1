"""For `wellgate check`: what an output will cost in a month, and the limits that it is likely to meet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

from gateway.config.brokers import BrokerSettings, MqttSettings, SparkplugSettings
from gateway.config.published import is_derived
from gateway.config.site import Site
from gateway.outputs.mqtt import estimate
from gateway.outputs.mqtt.costs import AIM, MB, MONTH
from gateway.outputs.mqtt.packets import Kind
from gateway.outputs.mqtt.selection import is_selected
from gateway.runtime.deadlines import Cause

_LONGEST_META = 64_000
_LONGEST_BIRTH = 128 * 1024


@dataclass(frozen=True, slots=True)
class _Cloud:
    """The limits that a service's documentation gives."""

    name: str
    host_endings: tuple[str, ...]
    keepalive: int
    topic_levels: int
    rate: int = 100
    topic_bytes: int = 256
    client_id_bytes: int = 128


_AWS = _Cloud("AWS IoT Core", (".amazonaws.com", ".amazonaws.com.cn"), 1200, 8)
_CLOUDS = (_AWS, _Cloud("Azure Event Grid", (".eventgrid.azure.net",), 1160, 8))
_BASIC_INGEST = "$aws/rules/"


@dataclass(frozen=True, slots=True)
class Month:
    """In MB, for flowing wells and one reconnect a day."""

    total: float
    essential: float
    """Records, status and reconnects."""
    backfill: float
    """Once, for meters with full logs. It is not in the total."""
    live_interval: float

    @classmethod
    def of(cls, site: Site, settings: BrokerSettings) -> Self:
        budget, allowed = estimate.budget(site, settings), AIM * settings.mb_per_month * MB / MONTH
        stretch = budget.stretch_for(allowed - budget.essential) if allowed else 0
        return cls(
            (budget.essential + budget.elastic(stretch)) * MONTH / MB,
            budget.essential * MONTH / MB,
            sum(estimate.sizes(site, settings, device).backfill for device in site.devices) / MB,
            budget.period(Kind.LIVE, stretch),
        )


def case_twins(names: Iterable[str]) -> Cause | None:
    """Sparkplug advises against ids that differ only in case."""
    seen: dict[str, str] = {}
    for name in names:
        if (first := seen.setdefault(name.lower(), name)) != name:
            text = f"the devices {first!r} and {name!r} differ only in case, and a host may take them for one"
            return Cause(text, "rename one")
    return None


def warnings(site: Site, settings: BrokerSettings) -> Iterator[str]:
    if (
        settings.mb_per_month
        and (essential := Month.of(site, settings).essential) > AIM * settings.mb_per_month
    ):
        yield (
            f"records and status alone take {essential:.3g} MB a month, against mb_per_month = "
            f"{settings.mb_per_month:g}; they are sent all the same, so raise it, or collect fewer archives"
        )
    yield from _write_warnings(site, settings) if settings.writes else ()
    if isinstance(settings, SparkplugSettings) and (twins := case_twins(each.name for each in site.devices)):
        yield "; ".join(twins)
    if _ingests(settings) and isinstance(settings, MqttSettings) and settings.retain:
        yield f"nothing can be retained under {_BASIC_INGEST}; set retain = false"
    if isinstance(settings.points, tuple):
        served = {p.name for d in site.devices for p in d.points if is_selected(settings.points, d, p)}
        for name in (name for name in settings.points if name not in served and not is_derived(name)):
            yield f"no device publishes {name}; add it to a device's points, or take it out of this list"
    yield from _size_warnings(site, settings)
    for cloud in _CLOUDS:
        if any(url.endpoint.host.endswith(cloud.host_endings) for url in settings.url):
            yield from _cloud_warnings(site, settings, cloud)


def _ingests(settings: BrokerSettings) -> bool:
    return isinstance(settings, MqttSettings) and settings.prefix.startswith(_BASIC_INGEST)


def _write_warnings(site: Site, settings: BrokerSettings) -> Iterator[str]:
    if not any(device.writable for device in site.devices):
        yield "writes = true, but no device has writable points; list them"
    if not all(url.tls for url in settings.url):
        yield 'writes = true with no TLS lets anyone on the way send an order; begin the url with "mqtts://"'
    if _ingests(settings):
        yield f"nothing can subscribe under {_BASIC_INGEST}, so no order can come; use another prefix"


def _size_warnings(site: Site, settings: BrokerSettings) -> Iterator[str]:
    what, limit = ("meta", _LONGEST_META) if isinstance(settings, MqttSettings) else ("birth", _LONGEST_BIRTH)
    for device in site.devices:
        if (size := estimate.sizes(site, settings, device).description) > limit:
            yield (
                f"the {what} of {device.subject} takes about {size / 1000:.0f} KB, and some brokers take no "
                f'more than {limit // 1000} KB; set points = "live", or list the points that you need'
            )


def _cloud_warnings(site: Site, settings: BrokerSettings, cloud: _Cloud) -> Iterator[str]:
    name = max((device.name for device in site.devices), key=lambda name: len(name.encode()))
    if isinstance(settings, MqttSettings):
        topic, client_id = (
            f"{settings.prefix}/{site.name}/{name}/configuration",
            f"{settings.prefix}-{site.name}",
        )
    else:
        assert isinstance(settings, SparkplugSettings)
        node = settings.node or site.name
        topic, client_id = f"spBv1.0/{settings.group}/DBIRTH/{node}/{name}", f"spb-{settings.group}-{node}"
    levels = topic.count("/") + 1 - 3 * topic.startswith(_BASIC_INGEST)
    live = sum(1 / max(device.poll, settings.interval, 0.1) for device in site.devices if settings.points)
    for over, limit, cure in (
        (settings.keepalive > cloud.keepalive, f"a keepalive of {cloud.keepalive} s", "lower keepalive"),
        (levels > cloud.topic_levels, f"{cloud.topic_levels} levels in a topic", "shorten prefix"),
        (
            len(topic.encode()) > cloud.topic_bytes,
            f"{cloud.topic_bytes} bytes in a topic",
            "shorten the names",
        ),
        (
            len((settings.client_id or client_id).encode()) > cloud.client_id_bytes,
            f"{cloud.client_id_bytes} bytes in a client id",
            "set client_id",
        ),
        (
            settings.backlog_rate + live > cloud.rate,
            f"{cloud.rate} messages a second",
            "lower backlog_rate, or set interval",
        ),
    ):
        if over:
            yield f"{cloud.name} allows at most {limit}; {cure}"
    if not all(url.tls for url in settings.url):
        yield f'{cloud.name} takes only TLS; begin the url with "mqtts://"'
    on_443 = any(url.endpoint.port == 443 and not url.path for url in settings.url)
    if cloud is _AWS and on_443 and not settings.alpn:
        yield f'{cloud.name} takes MQTT on port 443 only with alpn; set alpn = "x-amzn-mqtt-ca"'
