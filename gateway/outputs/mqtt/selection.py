"""Which of a meter's points an output publishes: its key `points`."""

from gateway.config.brokers import Selection
from gateway.config.site import Device
from gateway.profiles.points import Format, Point, Rate


def is_live(device: Device, point: Point) -> bool:
    return device.points.get(point, point.rate) is Rate.LIVE


def is_selected(selection: Selection, device: Device, point: Point) -> bool:
    if point.format is Format.SECRET:
        return False
    if selection == "live":
        return is_live(device, point)
    return selection == "all" or point.name in selection
