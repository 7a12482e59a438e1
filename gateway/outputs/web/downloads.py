"""Stored records as a CSV download, in the form that `wellgate export` writes."""

import asyncio
import itertools
import threading
from collections.abc import AsyncIterator, Generator, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from gateway.config.site import Device
from gateway.store import open_reader
from gateway.store.records_csv import csv_lines
from gateway.store.secrets import without_secrets

_LINES_A_CHUNK = 200
_UTF8_MARK = "\ufeff"


async def stream_csv(
    thread: Executor, folder: Path, device: Device, topic: str, since: float | None
) -> AsyncIterator[str]:
    """It has a connection to the store of its own, so years of records hold up no collector.

    `thread` must be a single one, as SQLite ties a connection to the thread that opened it.
    """
    loop, abandoned = asyncio.get_running_loop(), threading.Event()
    chunks = _chunks(folder, device, topic, since, abandoned)
    try:
        while chunk := await loop.run_in_executor(thread, next, chunks, ""):
            yield chunk
    finally:
        abandoned.set()
        thread.submit(chunks.close)


def _chunks(
    folder: Path, device: Device, topic: str, since: float | None, abandoned: threading.Event
) -> Generator[str]:
    with open_reader(folder) as reader:

        def entries() -> Iterator[dict[str, Any]]:
            stored = without_secrets(device.profile, reader.between(device.name, topic, since))
            wanted = itertools.takewhile(lambda _: not abandoned.is_set(), stored)
            return ({"device": device.name, **entry} for entry in wanted)

        lines = itertools.chain([_UTF8_MARK], csv_lines(entries))
        while chunk := "".join(itertools.islice(lines, _LINES_A_CHUNK)):
            yield chunk
