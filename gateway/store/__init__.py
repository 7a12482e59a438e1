"""The SQLite store: records, their cursors, the outbox, the write journal and buffered live samples.

`Store` is the running gateway's, and async. Another process uses `open_reader` or `open_writer`.
"""

from gateway.store.files import StoreError, open_damaged, open_reader, open_writer
from gateway.store.reader import Backlog, Message, Reader, Sample
from gateway.store.store import Store
from gateway.store.writer import Progress, Revision, Writer

__all__ = [
    "Backlog",
    "Message",
    "Progress",
    "Reader",
    "Revision",
    "Sample",
    "Store",
    "StoreError",
    "Writer",
    "open_damaged",
    "open_reader",
    "open_writer",
]
