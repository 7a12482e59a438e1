"""Settings that are allowed, but unlikely to do what was meant. `check` prints them, and `run` logs them."""

import ipaddress
import itertools
import os
import re
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path

from gateway.config.brokers import BrokerSettings
from gateway.config.line import LineSettings
from gateway.config.listeners import ListenerSettings, is_loopback
from gateway.config.site import Device, Site
from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import quote
from gateway.inputs.files import misnamed
from gateway.inputs.ports import port_mistake
from gateway.inputs.zones import known_as
from gateway.profiles.loader import MAPPINGS
from gateway.wire.framing import Framing

_BAUDS = (110, 150, 300, 600, 1200, 1800, 2400, 4800, 9600, 14400, 19200, 28800, 38400, 57600, 76800, 115200)
_FAST_BAUDS = (230400, 460800, 921600)
_TABLES = ("points.csv", "labels.csv", "events.csv", "records.csv", "alarms.csv")
_EMPTIED_AT_BOOT = ("/tmp", "/run", "/var/run", "/dev/shm")
_LONGEST_USUAL = {"timeout": 30, "turnaround": 2, "rts_lead": 2, "rts_tail": 2, "reply_within": 60}
"""Seconds. More than this on a line was likely meant as milliseconds."""
_SMALLEST_USUAL_STORE = 10 * 2**20
_MONTH_END = 35
_MODBUS_TCP, _TELNET, _MQTT, _MQTTS = 502, 23, 1883, 8883


def site_warnings(site: Site) -> list[str]:
    """Each names its place in the site file, and the cure."""
    found = [*_store(site), *_outputs(site), *_shared(site)]
    for line in site.lines:
        found += (f"line {line.name}: {text}" for text in (*_port(line), *_line(line, site)))
    for host in site.hosts:
        texts = [*_port(host.port)] if host.port else []
        texts += _milliseconds(host.settings, "reply_within")
        texts += _listener(host.settings.listen, host.settings) if host.settings.listen else ()
        found += (f"{host.subject}: {text}" for text in texts)
    for device in site.devices:
        found += (f"{device.subject} {text}" for text in _device(device, site))
        found += (f"{device.subject}: {text}" for text in _device_keys(device, site))
        found += (*_zone(device.zone), *_profile(device, site))
    return list(dict.fromkeys(found))


def broker_tables(site: Site) -> dict[str, BrokerSettings]:
    return {name: table for name, table in (("mqtt", site.mqtt), ("sparkplug", site.sparkplug)) if table}


def _store(site: Site) -> Iterator[str]:
    folder, home = site.data_dir, Path(os.path.abspath(site.path)).parent
    typed = folder.parts[len(home.parts) :] if folder.is_relative_to(home) else folder.parts[1:]
    kept = f'so the records are kept in {folder}; write the whole path, as in "/var/lib/wellgate"'
    if any(re.match(r"~|.*\$[{\w]|%\w+%", part) for part in typed):
        yield f"data_dir: ~ and variables are not expanded, {kept}"
    elif any(re.match(r"[A-Za-z]:|.*\\", part) for part in typed):
        yield f"data_dir: a Windows path means nothing on this system, {kept}"
    if any(os.path.isfile(each) for each in (folder, *folder.parents)):
        yield f"data_dir: a file stands in the way of {folder}, so no record can be kept; name a folder"
    for place in _EMPTIED_AT_BOOT:
        if folder.is_relative_to(place) and not home.is_relative_to(place):
            yield f"data_dir: {place} may be emptied at each boot, and the records with it; choose another"
    if site.max_store_bytes < _SMALLEST_USUAL_STORE:
        yield f"max_store_mb: {site.max_store_bytes / 2**20:.3g} MB holds few records; the default is 1024"
    if site.keep_days and site.mqtt:
        yield "keep_days does nothing on a site with [mqtt]; remove it"
    elif 0 < site.keep_days < _MONTH_END:
        yield f"keep_days: records are deleted after {site.keep_days} days, before month end; raise it"


def _zone(zone: tzinfo) -> Iterator[str]:
    name, offset = str(zone), zone.utcoffset(None)
    if name in ("EST", "MST"):
        yield f'timezone {name} has no daylight saving; if the meter\'s clock does, write "{known_as(name)}"'
    if match := re.fullmatch(r"Etc/GMT([-+])([1-9]\d?)", name):
        actual = f"{'-' if match[1] == '+' else '+'}{int(match[2]):02}:00"
        yield f'timezone {name} has its sign reversed, and means {actual}; if that is right, write "{actual}"'
    if offset and offset.total_seconds() % 900:
        yield f'timezone {name} is no place\'s offset; write hours and minutes, as in "-03:30"'


