"""`wellgate demo`: simulated meters, the gateway and a broker in one process, all on loopback."""

import asyncio
import contextlib
import importlib.util
import logging
import os
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

import click

from gateway.app import Gateway
from gateway.cli.common import start_logging
from gateway.cli.demo.display import introduce, show_values
from gateway.cli.demo.pad import HOST, Ports, choose_ports, simulated_line, site_text
from gateway.cli.run import catch_signals
from gateway.config.load import load_site
from gateway.inputs.errors import InputError
from gateway.simulator import PtyServer, TcpServer

_PORT = click.IntRange(0, 65535)


@click.command("demo")
@click.option("--modbus-port", type=_PORT, default=5020, show_default=True)
@click.option("--mqtt-port", type=_PORT, default=1883, show_default=True)
@click.option("--web-port", type=_PORT, default=8080, show_default=True)
@click.option("--host-port", type=_PORT, default=0, help="For a SCADA host. By default, a free one.")
def demo(modbus_port: int, mqtt_port: int, web_port: int, host_port: int) -> None:
    """Try it all with no hardware: six simulated meters, the gateway and a broker.

    Everything listens on loopback only. A port that is taken, or given as 0, moves to a free one.
    """
    if importlib.util.find_spec("amqtt") is None:
        raise InputError(
            "the demo needs its MQTT broker, which comes with the `demo` extra; "
            "in a checkout run `pip install '.[demo]'`, or add it with `pip install 'amqtt>=0.12,<0.13'`"
        )
    start_logging(logging.WARNING)
    asyncio.run(_run(Ports(modbus_port, mqtt_port, web_port, host_port)))
    click.echo("Stopped. The demo's files have been removed.")


async def _run(wanted: Ports) -> None:
    signals, line = catch_signals(), simulated_line()
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wellgate-demo-")))
        server: PtyServer | TcpServer = PtyServer(line) if hasattr(os, "openpty") else TcpServer(line)
        await stack.enter_async_context(server)
        ports, moves = choose_ports(wanted)
        path = folder / "site.toml"
        path.write_text(site_text(line, server.port, ports), encoding="utf-8")
        await stack.enter_async_context(_broker(ports.mqtt))
        gateway = await stack.enter_async_context(Gateway(load_site(path)))
        introduce(gateway.state.site, ports, moves)
        await show_values(gateway.state, until=asyncio.ensure_future(signals.get()))


@contextlib.asynccontextmanager
async def _broker(port: int) -> AsyncIterator[None]:
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    # It complains of each client that tries MQTT 5 first, as the gateway does, or that just goes away.
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise InputError(f"--mqtt-port: {error}; choose another port") from None
    try:
        yield
    finally:
        await broker.shutdown()
