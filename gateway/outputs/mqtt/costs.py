"""What an output costs on the link, and how far its messages must be spaced to fit an allowance.

One number, the stretch, spaces everything that can wait. `wellgate check` and the running gateway share this.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from gateway.config.brokers import BrokerSettings, MqttSettings
from gateway.outputs.mqtt.packets import Kind

MB = 1_000_000
"""As carriers count."""
DAY = 86400
MONTH = 30.4375 * DAY
AIM = 0.9
"""The share of an allowance that is planned for. The rest is for what cannot be foreseen."""

STRETCH = {Kind.LIVE: 1, Kind.KEEPALIVE: 2, Kind.SLOW: 16, Kind.FILLING: 96, Kind.REFRESH: 192}
"""The ranking under a data plan: each kind waits this many times the stretch. Other kinds never wait."""
LONGEST_STRETCH = DAY
_LONGEST_KEEPALIVE = 1140
"""AWS IoT Core allows 1200 s, and Azure Event Grid 1160."""

_TCP_IP, _TLS_RECORD, _WEBSOCKET_FRAME, _SEGMENT = 52, 22, 6, 1400
_TCP_CONNECTION, _TLS_HANDSHAKE = 900, 5000


@dataclass(frozen=True, slots=True)
class Wire:
    """The bytes that TCP, TLS and a WebSocket add."""

    wrapping: int
    connection: int

    @classmethod
    def of(cls, settings: BrokerSettings) -> "Wire":
        url = settings.url[0]
        wrapping = _TLS_RECORD * url.tls + _WEBSOCKET_FRAME * bool(url.path)
        return cls(wrapping, _TCP_CONNECTION + _TLS_HANDSHAKE * url.tls)

    def cost(self, size: float, *, answered: bool = True) -> float:
        """Of one MQTT packet, with its answer and TCP's acknowledgements."""
        one_way = size + self.wrapping + _TCP_IP * (2 + 1.5 * (size // _SEGMENT))
        return one_way + (self.wrapping + _TCP_IP) * answered

    @property
    def ping(self) -> float:
        return self.cost(4)


@dataclass(frozen=True, slots=True)
class Stream:
    """Messages of one kind that cost so many bytes, and come every so many seconds at most."""

    kind: Kind
    cost: float
    every: float


class Budget:
    """A site's streams under an output's settings. Rates are in bytes a second."""

    def __init__(self, settings: BrokerSettings, streams: Iterable[Stream]) -> None:
        self.wire = Wire.of(settings)
        self._acknowledged = isinstance(settings, MqttSettings)
        refresh = settings.refresh if isinstance(settings, MqttSettings) else 0
        self._least: Mapping[Kind, float] = {
            Kind.LIVE: settings.interval,
            Kind.SLOW: settings.interval,
            Kind.REFRESH: max(refresh, settings.interval),
            Kind.KEEPALIVE: settings.keepalive,
        }
        self._costs: dict[tuple[Kind, float], float] = {}
        for stream in streams:
            key = stream.kind, stream.every
            self._costs[key] = self._costs.get(key, 0) + stream.cost

    def period(self, kind: Kind, stretch: float) -> float:
        """The least seconds between a device's messages of this kind."""
        stretched = STRETCH.get(kind, 0) * stretch
        longest = _LONGEST_KEEPALIVE if kind is Kind.KEEPALIVE else stretched
        return max(self._least.get(kind, 0), min(stretched, longest))

    def rates(self, stretch: float) -> dict[Kind, float]:
        rates, busiest = dict.fromkeys(Kind, 0.0), 0.0
        for (kind, every), cost in self._costs.items():
            often = 1 / max(every, self.period(kind, stretch))
            rates[kind] += cost * often
            busiest = max(busiest, often)
        pings = 1 / self.period(Kind.KEEPALIVE, stretch) - busiest * self._acknowledged
        rates[Kind.KEEPALIVE] = self.wire.ping * max(0, pings)
        return rates

    @cached_property
    def essential(self) -> float:
        return self.rates(0)[Kind.ESSENTIAL]

    def elastic(self, stretch: float) -> float:
        """The rate of all that can wait."""
        return sum(rate for kind, rate in self.rates(stretch).items() if kind in STRETCH)

    def stretch_for(self, elastic: float) -> float:
        """The least that keeps to this rate."""
        if self.elastic(0) <= elastic:
            return 0
        low, high = 0.0, float(LONGEST_STRETCH)
        while high - low > 0.01 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if self.elastic(middle) <= elastic else (middle, high)
        return high
