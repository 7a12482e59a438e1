"""Topics that the broker refuses, remembered across connections.

Some brokers hang up after a refusal (Mosquitto 2.0.11), or in place of one. Sending on such a topic at each
connect would keep every other topic from getting through, so it rests, and is tried at growing intervals.
"""

import asyncio
from dataclasses import dataclass

from gateway.runtime.problems import Problems
from gateway.state.brokers import BrokerState

_FIRST_REST = 1.0
_LONGEST_REST = 300.0
_HANG_UPS = 2
_TOPICS_NAMED = 3


@dataclass(slots=True)
class _Refusal:
    reason: str
    until: float
    rest: float


class Refusals:
    def __init__(self, status: BrokerState, problems: Problems) -> None:
        self._status = status
        self._problems = problems
        self._loop = asyncio.get_running_loop()
        self._topics: dict[str, _Refusal] = {}
        self._hang_ups: dict[str, int] = {}

    def bar(self, topic: str) -> str | None:
        """Why a message should not be sent now. Once a rest is over, one message is let through."""
        refusal = self._topics.get(topic)
        if refusal is None:
            return None
        if self._loop.time() < refusal.until:
            return refusal.reason
        refusal.rest = min(2 * refusal.rest, _LONGEST_REST)
        refusal.until = self._loop.time() + refusal.rest
        return None

    def taken(self, topic: str) -> None:
        self._status.published += 1
        self._hang_ups.pop(topic, None)
        if self._topics:
            self._topics.pop(topic, None)
            # A topic that nothing is sent on any more, such as a removed device's, is no longer a problem.
            long_ago = self._loop.time() - 2 * _LONGEST_REST
            self._topics = {name: each for name, each in self._topics.items() if each.until > long_ago}
            self._tell()

    def refused(self, topic: str, reason: str, *, rests: bool = True) -> None:
        self._status.refused += 1
        rest = _FIRST_REST if rests else 0.0
        refusal = self._topics.setdefault(topic, _Refusal(reason, self._loop.time() + rest, rest))
        refusal.reason = reason
        self._tell()

    def hung_up(self, unanswered: set[str]) -> None:
        """The broker ended a connection with these topics under way. Only a lone one can be blamed."""
        for topic in unanswered:
            self._hang_ups[topic] = self._hang_ups.get(topic, 0) + (len(unanswered) == 1)
            if self._hang_ups[topic] >= _HANG_UPS:
                self.refused(topic, "it hangs up on this topic")

    def suspects(self, topic: str) -> bool:
        """Whether its next message should go alone, so that a hang-up shows its cause."""
        return topic in self._hang_ups or topic in self._topics

    def _tell(self) -> None:
        if not self._topics:
            self._problems.clear(self._status.name, "refused")
            return
        named = [f"{topic} ({each.reason})" for topic, each in self._topics.items()]
        more = f" and {len(named) - _TOPICS_NAMED} more" if len(named) > _TOPICS_NAMED else ""
        text = f"the broker refuses {', '.join(named[:_TOPICS_NAMED])}{more}"
        cure = "check the broker's access list and limits; records are kept, and tried again"
        self._problems.report(self._status.name, "refused", text, cure)
