"""One meter on its own, for a command: no polling, no store, and a failure in place of waiting."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from gateway.config.site import Device
from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.line.master import Tracer
from gateway.field.meter.meter import Meter
from gateway.runtime.problems import Problems
from gateway.state.live import DeviceState
from gateway.state.traffic import LineState


@contextlib.asynccontextmanager
async def open_meter(device: Device, tracer: Tracer | None = None) -> AsyncIterator[Meter]:
    """The meter, identified and ready. Raises LineError: PortBusy, Silence and Mismatch among them."""
    problems, state = Problems(), DeviceState(device)
    line = Line(LineState(device.line), problems, tracer)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(state.close)
        stack.push_async_callback(line.stop)
        await line.open()
        meter = Meter(state, line, problems)
        stack.push_async_callback(meter.stop)
        await meter.identify(Priority.LIVE, asyncio.get_running_loop().time())
        yield meter
