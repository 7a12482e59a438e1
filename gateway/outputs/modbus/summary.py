"""The summary block: the same values at the same addresses for every model, in US and in metric units."""

import math
import struct

from gateway import register_map
from gateway.outputs.modbus.regions import View, part
from gateway.profiles.summary import SUMMARY
from gateway.state.live import DeviceState
from gateway.state.summary import us_value

_LARGEST_FLOAT = 3.4028234e38


class Summary:
    def __init__(self, state: DeviceState, *, metric: bool) -> None:
        self.addresses = register_map.METRIC_SUMMARY if metric else register_map.US_SUMMARY
        self._state = state
        self._metric = metric

    def read(self, wanted: range, view: View) -> bytes:
        base, data = self.addresses.start, b""
        first, last = (wanted.start - base) // 2, (wanted[-1] - base) // 2
        for quantity in SUMMARY[first : last + 1]:
            value = us_value(self._state, quantity, lambda point: view.raws(self._state, [point])[0])
            value = quantity.to_metric(value) if self._metric else value
            data += view.order.arrange(struct.pack(">f", value if abs(value) <= _LARGEST_FLOAT else math.nan))
        return part(data, base + 2 * first, wanted)
