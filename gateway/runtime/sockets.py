"""TCP settings shared by the field and the outputs."""

import asyncio
import errno
import os
import socket

from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import InputError

_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 60_000}


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """Have the kernel end a connection about a minute after its other end has vanished."""
    connection = transport.get_extra_info("socket")
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def cannot_listen(table: str, endpoint: Endpoint, error: OSError) -> InputError:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
    cure = {
        errno.EADDRINUSE: "stop the program that has the port, or choose another",
        errno.EACCES: "a port below 1024 needs CAP_NET_BIND_SERVICE; or choose a higher one",
    }.get(error.errno or 0, "use an address that this machine has")
    return InputError(f"{table}.listen: cannot listen on {endpoint}: {reason}; {cure}")
