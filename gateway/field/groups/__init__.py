"""Keeping a device's groups up: those that the gateway works out, and those that the meter holds."""

from gateway.field.groups.custom import MeterFloats, MeterIntegers
from gateway.field.groups.plc_defined import PlcDefined
from gateway.field.groups.poll_groups import PollGroup
from gateway.field.groups.sources import Sources
from gateway.field.meter.tables import Tables
from gateway.field.writes.write_queue import WriteQueue
from gateway.store import Store


def attach_groups(queue: WriteQueue, store: Store) -> None:
    sender = queue.sender
    meter, device, tables = sender.meter, sender.meter.device, Tables(sender.meter)
    if device.integer_group:
        sources = Sources(meter, device.integer_group.signed)
        if device.group_writable:
            PlcDefined(meter, sender.journal, sources, store).attach(queue)
        if device.integer_group.on_device:
            meter.add_group_poll(MeterIntegers(sender, tables, sources).poll)
    if device.float_group and device.float_group.on_device:
        meter.add_group_poll(MeterFloats(sender, tables).poll)
    for number in device.poll_groups:
        meter.add_group_poll(PollGroup(meter, tables, number).poll)
