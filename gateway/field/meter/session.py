"""One meter on its own, for a command: no polling, no store, and a failure in place of waiting."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from gateway.config.site import Device, Site
from gateway.field.line.arbiter import Priority
from gateway.field.line.line import Line
from gateway.field.line.master import Tracer
from gateway.field.meter.meter import Meter
from gateway.field.meter.meter_ids import STORED_AS, MeterIds
from gateway.inputs.errors import InputError
from gateway.runtime.problems import Problems
from gateway.state.live import DeviceState
from gateway.state.traffic import LineState
from gateway.store import StoreError, open_reader


@contextlib.asynccontextmanager
async def open_meter(
    device: Device, site: Site | None = None, tracer: Tracer | None = None
) -> AsyncIterator[Meter]:
    """The meter, identified and ready. Raises LineError: PortBusy, Silence and Mismatch among them."""
    problems, state = Problems(), DeviceState(device)
    line = Line(LineState(device.line), problems, tracer)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(state.close)
        stack.push_async_callback(line.stop)
        await line.open()
        meter = Meter(state, line, problems, _stored_ids(site))
        stack.push_async_callback(meter.stop)
        await meter.identify(Priority.LIVE, asyncio.get_running_loop().time())
        yield meter


def _stored_ids(site: Site | None) -> MeterIds:
    """A command refuses a meter that the gateway would. It leaves the remembering to the gateway."""
    stored = None
    if site:
        with contextlib.suppress(InputError, StoreError), open_reader(site.data_dir) as reader:
            stored = reader.value(STORED_AS)
    ids = MeterIds(stored=stored)
    ids.arrange(site.devices if site else ())
    return ids
