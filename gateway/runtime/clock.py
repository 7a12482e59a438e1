"""The box's own clock, which may have booted in 1970."""

import time

_EARLIEST = 1_672_531_200  # 2023-01-01


class BoxClock:
    @property
    def believable(self) -> bool:
        """False while `time.time()` cannot be right."""
        return time.time() >= _EARLIEST
