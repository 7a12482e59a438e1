"""Serial ports: names that cannot be one, and those that this computer has."""

import os
import re
from pathlib import Path

_BY_ID = Path("/dev/serial/by-id")
_FAMILIES = ("ttyUSB", "ttyACM", "ttyAMA", "ttyS")


def port_mistake(port: str) -> str | None:
    """Why this cannot be a serial port here, and what to write. None for one that is merely unplugged."""
    if os.name == "nt" and re.search(r"(?i)com\d+", port):
        return None
    if os.path.isdir(port) or os.path.isfile(port):
        return 'is a folder or a file, not a serial port; write a name such as "/dev/ttyUSB0"'
    if os.path.exists(port) or "://" in port:
        return None
    if re.fullmatch(r"(?i)(\\\\\.\\|/dev/)?com ?\d+:?", port):
        return 'is a name from Windows; on this system a port has a name such as "/dev/ttyUSB0"'
    if address := re.fullmatch(r"(?i)(?:tcp:|socket:/?)?([\w.-]+|\[[\da-f:]+\]):(\d+)", port):
        return f'is taken for a serial port; for a terminal server write "socket://{address[1]}:{address[2]}"'
    if re.fullmatch(r"\d+(\.\d+){3}", port):
        return (
            f'is taken for a serial port; for a terminal server write "socket://{port}:4001", with its port'
        )
    for family in _FAMILIES:
        if near := re.fullmatch(rf"(?i)(?:/?dev/|/)?(?:tty)?/?{family[3:]}([\do]+)", port):
            meant = f"/dev/{family}{near[1].lower().replace('o', '0')}"
            return None if meant == port else f'does not exist; did you mean "{meant}"?'
    return None if os.path.isabs(port) else 'does not exist; write the whole path, as in "/dev/ttyUSB0"'


def existing_ports() -> str:
    """This computer's serial ports, in a sentence."""
    from serial.tools.list_ports import comports

    stable = {os.path.realpath(link): str(link) for link in _BY_ID.glob("*")}
    names = [
        f"{device} ({stable[device]})" if device in stable else device
        for device in sorted({port.device for port in comports()} | stable.keys())
    ]
    if not names:
        return "This computer has no serial ports now; plug the adapter in"
    return f"This computer's serial ports: {', '.join(names)}"