def _port(line: LineSettings) -> Iterator[str]:
    if mistake := port_mistake(line.port):
        yield f"port {quote(line.port)} {mistake}"
    if server := line.server:
        yield from _address("port", server)
        if server.host in ("0.0.0.0", "::"):
            yield f"port: the gateway connects to {server.host}; write the terminal server's own address"
        if server.port == _MODBUS_TCP and line.framing is not Framing.TCP:
            yield 'port 502 is usually Modbus TCP; if it is here, add framing = "tcp"'
        if server.port == _TELNET:
            yield "port 23 is usually telnet; use the terminal server's raw TCP port, often 4001"
    if line.baud not in (*_BAUDS, *_FAST_BAUDS):
        slips = [baud for baud in _BAUDS if line.baud in (baud * 10, baud / 10, baud / 100)]
        near = slips[0] if slips else min(_BAUDS, key=lambda baud: abs(baud - line.baud))
        hint = f"did you mean {near}?" if slips or abs(near / line.baud - 1) < 0.1 else "most meters use 9600"
        yield f"baud {line.baud} is not a standard speed; {hint}"
    yield from _milliseconds(line, "timeout", "turnaround", "rts_lead", "rts_tail", "max_reply_delay")


def _line(line: LineSettings, site: Site) -> Iterator[str]:
    devices = [device for device in site.devices if device.line is line]
    if not devices and not any(host.line is line for host in site.hosts):
        yield "no device is on it; name it in a device's line, or remove it"
    if "duty_cycle" in line.model_fields_set and not any(device.radio_group for device in devices):
        yield "duty_cycle does nothing, since no device on it has a radio_group"
    if line.timeout < 0.05:
        yield f"timeout = {line.timeout:g} s is less than most meters take to answer; the default is 1"
    if line.max_reply_delay < 1:
        yield "max_reply_delay is so short that a late reply could pass for another; the default is 30"


def _milliseconds(table: object, *keys: str) -> Iterator[str]:
    """Other tools count in milliseconds. Nobody means a round thousand of seconds."""
    for key in keys:
        seconds = getattr(table, key) or 0
        if seconds > _LONGEST_USUAL.get(key, seconds) or (seconds and seconds % 1000 == 0):
            yield f"{key} = {seconds:g} is in seconds; for {seconds:g} ms write {seconds / 1000:g}"


def _device(device: Device, site: Site) -> Iterator[str]:
    may_write = any(each.writes for each in site.modbus) or any(
        b.writes for b in broker_tables(site).values()
    )
    if device.stale_after <= device.poll:
        yield "will go stale between polls; set stale_after above poll"
    if (device.writable or device.group_writable) and not may_write:
        yield "has writable points, but no listener has writes = true"
    if not device.points and not device.archives:
        yield "has no points and no archives, so it serves nothing; list some, or remove those keys"
    if device.unit == 0 and site.modbus:
        yield "is unit 0, which many PLCs take for a broadcast; choose a unit from 1 to 247"


def _device_keys(device: Device, site: Site) -> Iterator[str]:
    yield from _milliseconds(device, "poll", "slow_poll", "archive_poll", "max_clock_drift")
    if device.stale_after != 3 * device.poll:
        yield from _milliseconds(device, "stale_after")
    if device.acknowledge_events and not (device.event_queue and "events" in device.archives):
        why = "archives leaves out events" if device.event_queue else "its events need no acknowledgement"
        yield f"acknowledge_events does nothing, since {why}"
    if device.keep_clock and device.dialect.clock_write == "none":
        yield f"keep_clock does nothing, since the clock of a {device.profile.name} cannot be set"
    if device.deadbands and not broker_tables(site):
        yield "deadbands do nothing without [mqtt] or [sparkplug]"
    if unpolled := [point.name for point in device.deadbands if point not in device.points]:
        yield f"deadbands names {', '.join(unpolled)}, which is not polled; add it to points"
    for point, scale in device.integer_group.entries if device.integer_group else ():
        if point and not scale:
            yield f"integer_group has {point.name} with scale = 0, so it always reads 0; give it a scale"


def _profile(device: Device, site: Site) -> Iterator[str]:
    for folder in (folder for folder in device.profile.folders if folder.parent != MAPPINGS):
        for table in (folder / name for name in _TABLES):
            # Beside the real table, another of its name is a workbook or a backup.
            ignored = [] if table.is_file() else misnamed(table)
            ignored = ignored or [
                n for n in misnamed(table) if n.lower() in (table.name, f"{table.name}.txt")
            ]
            for name in ignored:
                yield f"profile {folder}: {quote(name)} is ignored; save it as CSV, named {table.name}"
    own, used = site.path.parent / device.profile.name, device.profile.folders[0]
    if used.parent == MAPPINGS and (own / "profile.toml").is_file() and own.resolve() != used:
        yield f'profile {own} is not used, since a built-in one has its name; write "./{own.name}"'


