"""MQTT's packets on a socket, for one connection. What to send, and when, is the Client's to say.

aiomqtt and paho keep some things to themselves that delivery depends on: a PUBACK's reason, the limits in
a CONNACK, a close before the CONNACK, pings, the TCP socket, and a way to drop a dead link.
This is the only module that reaches inside them.
"""

import contextlib
import logging
import socket
import threading
from dataclasses import dataclass
from typing import Any, Protocol

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gateway.config.brokers import BrokerSettings, BrokerUrl
from gateway.outputs.mqtt.faults import Closed, Rejected, explain, tls_context
from gateway.outputs.mqtt.packets import Incoming, Limits, Packet
from gateway.outputs.mqtt.tcp_counts import bytes_on_link

_WITH_WILL = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")

# The libraries' lines name no broker and no cure, and repeat at each attempt.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


@dataclass(frozen=True, slots=True)
class Hello:
    """What goes into a CONNECT, and where it goes."""

    settings: BrokerSettings
    url: BrokerUrl
    identifier: str
    will: Packet | None
    version_5: bool
    keepalive: int


class Listener(Protocol):
    def accepted(self, limits: Limits) -> None: ...

    def acknowledged(self, number: int, refusal: str | None) -> None: ...

    def subscribed(self, number: int, granted: bool) -> None: ...

    def ponged(self) -> None: ...

    def received(self, message: Incoming) -> None: ...

    def ended(self, fault: Exception) -> None: ...


class Transport(aiomqtt.Client):
    def __init__(self, hello: Hello, listener: Listener) -> None:
        settings, will = hello.settings, hello.will
        super().__init__(
            *hello.url.endpoint,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=hello.identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if hello.version_5 else aiomqtt.ProtocolVersion.V311,
            will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
            keepalive=hello.keepalive,
            transport="websockets" if hello.url.path else "tcp",
            websocket_path=hello.url.path,
            max_inflight_messages=0,
            logger=_QUIET,
        )
        self.reached = False
        """Whether it got as far as sending CONNECT."""
        self._hello = hello
        self._listener = listener
        self._loop_thread = threading.get_ident()
        self._dialled = False
        self._dropped = False
        self._tcp: socket.socket | None = None
        """A second handle on the connection, so that its bytes can be counted after paho has closed it."""
        self._counted: int | None = 0
        paho: Any = self._client
        paho.connect_timeout = settings.timeout
        self._paho_connect, paho._create_socket_connection = paho._create_socket_connection, self._connect_tcp
        paho._handle_pingresp = self._on_pong

    def dial(self) -> None:
        # The loop's own threads are waited for at exit, and a name lookup can hang for minutes.
        threading.Thread(target=self._dial, name="mqtt connect", daemon=True).start()

    def send_publish(self, packet: Packet) -> int:
        return self._client.publish(packet.topic, packet.payload, packet.qos, packet.retain).mid

    def send_subscribe(self, topic: str) -> int:
        if self._hello.version_5:
            return self._client.subscribe(topic, options=SubscribeOptions(1, retainAsPublished=True))[1] or 0
        return self._client.subscribe(topic, 1)[1] or 0

    def send_ping(self) -> None:
        self._client._send_pingreq()

    def send_disconnect(self, with_will: bool) -> None:
        self._client.disconnect(_WITH_WILL if with_will and self._hello.version_5 else None)

    def bytes_on_link(self) -> int | None:
        """So far, both ways. None where the system does not say."""
        if self._tcp and self._dialled:
            self._counted = bytes_on_link(self._tcp)
        return self._counted

    def drop(self) -> None:
        self._dropped = True
        if self._dialled:
            self.bytes_on_link()
            self._client._sock_close()
            if self._tcp:
                self._tcp.close()
                self._tcp = None

    def _dial(self) -> None:
        failure = None
        try:
            if self._hello.url.tls:  # Read at each attempt, so a renewed certificate needs no restart.
                self._client.tls_set_context(tls_context(self._hello.settings))
            self._client_connect()
        except Exception as error:
            failure = error
        with contextlib.suppress(RuntimeError):  # The gateway stopped meanwhile.
            self._loop.call_soon_threadsafe(self._after_dial, failure)

    def _connect_tcp(self) -> socket.socket:
        connection: socket.socket = self._paho_connect()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._tcp = connection.dup()
        return connection

    def _after_dial(self, failure: Exception | None) -> None:
        self._dialled = True
        connection = self._client.socket()
        if self._dropped:
            self.drop()
        elif failure or connection is None:
            self._listener.ended(explain(failure or Closed()))
        else:
            self.reached = True
            self._loop.add_reader(connection.fileno(), self._read, connection)
            self._on_socket_register_write(self._client, None, connection)

    def _read(self, connection: Any) -> None:
        try:
            self._client.loop_read()
            # TLS may hold decoded bytes that the loop knows nothing of.
            while self._hello.url.tls and self._client.socket() and connection.pending():
                self._client.loop_read()
        except Exception as error:
            self._listener.ended(explain(error))

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:
            self._listener.ended(explain(error))

    # paho's callbacks. The socket joins the loop only in `_after_dial`, so that an attempt that was given
    # up sends no CONNECT later, and no callback is left queued for a socket that has closed.

    def _on_socket_open(self, client: Paho, userdata: Any, sock: Any) -> None:
        pass

    def _on_socket_register_write(self, client: Paho, userdata: Any, sock: Any) -> None:
        if threading.get_ident() == self._loop_thread:
            self._loop.add_writer(sock.fileno(), self._write)

    def _on_connect(
        self, client: Paho, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Any = None
    ) -> None:
        if reason_code.is_failure:
            self._listener.ended(Rejected(str(reason_code)))
            return
        limits = Limits(
            unacknowledged=getattr(properties, "ReceiveMaximum", Limits().unacknowledged),
            packet_size=getattr(properties, "MaximumPacketSize", None),
            retain=bool(getattr(properties, "RetainAvailable", True)),
            qos=min(1, getattr(properties, "MaximumQoS", 1)),
            keepalive=getattr(properties, "ServerKeepAlive", None),
        )
        self._listener.accepted(limits)

    def _on_disconnect(
        self, client: Paho, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Any = None
    ) -> None:
        told = flags.is_disconnect_packet_from_server
        self._listener.ended(Rejected(str(reason_code)) if told else Closed())

    def _on_publish(
        self, client: Paho, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if mid in self._client._out_messages:  # Otherwise it had QoS 0, and has only been written.
            self._listener.acknowledged(mid, str(reason_code).lower() if reason_code.is_failure else None)

    def _on_subscribe(
        self, client: Paho, userdata: Any, mid: int, reason_codes: list[ReasonCode], properties: Any = None
    ) -> None:
        self._listener.subscribed(mid, not any(code.is_failure for code in reason_codes))

    def _on_pong(self) -> MQTTErrorCode:
        self._listener.ponged()
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _on_message(self, client: Paho, userdata: Any, message: MQTTMessage) -> None:
        self._listener.received(Incoming(message.topic, bytes(message.payload), bool(message.retain)))
