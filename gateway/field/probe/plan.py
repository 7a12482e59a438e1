"""Which line settings and addresses to try, in which order, and how long that can take. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.config.line import LineSettings
from gateway.wire import requests
from gateway.wire.framing import Framing
from gateway.wire.requests import Request

# The weights are guesses at how common each setting is. They decide only the order.
BAUDS = {9600: 50, 1200: 12, 4800: 10, 2400: 10, 19200: 10, 38400: 4, 57600: 1, 115200: 1}
_CHARACTERS = {
    (Framing.RTU, "8N1"): 50,
    (Framing.ASCII, "7E1"): 14,
    (Framing.ASCII, "8N1"): 13,
    (Framing.RTU, "8E1"): 6,
    (Framing.ASCII, "7O1"): 4,
    (Framing.RTU, "8O1"): 2,
    (Framing.RTU, "8N2"): 1,
    (Framing.ASCII, "7N2"): 1,
    (Framing.TCP, "8N1"): 25,
}
_MODBUS_TCP_PORT = 502
_RARE = 0.05
_LINGER = 4
"""After the last address, a slow meter gets this many more waits."""

HELLO = requests.read(requests.READ_REGISTERS, 3008, 1, [2])
"""A 16-bit register in every Enron-style table, at any offset. An exception shows a meter just as well."""
INPUT_HELLO = requests.read(requests.READ_INPUTS, 103, 1, [2])
"""For a meter that has only input registers, and ignores other functions."""


@dataclass(frozen=True, slots=True)
class Sweep:
    """One short request to each address, at one setting of the line."""

    line: LineSettings
    addresses: Sequence[int]
    wait: float
    hello: Request = HELLO
    lingers: bool = True

    @property
    def step(self) -> float:
        """Seconds at a silent address."""
        timing = self.line.timing
        return (
            timing.gap
            + timing.frame(len(self.hello.pdu))
            + timing.frame(self.hello.longest_reply)
            + self.wait
        )

    @property
    def linger(self) -> float:
        return _LINGER * self.wait * self.lingers

    @property
    def seconds(self) -> float:
        return self.step * len(self.addresses) + self.linger


def describe(line: LineSettings) -> str:
    framing = "Modbus TCP" if line.framing is Framing.TCP else line.framing.upper()
    return framing if line.server else f"{line.baud} {line.format} {framing}"


def plan_sweeps(given: LineSettings, addresses: Sequence[int], wait: float) -> list[Sweep]:
    """The most hope for each second comes first. What `given` sets explicitly is not searched.

    Half of all meters are taken to have the first address, so that alone is worth an early sweep.
    """
    ranked = []
    for number, (line, weight) in enumerate(_settings(given)):
        ranked.append((weight / len(addresses), Sweep(line, addresses, wait)))
        if len(addresses) > 1:
            ranked.append((weight, Sweep(line, addresses[:1], wait, lingers=False)))
        if number == 0 and line.framing is not Framing.ASCII:
            ranked.append((_RARE * weight / len(addresses), Sweep(line, addresses, wait, INPUT_HELLO)))
    return [sweep for _, sweep in sorted(ranked, key=lambda entry: -entry[0])]


def _settings(given: LineSettings) -> list[tuple[LineSettings, float]]:
    fixed = given.model_fields_set
    bauds = {given.baud: 1} if "baud" in fixed or given.server else BAUDS
    one_format = "format" in fixed or given.server or given.is_pty
    characters: dict[tuple[Framing, str], float] = {}
    for (framing, usual), weight in _CHARACTERS.items():
        character = given.format if one_format else usual
        possible = given.server if framing is Framing.TCP else framing is Framing.ASCII or character[0] == "8"
        if possible and ("framing" not in fixed or framing is given.framing):
            characters[framing, character] = characters.get((framing, character), 0) + weight
    if given.server and given.server.port == _MODBUS_TCP_PORT and (Framing.TCP, given.format) in characters:
        characters = {(Framing.TCP, given.format): 2 * sum(characters.values())} | {
            key: weight for key, weight in characters.items() if key[0] is not Framing.TCP
        }
    return [
        (given.model_copy(update={"baud": baud, "format": character, "framing": framing}), often * weight)
        for baud, often in bauds.items()
        for (framing, character), weight in characters.items()
    ]
