"""Each SCADA host, as the page, its JSON and the metrics show it."""

import asyncio
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from gateway.config.hosts import Host
from gateway.state.hosts import HostCounters, HostState
from gateway.state.site import SiteState


@dataclass(frozen=True, slots=True)
class HostView:
    host: Host
    up: bool
    silent_for: float | None
    """Seconds since its last request."""
    counters: HostCounters
    events_waiting: dict[str, int]
    troubled: bool

    @classmethod
    def of(cls, site: SiteState, state: HostState) -> Self:
        silent_for = None if state.asked_at is None else asyncio.get_running_loop().time() - state.asked_at
        counters, troubled = replace(state.counters), bool(site.problems.of(state.host.subject))
        return cls(state.host, state.up, silent_for, counters, dict(state.events_waiting), troubled)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.host.name,
            "line": self.host.line.name,
            "connection": self.host.connection,
            "up": self.up,
            "silent_for": self.silent_for and round(self.silent_for, 3),
            "counters": asdict(self.counters),
            "events_waiting": self.events_waiting,
        }
