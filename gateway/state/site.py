"""All that the running gateway knows, in one place that the field and the outputs share."""

import time
from collections.abc import Callable

from gateway.config.site import Site
from gateway.runtime.problems import Problems
from gateway.state.brokers import BrokerState
from gateway.state.hosts import HostState
from gateway.state.live import DeviceState, Listener
from gateway.state.plcs import PlcState
from gateway.state.traffic import LineState
from gateway.store import Store


class SiteState:
    def __init__(self, site: Site, problems: Problems, store: Store) -> None:
        self.site = site
        self.problems = problems
        self.store = store
        self.clock = store.clock
        self.started = time.time()
        self.lines: dict[str, LineState] = {}
        self.devices: dict[str, DeviceState] = {}
        self.hosts: dict[str, HostState] = {}
        self.plcs: dict[PlcState, None] = {}
        """In the order in which they connected."""
        self.brokers: dict[str, BrokerState] = {}
        """The MQTT outputs that are running, by name."""
        self._listeners: list[Listener] = []
        self._watchers: list[Callable[[], None]] = []
        self.arrange(site)

    def arrange(self, site: Site) -> None:
        """Follow a changed site file. What is known of an unchanged line or device is kept."""
        renamed, self.site = site.name != self.site.name, site
        for name, line in list(self.lines.items()):
            if line.settings not in site.lines:
                self.problems.forget(self.lines.pop(name).subject)
        for name, state in list(self.devices.items()):
            if renamed or state.device not in site.devices:  # The site's name is in each record's id.
                self.devices.pop(name).close()
                self.problems.forget(state.device.subject)
        for name, known in list(self.hosts.items()):
            if known.host not in site.hosts:
                self.problems.forget(self.hosts.pop(name).host.subject)
        self.hosts = {host.name: self.hosts.get(host.name) or HostState(host) for host in site.hosts}
        self.lines = {line.name: self.lines.get(line.name) or LineState(line) for line in site.lines}
        self.devices = {
            device.name: self.devices.get(device.name) or DeviceState(device, self._listeners)
            for device in site.devices
        }
        for watcher in self._watchers:
            watcher()

    def watch_devices(self, watcher: Callable[[], None]) -> Callable[[], None]:
        """Be told after each reload, which may change `devices`, until the returned function is called."""
        self._watchers.append(watcher)
        return lambda: self._watchers.remove(watcher)

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """Hear every device's announcements until the returned function is called."""
        self._listeners.append(listener)
        return lambda: self._listeners.remove(listener)

    def close(self) -> None:
        for state in self.devices.values():
            state.close()
