"""Function 43/14: what a scanning tool learns about the gateway, and about each unit."""

from pymodbus.pdu.mei_message import ReadDeviceInformationResponse

from gateway.config.site import Device
from gateway.version import __version__
from gateway.wire.errors import Code, Refused

_READ_DEVICE_ID = 14
_BASIC, _ONE_OBJECT = 1, 4
_REGULAR_AND_SINGLE = 0x82
_LONGEST_OBJECT = 100


def identify(pdu: bytes, device: Device | None) -> bytes:
    if pdu[1:2] != bytes([_READ_DEVICE_ID]):
        raise Refused(Code.ILLEGAL_FUNCTION)
    if len(pdu) != 4 or not _BASIC <= pdu[2] <= _ONE_OBJECT:
        raise Refused(Code.ILLEGAL_VALUE)
    code, first = pdu[2:]
    texts = {0: "Wellgate", 1: device.profile.name if device else "wellgate", 2: __version__}
    if device and code != _BASIC:
        texts |= {4: device.profile.title, 5: device.profile.name, 6: device.name}
    if code == _ONE_OBJECT and first not in texts:
        raise Refused(Code.ILLEGAL_ADDRESS)
    # Modbus application protocol 6.21: a stream from an unknown object starts at the beginning.
    chosen = [first] if code == _ONE_OBJECT else [n for n in texts if n >= first or first not in texts]
    objects = {number: texts[number].encode("ascii", "replace")[:_LONGEST_OBJECT] for number in chosen}
    response = ReadDeviceInformationResponse(code, objects)
    response.conformity = _REGULAR_AND_SINGLE
    return pdu[:1] + response.x_encode()
