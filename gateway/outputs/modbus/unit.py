"""One Modbus TCP unit: a device's whole map, put together from its regions."""

from gateway import register_map
from gateway.outputs.modbus.groups import group_regions
from gateway.outputs.modbus.regions import Points, Region, Status, View
from gateway.outputs.modbus.slots import Slots
from gateway.outputs.modbus.summary import Summary
from gateway.state.live import DeviceState
from gateway.wire.errors import Code, Refused


class Unit:
    """One device's addresses, as a listener serves them."""

    def __init__(self, state: DeviceState) -> None:
        self.state = state
        runs = register_map.point_runs(state.device.profile)
        self.regions: list[Region] = [
            *(Points(state, run) for run in runs if not run.bits),
            Status(state),
            *group_regions(state),
        ]
        self.regions += [Slots(state, archive) for archive in register_map.SLOTS]
        self.regions += [Summary(state, metric=False), Summary(state, metric=True)]
        self.bits = next((Points(state, run) for run in runs if run.bits), None)

    def read_registers(self, wanted: range, view: View) -> bytes:
        pieces = []
        while wanted:
            region = next((region for region in self.regions if wanted.start in region.addresses), None)
            if region is None:
                raise Refused(Code.ILLEGAL_ADDRESS)
            before = self.regions[: self.regions.index(region)]
            hiding = (
                other.addresses.start
                for other in before
                if other.addresses and other.addresses.start in wanted
            )
            end = min(wanted.stop, region.addresses.stop, *hiding)
            pieces.append((region, range(wanted.start, end)))
            wanted = range(end, wanted.stop)
        return b"".join([region.read(piece, view) for region, piece in pieces])

    def read_bits(self, wanted: range, view: View) -> bytes:
        if self.bits is None or wanted[0] not in self.bits.addresses or wanted[-1] not in self.bits.addresses:
            raise Refused(Code.ILLEGAL_ADDRESS)
        return self.bits.read_bits(wanted, view)
