"""A block: the one request that reads a run of points, and how its reply is cut up."""

from collections.abc import Sequence

from gateway.profiles.addressing import Addressing
from gateway.profiles.points import Bank, Point
from gateway.wire import requests


def extent(addressing: Addressing, bank: Bank, registers: int) -> tuple[int, int]:
    """The quantity to ask for, and the data bytes that come back, for this many register numbers."""
    if bank.bits:
        return registers, (registers + 7) // 8
    return registers * addressing.step(bank), registers * bank.width


class Block:
    """The points are of one bank and in register order. Registers between them are read and dropped."""

    __slots__ = ("addressing", "bank", "points", "registers", "request", "size")

    def __init__(self, addressing: Addressing, points: Sequence[Point]) -> None:
        self.addressing = addressing
        self.points = tuple(points)
        self.bank = bank = points[0].bank
        self.registers = range(points[0].register, points[-1].registers.stop)
        if bank is Bank.STATUS:
            self.size, self.request = 1, requests.read_status()
            return
        quantity, self.size = extent(addressing, bank, len(self.registers))
        function = requests.READ_BITS if bank.bits else addressing.dialect.read_function
        address = addressing.address(bank, self.registers.start) % 65536
        self.request = requests.read(function, address, quantity, [self.size])

    def halves(self) -> tuple["Block", "Block"]:
        middle = len(self.points) // 2
        return Block(self.addressing, self.points[:middle]), Block(self.addressing, self.points[middle:])

    def cut(self, data: bytes) -> dict[Point, bytes]:
        """Each point's raw value, big-endian."""
        first = self.registers.start
        if self.bank.bits:
            bits = int.from_bytes(data, "little")
            return {point: b"\1" if bits >> point.register - first & 1 else b"\0" for point in self.points}
        width, from_wire = self.size // len(self.registers), self.addressing.from_wire
        return {
            point: from_wire(point, data[(start := width * (point.register - first)) : start + point.size])
            for point in self.points
        }
