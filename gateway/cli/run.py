"""`wellgate run`: the gateway as a process, with its signals."""

import asyncio
import logging
import signal
import time
from pathlib import Path

import click

from gateway.app import Gateway
from gateway.cli.common import print_frame, site_argument, start_logging, trace_option
from gateway.cli.systemd import feed_watchdog, notify
from gateway.config.load import load_site
from gateway.config.site import Site
from gateway.config.warnings import site_warnings
from gateway.inputs.errors import InputError
from gateway.runtime.event_loop import run_loop

log = logging.getLogger("wellgate")

_RELOAD = getattr(signal, "SIGHUP", None)


@click.command("run")
@site_argument
@trace_option
def run(site_file: Path, trace: bool) -> None:
    """Run the gateway. SIGTERM stops it; SIGHUP applies a changed site file."""
    site = load_site(site_file)
    start_logging()
    _warn(site)
    run_loop(_serve(site, trace))


async def _serve(site: Site, trace: bool) -> None:
    signals = catch_signals()
    watchdog = asyncio.create_task(feed_watchdog())
    async with Gateway(site, _tracer=print_frame if trace else None) as gateway:
        log.info("%s", _summary(site))
        notify("READY=1", f"STATUS={_summary(site)}")
        while await signals.get() == _RELOAD:
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            notify("READY=1", f"STATUS={await _reload(gateway, site.path)}")
        notify("STOPPING=1")
    watchdog.cancel()
    log.info("stopped")


def _warn(site: Site) -> None:
    for warning in site_warnings(site):
        log.warning("site file: %s", warning)


def _summary(site: Site) -> str:
    listeners = "".join(f", Modbus TCP on {listener.listen}" for listener in site.modbus)
    listeners += f", status page on http://{site.web.listen}/" if site.web else ""
    return (
        f"site {site.name} is running: {len(site.devices)} device(s) on {len(site.lines)} line(s){listeners}"
    )


def catch_signals() -> asyncio.Queue[int]:
    loop, caught = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in filter(None, (signal.SIGINT, signal.SIGTERM, _RELOAD)):
        try:
            loop.add_signal_handler(number, caught.put_nowait, number)
        except RuntimeError:  # Windows' event loop has no signal handlers.
            signal.signal(number, lambda which, _: loop.call_soon_threadsafe(caught.put_nowait, which))
    if _RELOAD:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [_RELOAD])  # It was held back while the program loaded.
    return caught


async def _reload(gateway: Gateway, path: Path) -> str:
    """Returns the outcome, in words."""
    problems = gateway.state.problems
    problems.forget("site file")
    try:
        await gateway.reload(site := await asyncio.to_thread(load_site, path))
    except InputError as error:
        text = f"not applied, the old settings run on: {error}"
        if not problems.report("site file", "reload", text):
            log.warning("site file: %s", text)
        return f"site file {text}"
    log.info("reloaded %s; %s", path, _summary(site))
    _warn(site)
    return _summary(site)
