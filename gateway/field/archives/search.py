"""What the collectors of rings and of sequence logs have in common."""

from collections.abc import Awaitable, Callable


class LogChanged(Exception):
    """The log changed under a collector, which must take its bearings again."""


async def find_oldest(depth: int, read: Callable[[int], Awaitable[bytes | None]]) -> tuple[int, bytes] | None:
    """The greatest age, counted from the newest record, at which there is one; and that record.

    Most logs are full, so the far end is tried first.
    """
    found, low, high, age = None, 0, depth - 1, depth - 1
    while low <= high:
        if raw := await read(age):
            found, low = (age, raw), age + 1
        else:
            high = age - 1
        age = (low + high) // 2
    return found
