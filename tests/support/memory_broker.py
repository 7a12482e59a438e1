"""A broker with no socket, for virtual time. It takes the place of the gateway's MQTT transport."""

import asyncio
import itertools
import time
from dataclasses import dataclass
from unittest import mock

from paho.mqtt.client import topic_matches_sub

from gateway.outputs.mqtt.faults import Closed, Rejected, explain
from gateway.outputs.mqtt.packets import Incoming, Limits
from tests.support.broker import Heard, Subscriber
from tests.support.broker_limits import HANG_UP, NO_ACK, SWALLOW, TAKE, BrokerLimits

URL = "mqtts://broker.test"
_HANDSHAKE, _PACKET = 5500, 100
"""What it counts on the link for a connection, and for each packet beside its content."""


@dataclass(frozen=True)
class Timed(Heard):
    time: float


class MemoryBroker(Subscriber):
    """`with MemoryBroker(...) as broker`: every url leads to it, and `heard` has all that it delivered.

    `declares` is what it tells an MQTT 5 client of itself.
    """

    def __init__(self, limits=None, declares=None, latency=0.05):
        self.limits = limits or BrokerLimits()
        self.declares = declares or Limits()
        self.latency = latency
        self.heard = []
        self.retained = {}
        self.up = True
        """While it is not, connections are refused."""
        self.attempts = []
        """The time and the Hello of each."""
        self.bytes = 0
        self.sessions = []
        self._patch = mock.patch("gateway.outputs.mqtt.client.Transport", lambda *rest: _Session(self, *rest))

    def __enter__(self):
        self._patch.start()
        return self

    def __exit__(self, *_):
        self._patch.stop()

    def publish(self, topic, payload, qos=1, retain=False):
        payload = payload.encode() if isinstance(payload, str) else payload
        self.heard.append(Timed(topic, payload, qos, retain, time.monotonic()))
        if retain:
            self.retained[topic] = self.heard[-1]
            if not payload:
                del self.retained[topic]
        for session in self.sessions:
            if any(topic_matches_sub(each, topic) for each in session.subscriptions):
                session.tell("received", Incoming(topic, payload, retain and session.hello.version_5))

    def timed(self, ending):
        return [each for each in self.heard if each.topic.endswith(ending)]

    def reset(self):
        """Hang up on every client."""
        for session in list(self.sessions):
            session.hang_up()

    def cut(self):
        """The present connections go dead, and neither end is told."""
        for session in self.sessions:
            session.dead = True


class _Session:
    def __init__(self, broker, hello, listener):
        self.hello, self.reached, self.dead, self.subscriptions = hello, False, False, set()
        self._broker, self._listener = broker, listener
        self._loop, self._numbers = asyncio.get_running_loop(), itertools.count(1)
        self._bytes, self._will, self._dropped, self._arrival = 0, None, False, {}

    def dial(self):
        self._broker.attempts.append((time.monotonic(), self.hello))
        self.reached = self._broker.up
        if self.reached:
            self._count(_HANDSHAKE)
            self._later("up", self._connect)
        else:
            self.tell("ended", explain(ConnectionRefusedError(111, "Connection refused")))

    def send_publish(self, packet):
        self._send(packet.size, self._publish, packet, number := next(self._numbers))
        return number

    def send_subscribe(self, topic):
        self._send(len(topic), self._subscribe, topic, number := next(self._numbers))
        return number

    def send_ping(self):
        self._send(2, self.tell, "ponged")

    def send_disconnect(self, with_will):
        self._send(2, self.hang_up, with_will and self.hello.version_5)

    def bytes_on_link(self):
        return self._bytes

    def drop(self):
        self._dropped = True
        self._later("up", self.hang_up)

    def tell(self, event, *details):
        self._count(_PACKET)
        self._later("down", lambda: self._dropped or getattr(self._listener, event)(*details))

    def hang_up(self, with_will=True):
        if self in self._broker.sessions:
            self._broker.sessions.remove(self)
            will = self._will
            if will and with_will and self._broker.limits.judge(will.topic, b"", 0, will.retain) == TAKE:
                self._broker.publish(will.topic, will.payload, will.qos, will.retain)
            self.tell("ended", Closed())

    def _count(self, size):
        if not self._dropped:
            self._bytes += size
            self._broker.bytes += size

    def _later(self, way, action):
        """In order: timers that are due together may run in any."""
        self._arrival[way] = max(self._loop.time() + self._broker.latency, self._arrival.get(way, 0) + 1e-6)
        self._loop.call_at(self._arrival[way], lambda: self.dead or action())

    def _send(self, size, action, *details):
        self._count(size + _PACKET)
        self._later("up", lambda: self in self._broker.sessions and action(*details))

    def _connect(self):
        will, declares = self.hello.will, self._broker.declares
        for other in [
            each for each in self._broker.sessions if each.hello.identifier == self.hello.identifier
        ]:
            other.hang_up()
        if will and (will.retain > declares.retain or will.qos > declares.qos):
            reason = "Retain not supported" if will.retain > declares.retain else "QoS not supported"
            self.tell("ended", Rejected(reason) if self.hello.version_5 else Closed())
            return
        self._will = will
        self._broker.sessions.append(self)
        self.tell("accepted", declares if self.hello.version_5 else Limits())

    def _publish(self, packet, number):
        broker, declares = self._broker, self._broker.declares
        payload = packet.payload.encode() if isinstance(packet.payload, str) else packet.payload
        verdict = broker.limits.judge(packet.topic, payload, packet.qos, packet.retain)
        too_large = declares.packet_size and packet.size > declares.packet_size
        if verdict == HANG_UP or too_large or packet.retain > declares.retain or packet.qos > declares.qos:
            self.hang_up()
            return
        if verdict in (TAKE, NO_ACK):
            broker.publish(packet.topic, payload, packet.qos, packet.retain)
        if verdict in (TAKE, SWALLOW) and packet.qos:
            self.tell("acknowledged", number, None)

    def _subscribe(self, topic, number):
        self.subscriptions.add(topic)
        self.tell("subscribed", number, True)
        for each in self._broker.retained.values():
            if topic_matches_sub(topic, each.topic):
                self.tell("received", Incoming(each.topic, each.payload, True))
