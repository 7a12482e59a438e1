"""A Modbus TCP connection with no socket, for feeding it any bytes in any pieces."""

from gateway.outputs.modbus.clients import Clients
from gateway.outputs.modbus.connection import Connection
from gateway.runtime.lapsing import LapsingProblems
from gateway.runtime.problems import Problems


def replies_to(responder, stream, piece):
    """Each whole reply, header and all, to a stream that arrives `piece` bytes at a time."""
    clients = Clients("test", {}, LapsingProblems(Problems(), "test"))
    connection, transport = Connection(responder, bool, set(), clients, None), _Transport()
    connection._transport = connection._valve = transport
    for at in range(0, len(stream), piece):
        if not transport.closed:
            connection.data_received(stream[at : at + piece])
    replies, written = [], transport.written
    while written:
        size = 6 + written[5]
        assert len(written) >= size
        replies.append(written[:size])
        written = written[size:]
    return replies


class _Transport:
    written, closed = b"", False

    def write(self, data):
        self.written += data

    def pause_reading(self):
        pass

    def close(self):
        self.closed = True
