"""The box's own clock, which may boot in 1970 or years ahead, and be stepped later.

It is judged by the calendar, the store and the meters. NTP's flag is not asked: a box with none can be right.
"""

import time
import uuid

DAY = 86_400
EARLIEST = 1_672_531_200
"""2023-01-01. No clock that is right shows less."""
_LONG = 31 * DAY
_YEARS = 548 * DAY


class BoxClock:
    def __init__(self) -> None:
        self.run = uuid.uuid4().hex[:8]
        """Readings of the monotonic clock can be compared only within one run."""
        self.newest_record: float | None = None
        """The time of the store's newest sound record."""
        self._meters: dict[str, float] = {}

    def note_meter(self, name: str, shown: float) -> None:
        """A meter's clock shows this UTC time now."""
        self._meters[name] = shown - time.monotonic()

    def forget_meter(self, name: str) -> None:
        self._meters.pop(name, None)

    @property
    def believable(self) -> bool:
        """False while `time.time()` cannot be right."""
        return self.fault is None

    @property
    def fault(self) -> str | None:
        """Why `time.time()` cannot be right."""
        now, newest = time.time(), self.newest_record
        if now < EARLIEST:
            return "is long before this release"
        floor = max(EARLIEST, (newest or 0) - _LONG)
        meters = [ahead + time.monotonic() for ahead in self._meters.values()]
        if any(abs(shown - now) < DAY for shown in meters):
            return None
        if now < floor:
            return "is long before the store's newest record"
        if newest is not None and now - newest < _LONG:
            return None
        # A meter whose own clock has fallen back is no witness.
        apart = [abs(shown - now) for shown in meters if shown >= floor]
        return "is years from every meter's" if apart and min(apart) > _YEARS else None


def boot_time() -> float:
    """When the monotonic clock read 0, by the box's clock. It changes when the box's clock is stepped."""
    return time.time() - time.monotonic()
