"""Meters to try and test with: `SimulatedMeter`s on a `SimulatedLine`, served on a pty or a TCP port."""

from gateway.simulator.faults import FAULT_KINDS, Faults
from gateway.simulator.line import SimulatedLine
from gateway.simulator.meter import SimulatedMeter, Write
from gateway.simulator.quirks import Quirks
from gateway.simulator.servers import PtyServer, TcpServer

__all__ = [
    "FAULT_KINDS",
    "Faults",
    "PtyServer",
    "Quirks",
    "SimulatedLine",
    "SimulatedMeter",
    "TcpServer",
    "Write",
]
