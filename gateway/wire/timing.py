"""How long frames occupy a serial line."""

from dataclasses import dataclass

from gateway.wire.framing import Framing

_SHORTEST_GAP = 0.00175  # Modbus over serial line 2.5.1.1: fixed above 19200 baud


@dataclass(frozen=True, slots=True)
class Timing:
    """Times on one line, from its baud rate, format and framing."""

    framing: Framing
    character: float
    """Seconds for one character, with its start, parity and stop bits."""

    @classmethod
    def of(cls, framing: Framing, baud: int, character_format: str) -> "Timing":
        """For a format such as "8N1"."""
        data, parity, stop = tuple(character_format)
        return cls(framing, (1 + int(data) + (parity != "N") + int(stop)) / baud)

    @property
    def gap(self) -> float:
        """The silence that separates two frames."""
        return max(3.5 * self.character, _SHORTEST_GAP)

    def frame(self, pdu_size: int) -> float:
        return self.framing.frame_size(pdu_size) * self.character
