"""pymodbus's own server, with holding registers to read. Its one argument is the port."""

import sys

from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

registers = SimData(7001, count=400, values=17, datatype=DataType.REGISTERS)
StartTcpServer(SimDevice(1, simdata=[registers]), address=("127.0.0.1", int(sys.argv[1])))
