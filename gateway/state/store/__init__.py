"""The SQLite store: records, their cursors, the outbox, the write journal and buffered live samples.

`Store` is the running gateway's, and async. Another process uses `open_reader` or `open_writer`.
"""

from gateway.state.store.files import StoreError, open_damaged, open_reader, open_writer
from gateway.state.store.reader import Backlog, Message, Reader, Sample
from gateway.state.store.store import Store
from gateway.state.store.writer import Progress, Writer

__all__ = [
    "Backlog",
    "Message",
    "Progress",
    "Reader",
    "Sample",
    "Store",
    "StoreError",
    "Writer",
    "open_damaged",
    "open_reader",
    "open_writer",
]
