"""From new values to the requests that write them, in a meter's own width, word order and function."""

from collections.abc import Iterator, Mapping

from gateway.profiles.addressing import Addressing
from gateway.profiles.dialect import Dialect
from gateway.profiles.points import Point
from gateway.profiles.profile import Profile
from gateway.wire import requests
from gateway.wire.framing import Framing
from gateway.wire.requests import WRITE_BIT, WRITE_REGISTER, WRITE_REGISTERS, Request

Changes = Mapping[Point, bytes]
"""New raw values, big-endian."""

_LONGEST_WRITE = 246
"""The data bytes that fit in a frame beside function 16's header."""


def setter(point: Point, profile: Profile, dialect: Dialect) -> Point:
    """The point to write in order to change this one: itself, unless the meter takes it elsewhere."""
    return profile.points[dict(dialect.set_through).get(point.name, point.name)]


def find_writable(reference: str | int, profile: Profile, addressing: Addressing) -> Point:
    """A name stands for a quantity, wherever it is set; a number for that register. Raises ValueError."""
    point = profile.find(reference)
    if not str(reference).strip()[:1].isdigit():
        point = setter(point, profile, addressing.dialect)
    check_writable(point, profile, addressing)
    return point


def check_writable(point: Point, profile: Profile, addressing: Addressing) -> None:
    """Raises ValueError unless the manual and the dialect give a way to write the point."""
    dialect = addressing.dialect
    if not point.writable or not dialect.write_functions:
        other = setter(point, profile, dialect)
        cure = "choose another point" if other is point else f"{other.name} ({other.register}) sets it"
        raise ValueError(f"the manual has {point.name} ({point.register}) read-only; {cure}")
    if not addressing.reaches(point.bank, point.register):
        raise ValueError(f"{point.name} has no address with this device's dialect; check its bases")
    if point.bank.bits:
        able = [WRITE_BIT]
    else:
        able = [WRITE_REGISTERS] if _quantity(addressing, point) > 1 else [WRITE_REGISTERS, WRITE_REGISTER]
    if not set(able) & set(dialect.write_functions):
        raise ValueError(
            f"{point.name} needs function {able[0]}, which is not in the dialect's write_functions"
        )


def write_request(dialect: Dialect, address: int, quantity: int, data: bytes) -> Request:
    """Function 16 wherever the meter has it: unlike 6, its confirmation cannot be an echo of the request."""
    if quantity == 1 and WRITE_REGISTERS not in dialect.write_functions:
        return requests.write_register(address % 65536, data)
    return requests.write_registers(address % 65536, quantity, data)


def most_written(dialect: Dialect, framing: Framing) -> tuple[int, int]:
    """The largest quantity, and the most data bytes, of one write."""
    quantity = dialect.max_quantity if WRITE_REGISTERS in dialect.write_functions else 1
    return quantity, min(dialect.max_bytes(framing), _LONGEST_WRITE)


def plan_writes(
    changes: Changes, addressing: Addressing, framing: Framing
) -> Iterator[tuple[Request, Changes]]:
    """Each request with what it sets, in register order. No request touches any other register."""
    for run in _runs(changes, addressing, *most_written(addressing.dialect, framing)):
        address = addressing.address(run[0].bank, run[0].register)
        if run[0].bank.bits:
            request = requests.write_bit(address % 65536, any(changes[run[0]]))
        else:
            data = b"".join(addressing.to_wire(point, changes[point]) for point in run)
            quantity = sum(_quantity(addressing, point) for point in run)
            request = write_request(addressing.dialect, address, quantity, data)
        yield request, {point: changes[point] for point in run}


def _runs(changes: Changes, addressing: Addressing, most_quantity: int, most_bytes: int) -> list[list[Point]]:
    runs: list[list[Point]] = []
    for point in sorted(changes, key=lambda point: point.register):
        longer = [*runs[-1], point] if runs else []
        if (
            longer
            and point.bank is longer[0].bank
            and not point.bank.bits
            and point.register == longer[-2].registers.stop
            and sum(_quantity(addressing, each) for each in longer) <= most_quantity
            and sum(each.size for each in longer) <= most_bytes
        ):
            runs[-1] = longer
        else:
            runs.append([point])
    return runs


def _quantity(addressing: Addressing, point: Point) -> int:
    return point.span * addressing.step(point.bank)
