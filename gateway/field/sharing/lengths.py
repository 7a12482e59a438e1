"""Which replies could answer a host's request. The late-reply rule needs to know, and the host does not say.

Where neither the profile nor an earlier reply tells the length, nearly any is taken to be possible. That
is safe, but such a request leaves more in doubt when it goes unanswered. No I/O.
"""

import itertools
from collections.abc import Callable, Iterator

from gateway.wire import functions, requests
from gateway.wire.requests import READ_STATUS, WRITE_BIT, WRITE_REGISTER, Request

_LONGEST_DATA = 255
_RECORDS = frozenset([0, *range(8, _LONGEST_DATA + 1)])
"""An empty queue, or records: each has a date and a time at the least."""
_MOST_LEARNT = 256
_MOST_ADDED = 8
_MOST_RESIZED = 4
_ENRON_QUEUES = range(31, 34)
"""Where meters have their events, with any offset. Reading there is not harmless."""


class ReplyLengths:
    """For one address. `known` gives the sizes that a profile has for a read of registers."""

    def __init__(self, known: Callable[[range], set[int]] = lambda asked: set()) -> None:
        self._known = known
        self._learnt: dict[bytes, int] = {}
        """By request: the data bytes of a reply that held plain registers. The latest is last."""
        self._misjudged: set[int] = set()
        """Registers at which the meter's last reply was not of the length that the profile gives."""

    def request(self, pdu: bytes, *, exclusive: bool = False) -> Request:
        span = functions.span(pdu)
        if pdu[0] == READ_STATUS:
            return requests.read_status()
        if span is None:
            return requests.any_other(pdu)
        if pdu[0] in functions.WRITES:
            confirmation = pdu if pdu[0] in (WRITE_BIT, WRITE_REGISTER) else pdu[:5]
            return Request(pdu, confirmation=confirmation, exclusive=True)
        if pdu[0] in functions.BIT_READS:
            return Request(pdu, frozenset([min(_LONGEST_DATA, (len(span) + 7) // 8)]))
        sizes = self._known(span) | ({self._learnt[pdu]} if pdu in self._learnt else set())
        sizes = {size for size in sizes if size <= _LONGEST_DATA}
        if not sizes or (span.start in self._misjudged and pdu not in self._learnt):
            sizes = {*_RECORDS, *(width * len(span) for width in (1, 2, 3, 4) if len(span) < 8)}
        return Request(pdu, frozenset(sizes), exclusive=exclusive)

    def misjudged(self, pdu: bytes) -> None:
        """A reply of another length came."""
        self._learnt.pop(pdu, None)
        if (span := functions.span(pdu)) is not None and self._known(span):
            self._misjudged.add(span.start)

    def answered(self, pdu: bytes, reply: bytes) -> None:
        span, size = functions.span(pdu), len(reply) - 2
        if reply[0] not in functions.REGISTER_READS or span is None:
            return
        if size in self._known(span):
            self._misjudged.discard(span.start)
        if span and span.start not in _ENRON_QUEUES:
            self._learnt.pop(pdu, None)
            if size in (2 * len(span), 4 * len(span)):
                self._learnt[pdu] = size
            if len(self._learnt) > _MOST_LEARNT:
                del self._learnt[next(iter(self._learnt))]

    def harmless_reads(self) -> Iterator[Request]:
        """Reads of many lengths: the starts of the latest that the meter answered, then those made longer."""
        latest = list(itertools.islice(reversed(self._learnt), _MOST_RESIZED))
        for pdu in latest:
            yield from self._resized(pdu, range(1, _quantity(pdu) + 1))
        for pdu in latest:
            yield from self._resized(pdu, range(_quantity(pdu) + 1, _quantity(pdu) + _MOST_ADDED))

    def _resized(self, pdu: bytes, quantities: range) -> Iterator[Request]:
        """Even quantities come first, since a meter may refuse half of a pair."""
        width = self._learnt[pdu] // _quantity(pdu)
        for quantity in sorted(quantities, key=lambda quantity: quantity % 2):
            if width * quantity <= _LONGEST_DATA:
                yield requests.read(pdu[0], int.from_bytes(pdu[1:3]), quantity, [width * quantity])


def _quantity(pdu: bytes) -> int:
    return int.from_bytes(pdu[3:5])
