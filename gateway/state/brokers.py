"""How each MQTT output's connection is doing. The outputs write; the status page reads."""

import time
from dataclasses import dataclass, field


@dataclass(slots=True)
class BrokerState:
    name: str
    """The site file's table, "mqtt" or "sparkplug". It is also the subject of the output's problems."""
    url: str
    """The broker in use, or the one last tried. It never holds a password."""
    connected: bool = False
    since: float = field(default_factory=time.time)
    """When `connected` last changed."""
    reason: str = "not yet connected"
    """Why it is not connected; empty while it is."""
    protocol: str = ""
    """Of the latest connection: "5" or "3.1.1"."""
    connects: int = 0
    published: int = 0
    """Messages that the broker acknowledged, and those sent at QoS 0."""
    refused: int = 0
    """Messages that the broker answered with a refusal."""
    allowance: float = 0
    """Bytes a month, from `mb_per_month`; 0 is none."""
    used: float = 0
    """Bytes on the link in this calendar month of UTC, both ways, with TCP and TLS."""
    forecast: float = 0
    """What `used` will be at the month's end."""
    live_interval: float = 0
    """Seconds between a device's live messages: `interval`, or more to fit the allowance."""
