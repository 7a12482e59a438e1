"""`wellgate run`: the gateway as a process, with its signals."""

import asyncio
import logging
import signal
from pathlib import Path

import click

from gateway.app import Gateway
from gateway.cli.common import print_frame, site_argument, start_logging, trace_option
from gateway.config.load import load_site
from gateway.config.site import Site
from gateway.profiles.errors import InputError

log = logging.getLogger("wellgate")

_RELOAD = getattr(signal, "SIGHUP", None)


@click.command("run")
@site_argument
@trace_option
def run(site_file: Path, trace: bool) -> None:
    """Run the gateway. SIGTERM stops it; SIGHUP applies a changed site file."""
    site = load_site(site_file)
    start_logging()
    asyncio.run(_serve(site, trace))


async def _serve(site: Site, trace: bool) -> None:
    signals = catch_signals()
    async with Gateway(site, _tracer=print_frame if trace else None) as gateway:
        listeners = "".join(f", Modbus TCP on {listener.listen}" for listener in site.modbus)
        log.info(
            "site %s is running: %d device(s) on %d line(s)%s",
            site.name,
            len(site.devices),
            len(site.lines),
            listeners,
        )
        while await signals.get() == _RELOAD:
            await _reload(gateway, site.path)
    log.info("stopped")


def catch_signals() -> asyncio.Queue[int]:
    loop, caught = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in filter(None, (signal.SIGINT, signal.SIGTERM, _RELOAD)):
        try:
            loop.add_signal_handler(number, caught.put_nowait, number)
        except RuntimeError:  # Windows' event loop has no signal handlers.
            signal.signal(number, lambda which, _: loop.call_soon_threadsafe(caught.put_nowait, which))
    return caught


async def _reload(gateway: Gateway, path: Path) -> None:
    problems = gateway.state.problems
    problems.forget("site file")
    try:
        await gateway.reload(await asyncio.to_thread(load_site, path))
    except InputError as error:
        if not problems.report("site file", "reload", f"not applied, the old settings run on: {error}"):
            log.warning("site file: not applied: %s", error)
    else:
        log.info("reloaded %s", path)
