"""What is known of a SCADA host: whether it is there, and what became of its requests."""

from dataclasses import dataclass, field

from gateway.config.hosts import Host

MEANINGS = {
    "requests": "For one of the line's addresses",
    "replies": "Sent to the host, exceptions included",
    "exceptions": "Replies that were an exception",
    "denied": "Answered with exception 1, for want of writes = true",
    "unanswered": "The meter gave no reply that could be trusted",
    "late": "Dropped, as reply_within had passed or the host had asked again",
    "broadcasts": "Passed on to the line",
    "ignored": "Frames for other addresses, and other slaves' replies",
    "noise_bytes": "Bytes that were part of no sound frame",
}
"""Of each counter, for people."""


@dataclass(slots=True)
class HostCounters:
    requests: int = 0
    replies: int = 0
    exceptions: int = 0
    denied: int = 0
    unanswered: int = 0
    late: int = 0
    broadcasts: int = 0
    ignored: int = 0
    noise_bytes: int = 0


@dataclass(eq=False, slots=True)
class HostState:
    host: Host
    up: bool = False
    """Its port is open, or it has a connection."""
    asked_at: float | None = None
    """When its last request came, on the event loop's clock."""
    counters: HostCounters = field(default_factory=HostCounters)
    events_waiting: dict[str, int] = field(default_factory=dict)
    """By device: the events in the queue that the gateway keeps for this host."""
