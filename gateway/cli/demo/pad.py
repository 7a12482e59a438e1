"""The demo's well pad: its meters, its ports, and its site file."""

import contextlib
import errno
import json
import socket
import time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from gateway.simulator import SimulatedLine, SimulatedMeter

HOST = "127.0.0.1"
HISTORY_WEEKS = 3
_ZONE = "America/Chicago"
_PROFILES = (
    "totalflow-6400",
    "totalflow-monthly",
    "totalflow-pge",
    "totalflow-enron",
    "hawk-enron",
    "hawk-standard",
)
_ACKNOWLEDGE = "acknowledge_events = true  # only where no other collector needs this meter's events\n"
_GROUPS = """
[device.integer_group]
base = 4001
points = [
    { point = "static_pressure", scale = 10 },
    { point = "differential_pressure", scale = 100 },
    { point = "temperature", scale = 10 },
]

[device.float_group]
base = 9001
points = ["flow_rate", "volume_today", "volume_yesterday"]
"""


class Ports(NamedTuple):
    modbus: int
    mqtt: int
    web: int
    host: int


def simulated_line() -> SimulatedLine:
    """It is not paced: at 9600 baud the history would take minutes to arrive."""
    hours, zone = HISTORY_WEEKS * 7 * 24, ZoneInfo(_ZONE)
    others = [
        SimulatedMeter(profile, address, zone=zone, history=hours)
        for address, profile in enumerate(_PROFILES[1:], 2)
    ]
    return SimulatedLine([_meter_with_a_finding(hours, zone), *others])


def _meter_with_a_finding(hours: int, zone: ZoneInfo) -> SimulatedMeter:
    """Its clock was two hours slow until somebody set it yesterday, so no record covers those hours."""
    slow, ago = 2 * 3600, 24 * 3600
    meter = SimulatedMeter(
        _PROFILES[0], 1, zone=zone, history=hours - 24, clock=lambda: time.time() - slow - ago
    )
    meter.shift_clock(slow)
    ago = 0
    return meter


def choose_ports(wanted: Ports) -> tuple[Ports, list[str]]:
    """The ports to use, and a sentence for each that had to move."""
    chosen, moves = [], []
    with contextlib.ExitStack() as held:  # Until all are chosen, so that no two are the same.

        def hold(port: int) -> int:
            return int(held.enter_context(socket.create_server((HOST, port))).getsockname()[1])

        uses = ("Modbus TCP", "the MQTT broker", "the status page", "the SCADA host's listener")
        for use, port in zip(uses, wanted, strict=True):
            try:
                chosen.append(hold(port))
            except OSError as error:
                chosen.append(hold(0))
                why = "taken" if error.errno == errno.EADDRINUSE else "not allowed"
                moves.append(f"Port {port} is {why}, so {use} is on {chosen[-1]}.")
    return Ports(*chosen), moves


def _device_text(meter: SimulatedMeter) -> str:
    events = meter.profile.dialect.events
    return f"""
[[device]]
name = "well-{meter.address}"
line = "bus1"
profile = "{meter.profile.name}"
address = {meter.address}
poll = 2
{_ACKNOWLEDGE if events and events.kind == "queue" else ""}{_GROUPS if meter.address == 1 else ""}"""


def site_text(line: SimulatedLine, serial_port: str, ports: Ports) -> str:
    devices = "".join(map(_device_text, line.meters))
    return f"""\
# Written by `wellgate demo`, and removed when it stops.
site = "demo"
timezone = "{_ZONE}"

[[line]]
name = "bus1"
port = {json.dumps(serial_port)}
baud = 115200  # for the simulator; meters are mostly set to 9600
{devices}
[[host]]  # a SCADA host that polls the meters itself, through the gateway
name = "scada"
listen = "{HOST}:{ports.host}"
framing = "tcp"

[[modbus]]
listen = "{HOST}:{ports.modbus}"

[mqtt]
url = "mqtt://{HOST}:{ports.mqtt}"
protocol = "3.1.1"

[web]
listen = "{HOST}:{ports.web}"
"""
