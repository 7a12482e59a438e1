"""The four ways to lay a 32-bit value over four bytes. A is the most significant."""

from enum import StrEnum


class WordOrder(StrEnum):
    ABCD = "ABCD"
    CDAB = "CDAB"
    BADC = "BADC"
    DCBA = "DCBA"

    def arrange(self, value: bytes) -> bytes:
        """Turn ABCD into this order. Each order is its own inverse, so this also turns it back."""
        match self:
            case WordOrder.ABCD:
                return value
            case WordOrder.CDAB:
                return value[2:] + value[:2]
            case WordOrder.BADC:
                return value[1::-1] + value[:1:-1]
            case WordOrder.DCBA:
                return value[::-1]