def _shared(site: Site) -> Iterator[str]:
    for one, other in itertools.combinations(site.lines, 2):
        if not one.server and os.path.realpath(one.port) == os.path.realpath(other.port):
            yield f"lines {one.name} and {other.name} are one port by two names; put their meters on one line"
    for first, second in itertools.combinations(site.devices, 2):
        if first.meter_id and first.meter_id == second.meter_id:
            yield f"{second.subject} has another device's meter_id, so a swap would go unseen; change one"


def _outputs(site: Site) -> Iterator[str]:
    brokers = broker_tables(site)
    for listener in site.modbus:
        yield from (f"modbus on {listener.listen}: {text}" for text in _listener(listener.listen, listener))
        if listener.writes and not any(device.writable or device.group_writable for device in site.devices):
            yield f"modbus on {listener.listen}: writes = true, but no device has writable points"
        if listener.writes and any(network.prefixlen == 0 for network in listener.allow or ()):
            yield f"modbus on {listener.listen}: allow lets anyone write; list the PLCs' own addresses"
    if site.web:
        password = site.web.password.get_secret_value() if site.web.password else ""
        texts = (*_address("listen", site.web.listen), *_variable("password", password))
        yield from (f"web: {text}" for text in texts)
    for name, table in brokers.items():
        yield from (f"{name}: {text}" for text in _broker(table))
    if site.mqtt and site.sparkplug:
        if bool(site.mqtt.mb_per_month) != bool(site.sparkplug.mb_per_month):
            yield "mb_per_month counts only its own table's traffic; give [mqtt] and [sparkplug] a share each"
        same_broker = set(site.mqtt.url) & set(site.sparkplug.url)
        if same_broker and site.mqtt.client_id and site.mqtt.client_id == site.sparkplug.client_id:
            yield "[mqtt] and [sparkplug] have one client_id, so each would cut the other off; change one"
    if not (site.modbus or brokers or site.web):
        yield "the site has no output; add [[modbus]], [mqtt], [sparkplug] or [web]"


def _listener(listen: Endpoint, settings: ListenerSettings) -> Iterator[str]:
    yield from _address("listen", listen)
    allow = settings.allow
    if allow == () or any(str(network) in ("0.0.0.0/32", "::/128") for network in allow or ()):
        yield 'allow = [] and "0.0.0.0" admit nobody; list the clients, or remove the key to admit anyone'
    elif allow and is_loopback(listen.host) and not any(n.is_loopback or not n.prefixlen for n in allow):
        yield f'only this computer can reach it, whatever allow says; write listen = "0.0.0.0:{listen.port}"'
    for network in allow or ():
        if network.prefixlen == 32 and str(network).endswith(".0/32") and not network.is_unspecified:
            address = network.network_address
            yield f'allow has {address}, which is one address; for the network write "{address}/24"'
    for typed in settings.widened:
        yield f'allow has {typed}, which admits its whole network; for one client write "{typed.ip}"'
    if 0 < settings.idle_timeout < 5:
        yield f"idle_timeout = {settings.idle_timeout:g} s cuts a client off between polls; 0 is never"
    yield from _milliseconds(settings, "idle_timeout")


def _broker(table: BrokerSettings) -> Iterator[str]:
    for url in table.url:
        yield from _address("url", url.endpoint)
        if url.unknown_scheme not in (None, "tcp"):
            yield f'url: {url.unknown_scheme}:// connects without TLS; write "mqtts://" for TLS, or "mqtt://"'
        elif url.endpoint.port == (_MQTT if url.tls else _MQTTS):
            usual = '"mqtt://", without TLS' if url.tls else '"mqtts://", for TLS'
            yield f"url: port {url.endpoint.port} usually goes with {usual}; check the url"
    yield from _variable("username", table.username or "")
    yield from _variable("password", table.password.get_secret_value() if table.password else "")
    keys = ("keepalive", "retry", "interval", "refresh")
    yield from _milliseconds(table, *(key for key in keys if hasattr(table, key)))
    if table.timeout % 1000 == 0:
        yield from _milliseconds(table, "timeout")
    for key in ("client_id", "prefix", "group", "node", "primary_host"):
        if "${" in (getattr(table, key, None) or ""):
            yield f"{key} is taken as it stands: only username and password can come from the environment"


def _address(key: str, endpoint: Endpoint) -> Iterator[str]:
    if re.fullmatch(r"[\d.]+", endpoint.host):
        try:
            ipaddress.ip_address(endpoint.host)
        except ValueError:
            yield f"{key}: {endpoint.host} is not an IP address; write one as in 10.0.0.9, with no padding"


def _variable(key: str, text: str) -> Iterator[str]:
    if re.fullmatch(r"\$[A-Z][A-Z_\d]+|%\w+%|\$\(\w+\)|.+\$\{\w+\}.*|\$\{\w+\}.+", text):
        yield f'{key} is taken as it stands; to take it from the environment, write exactly "${{NAME}}"'
