"""A device's profile, looked up by the wire addresses in a host's requests. No I/O."""

from collections.abc import Iterable, Iterator

from gateway.config.site import Device
from gateway.profiles.points import Point
from gateway.profiles.records import Codec
from gateway.wire import functions
from gateway.wire.requests import WRITE_BIT, WRITE_BITS

_LONGEST_DATA = 255


class Registers:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._addressing = addressing = device.addressing
        self._bits: dict[int, Point] = {}
        self._words: dict[int, Point] = {}
        for point in device.profile.points.values():
            if point.bank.numbered and addressing.reaches(point.bank, point.register):
                table = self._bits if point.bank.bits else self._words
                table.update(dict.fromkeys(self._addresses(point), point))
        queue = device.event_queue
        self.queue = queue.base + addressing.offset if queue else None
        """The address of its event queue."""

    def width(self, address: int) -> int | None:
        """The bytes that one wire address holds."""
        point = self._words.get(address)
        return point.bank.width // self._addressing.step(point.bank) if point else None

    def reply_sizes(self, asked: range) -> set[int]:
        """The data bytes that could answer a read of these registers. Empty where the profile is silent."""
        if width := self.width(asked.start):
            return {width * len(asked)}
        for archive, log in self._device.dialect.logs.items():
            sizes = Codec(self._device.profile, archive, log).sizes
            place = asked.start - log.base - self._addressing.offset
            step = 2 if log.rp16_pairs and self._addressing.pairs else 1
            if log.kind == "sequence" and 0 <= place < log.depth * step:
                return {size * count for size in sizes for count in (1, -(-len(asked) // step))}
            if log.kind == "ring" and place == 0:
                return set(sizes)
            if log.kind == "queue" and place == 0:
                return set(range(0, _LONGEST_DATA, max(sizes)))
        return set()

    def touched(self, pdu: bytes) -> list[Point]:
        """The points that a write sets, in whole or in part."""
        table = self._bits if pdu[0] in (WRITE_BIT, WRITE_BITS) else self._words
        found = (table.get(address) for address in functions.span(pdu) or ())
        return list(dict.fromkeys(filter(None, found)))

    def changes(self, pdu: bytes) -> dict[Point, bytes]:
        """The points that a write sets in whole, with their new values, big-endian."""
        span, data = functions.span(pdu), functions.written(pdu)
        if not span:
            return {}
        if pdu[0] in (WRITE_BIT, WRITE_BITS):
            bits = int.from_bytes(data, "little")
            points = ((at, self._bits.get(address)) for at, address in enumerate(span))
            return {point: bytes([bits >> at & 1]) for at, point in points if point}
        places = self.places(span, len(data))
        return {point: self._addressing.from_wire(point, data[place]) for point, place in places}

    def cover(self, points: Iterable[Point], pdu: bytes) -> bool:
        """Whether a write sets these points and nothing else."""
        span = functions.span(pdu)
        return bool(span) and sum(len(self._addresses(point)) for point in points) == len(span or ())

    def places(self, span: range, size: int) -> Iterator[tuple[Point, slice]]:
        """Each point that lies whole in these registers' data, and where."""
        width = self.width(span.start) or self.width(span.stop - 1)
        if not width or width * len(span) != size:
            return
        for point in dict.fromkeys(filter(None, map(self._words.get, span))):
            addresses = self._addresses(point)
            if addresses.start in span and addresses[-1] in span and width * len(addresses) == point.size:
                start = width * (addresses.start - span.start)
                yield point, slice(start, start + point.size)

    def _addresses(self, point: Point) -> range:
        first = self._addressing.address(point.bank, point.register) % 65536
        return range(first, first + point.span * self._addressing.step(point.bank))
