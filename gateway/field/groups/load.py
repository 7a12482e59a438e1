"""What the groups on a meter add to each live poll, for `wellgate check`."""

from collections.abc import Iterator

from gateway.config.site import Device
from gateway.profiles.groups import FLOAT_GROUP_SIZE, INTEGER_GROUP_SIZE, POLL_GROUP_SIZE


def group_reads(device: Device) -> Iterator[tuple[str, int]]:
    """Each read's subject and data bytes. A group that is to be adopted counts as full."""
    most = device.dialect.max_bytes(device.line.framing) // 4 * 4
    for subject, size in _tables(device):
        yield from ((subject, min(most, size - start)) for start in range(0, size, most))


def _tables(device: Device) -> Iterator[tuple[str, int]]:
    if (integers := device.integer_group) and integers.on_device:
        count = len(integers.entries) or INTEGER_GROUP_SIZE
        yield "integer group", 2 * count
        yield "its definition", 2 * (2 + INTEGER_GROUP_SIZE)
        yield "its scales", 4 * count
    if (floats := device.float_group) and floats.on_device:
        yield "float group", 4 * (len(floats.entries) or FLOAT_GROUP_SIZE)
        yield "its definition", 2 * (1 + FLOAT_GROUP_SIZE)
    for number in device.poll_groups:
        yield f"poll group {number}", 4 * POLL_GROUP_SIZE
        yield "its table", 2 * (POLL_GROUP_SIZE + (number == 1))
        if number > 1:
            yield "its base", 2
