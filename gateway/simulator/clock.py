"""A meter's own clock, which may be set wrong, beside the time that really passes."""

from collections.abc import Callable
from datetime import datetime, tzinfo

from gateway.profiles import times


class MeterClock:
    def __init__(self, source: Callable[[], float], zone: tzinfo) -> None:
        self.source = source
        self.zone = zone
        self.skipped = 0.0
        """Seconds that the well and the meter were run ahead of the source."""
        self.error = 0
        """Seconds by which the meter's clock is set ahead."""
        self.follows_saving: Callable[[], bool] = lambda: True
        """False on a meter that is set to show standard time all year."""
        self.now = 0
        """The well's time in whole UTC seconds. It stands still during a request."""
        self.tick()

    def tick(self) -> bool:
        """Whether another second has begun."""
        before, self.now = self.now, int(self.source() + self.skipped)
        return self.now != before

    @property
    def shown(self) -> int:
        """The UTC time that the meter takes it to be."""
        return self.now + self.error

    def local(self, shown: float, *, standard: bool = False) -> datetime:
        return times.to_local(shown, self.zone, standard=standard or not self.follows_saving())

    def seconds(self, shown: float, *, standard: bool = False, epoch: datetime = times.EPOCH_1970) -> int:
        """Local seconds since an epoch, as the meters count them."""
        return int((self.local(shown, standard=standard) - epoch).total_seconds())
