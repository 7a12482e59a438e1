"""What a connection has cost, as a carrier counts it: every IP packet, both ways, sent again or not."""

import socket
import struct
import sys

_TCP_INFO = struct.Struct("=120xQQII56xQ")
"""Of Linux's tcp_info: bytes_acked, bytes_received, segs_out, segs_in and bytes_sent."""
_WITHOUT_BYTES_SENT = 144
"""Its length from Linux 4.2 until 4.19."""
_HEADERS = {socket.AF_INET: 20 + 32, socket.AF_INET6: 40 + 32}
"""IP, and TCP with timestamps."""


def bytes_on_link(connection: socket.socket) -> int | None:
    """None where the system does not say."""
    if sys.platform != "linux":
        return None
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    except OSError:
        return None
    if len(info) < _WITHOUT_BYTES_SENT:
        return None
    acked, received, segments_out, segments_in, sent = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    return int(max(sent, acked) + received + (segments_out + segments_in) * _HEADERS[connection.family])
