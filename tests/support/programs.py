"""Programs outside the test's process: the `wellgate` command itself, and clients that we did not write."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

import pytest

WELLGATE = (sys.executable, "-m", "gateway")


def need(program):
    """Its path. Without it the test is skipped, which CI counts as a failure."""
    path = shutil.which(program, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        pytest.skip(f"{program} is not installed")
    return path


def to_toml(document):
    """A site document as a file's text, with inline tables."""

    def value(item):
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {value(each)}" for key, each in item.items()) + " }"
        if isinstance(item, list | tuple):
            return f"[{', '.join(map(value, item))}]"
        return json.dumps(item, ensure_ascii=False, default=str)

    return "".join(f"{key} = {value(item)}\n" for key, item in document.items())


async def call(*command, stdin="", timeout=120, **options):
    """Run to its end without blocking the loop, so that simulated meters keep answering."""
    arguments = list(map(str, command))
    return await asyncio.to_thread(
        subprocess.run, arguments, input=stdin, capture_output=True, text=True, timeout=timeout, **options
    )


async def wellgate(*arguments, **options):
    return await call(*WELLGATE, *arguments, **options)


async def mbpoll(port, *arguments, unit=1):
    """One poll by wire address. The values by address, as text; or mbpoll's error."""
    result = await call(need("mbpoll"), "-1", "-0", "-o", 5, "-p", port, "-a", unit, *arguments, "127.0.0.1")
    values = {int(address): text for address, text in re.findall(r"^\[(\d+)\]:\s+(\S+)", result.stdout, re.M)}
    return values or result.stderr.strip()


@dataclass
class Started:
    process: subprocess.Popen
    log: os.PathLike

    @property
    def output(self):
        """Standard output and error so far."""
        return self.log.read_text()

    async def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        return await asyncio.to_thread(self.process.wait, 30)


@contextlib.contextmanager
def started(log, *command, **options):
    """A program in the background, writing to the file `log`. It is killed at the end."""
    with log.open("a") as file:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options
        )
    try:
        yield Started(process, log)
    finally:
        process.kill()
        process.wait()
