"""`clock_drift`: worked out whenever the meter's clock is read, so it costs nothing on the line."""

import time

from gateway.profiles import clocks, values
from gateway.profiles.points import Format
from gateway.profiles.writing import Changes
from gateway.state.live import DeviceState


def publish_drift(state: DeviceState) -> None:
    device = state.device
    clock = device.profile.points.get(clocks.CLOCK)
    if (
        clock is None
        or clock not in device.points
        or clock.format not in (Format.TIME_1970, Format.TIME_1990)
    ):
        return

    def derive(raws: Changes, period: float) -> None:
        if clock in raws:
            seconds = clocks.drift(clock, raws[clock], device.zone, time.time())
            state.update({clocks.DRIFT: values.encode(clocks.DRIFT, seconds)}, period)
            state.announce([clocks.DRIFT])

    state.serve([clocks.DRIFT])
    state.on_update[clocks.DRIFT.name] = derive
