"""One connection to a broker, from CONNECT to its end. It is never used again after that.

aiomqtt keeps some things to itself that delivery depends on:
a PUBACK's reason, the limits in a CONNACK, a close before the CONNACK, and a way to drop a dead link.
This is the only module that reaches inside it for them.
"""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from gateway.config.brokers import BrokerSettings, BrokerUrl
from gateway.outputs.mqtt.faults import Closed, Fault, Rejected, Silent, explain, tls_context
from gateway.outputs.mqtt.refusals import Refusals

_WINDOW = 20
"""Messages under way at once, unless the broker wants fewer."""
WINDOW_BYTES = 16384
"""On a slow link, more than this would hold up current values, and the keepalive too."""
_SLOWEST_LINK = 1000
"""Bytes a second. A long message is given its time on such a link, on top of the timeout."""
_HEADER = 10
_TICKS = 10
"""Looks at the keepalive in each of its periods."""
_WITH_WILL = ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")

# The libraries' lines name no broker and no cure, and repeat at each attempt.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


@dataclass(frozen=True, slots=True)
class Packet:
    topic: str
    payload: bytes | str
    qos: int = 1
    retain: bool = False


Receipt = asyncio.Future[str | None]
"""None when the broker took the message, or its reason for refusing. Cancelled if the link ends first.

At QoS 0 it says only that the message was written to the socket.
"""


class Client(aiomqtt.Client):
    def __init__(
        self,
        settings: BrokerSettings,
        url: BrokerUrl,
        identifier: str,
        will: Packet | None,
        version_5: bool,
        refusals: Refusals,
    ) -> None:
        super().__init__(
            *url.endpoint,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
            keepalive=settings.keepalive,
            timeout=settings.timeout,
            max_inflight_messages=0,
            logger=_QUIET,
        )
        self._client.connect_timeout = settings.timeout
        self.version_5 = version_5
        self.reached = False
        """Whether it got as far as sending CONNECT."""
        self.on_message: Callable[[MQTTMessage], None] = lambda _: None
        self._refusals = refusals
        self._tls = settings if url.tls else None
        self._loop_thread = threading.get_ident()
        self._dialled = False
        self._ended = False
        self._window = _WINDOW
        self._turn = asyncio.Lock()
        self._answered = asyncio.Event()
        self._largest: int | None = None
        self._under_way: dict[int, tuple[Packet, Receipt]] = {}
        self._last_refusal: str | None = None
        self._progress = 0.0
        self._busy_until = 0.0
        """Until then, a long message may still be ahead of any ping."""
        self._watch: asyncio.TimerHandle | None = None

    @property
    def unanswered(self) -> set[str]:
        """The topics that await acknowledgement, unless the broker's last word was a refusal."""
        return {
            packet.topic for packet, _ in self._under_way.values() if packet.qos and not self._last_refusal
        }

    async def open(self) -> None:
        """Raises Fault. Call `drop` afterwards, whatever the outcome."""
        # The loop's own threads are waited for at exit, and a name lookup can hang for minutes.
        threading.Thread(target=self._dial, name="mqtt connect", daemon=True).start()
        either = [self._connected, self._disconnected]
        await asyncio.wait(either, timeout=2 * self.timeout, return_when=asyncio.FIRST_COMPLETED)
        if self._disconnected.done():
            await self.lost()
        if not self._connected.done():
            raise Silent(f"no answer in {2 * self.timeout:g} s")

    async def lost(self) -> None:
        """Raises Fault as soon as the connection ends."""
        await asyncio.wait([self._disconnected])
        raise explain(self._disconnected.exception() or Closed())

    async def send(self, packet: Packet) -> Receipt:
        """Waits for room in the window. Senders take turns, and each one's messages keep their order."""
        receipt: Receipt = self._loop.create_future()
        async with self._turn:
            if refusal := self._too_large(packet) or self._refusals.bar(packet.topic):
                receipt.set_result(refusal)
                return receipt
            alone = self._refusals.suspects(packet.topic)
            await self._drain_to(0 if alone else self._window - 1, WINDOW_BYTES - len(packet.payload))
            if not self._under_way:
                self._progress = self._loop.time()
            if len(packet.payload) > WINDOW_BYTES:
                self._busy_until = self._loop.time() + len(packet.payload) / _SLOWEST_LINK
            number = self._client.publish(packet.topic, packet.payload, packet.qos, packet.retain).mid
            self._under_way[number] = packet, receipt
            self._watch = self._watch or self._loop.call_later(self.timeout, self._check_progress)
            if alone:
                await self._drain_to(0, 0)
        return receipt

    async def listen(self, topic: str) -> bool:
        """Subscribe at QoS 1. False when the broker refuses."""
        try:
            # aiomqtt's own timeout can swallow a cancellation on Python 3.11.
            start = max(self._loop.time(), self._busy_until)
            async with asyncio.timeout_at(start + 2 * self._keepalive + self.timeout):
                granted = await self.subscribe(topic, qos=1, timeout=math.inf)
        except TimeoutError:
            raise Silent("no answer to a subscription") from None
        except aiomqtt.MqttError:
            raise Closed from None
        return not any(isinstance(code, ReasonCode) and code.is_failure for code in granted)

    async def close(self, *, with_will: bool = False) -> None:
        """Send DISCONNECT. The broker then discards the will, unless asked otherwise in MQTT 5."""
        self._client.disconnect(_WITH_WILL if with_will and self.version_5 else None)
        await asyncio.wait([self._disconnected])

    def drop(self) -> None:
        """Let go of the socket with no DISCONNECT, so that the broker publishes the will."""
        self._ended = True
        self._fail(Closed())
        self._disconnected.exception()
        if self._watch:
            self._watch.cancel()
        for _, receipt in self._under_way.values():
            receipt.cancel()
        self._under_way.clear()
        if self._dialled:
            self._client._sock_close()

    def _dial(self) -> None:
        failure = None
        try:
            if self._tls:  # Read at each attempt, so a renewed certificate needs no restart.
                self._client.tls_set_context(tls_context(self._tls))
            self._client_connect()
        except Exception as error:
            failure = error
        with contextlib.suppress(RuntimeError):  # The gateway stopped meanwhile.
            self._loop.call_soon_threadsafe(self._after_dial, failure)

    def _after_dial(self, failure: Exception | None) -> None:
        self._dialled = True
        connection = self._client.socket()
        if self._ended:
            self.drop()
        elif failure or not isinstance(connection, socket.socket):
            self._fail(failure or Closed())
        else:
            self.reached = True
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._loop.add_reader(connection.fileno(), self._read, connection)
            self._loop.call_later(1, self._keep_alive)
            self._on_socket_register_write(self._client, None, connection)

    def _fail(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)

    def _keep_alive(self) -> None:
        if not self._ended:
            if self._loop.time() > self._busy_until:
                self._client.loop_misc()
            self._loop.call_later((self._client.keepalive or self._keepalive) / _TICKS, self._keep_alive)

    def _check_progress(self) -> None:
        self._watch = None
        if self._under_way:
            oldest, _ = next(iter(self._under_way.values()))
            deadline = self._progress + self.timeout + len(oldest.payload) // _SLOWEST_LINK
            if self._loop.time() < deadline:
                self._watch = self._loop.call_at(deadline, self._check_progress)
            else:
                self._fail(Silent(f"nothing acknowledged for {self.timeout:g} s"))

    def _too_large(self, packet: Packet) -> str | None:
        if not self._largest or len(packet.topic.encode()) + len(packet.payload) + _HEADER <= self._largest:
            return None
        reason = f"larger than the broker's limit of {self._largest} bytes"
        self._refusals.refused(packet.topic, reason, rests=False)
        return reason

    async def _drain_to(self, count: int, size: int) -> None:
        sent = self._under_way.values()
        while sent and (len(sent) > count or sum(len(packet.payload) for packet, _ in sent) > size):
            self._answered.clear()
            await self._answered.wait()

    def _read(self, connection: socket.socket) -> None:
        self._busy_until = 0.0
        try:
            self._client.loop_read()
            # TLS may hold decoded bytes that the loop knows nothing of.
            while isinstance(connection, ssl.SSLSocket) and self._client.socket() and connection.pending():
                self._client.loop_read()
        except Exception as error:
            self._fail(error)

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:
            self._fail(error)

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
            self._fail(Rejected(reason_code))
        elif not self._connected.done():
            self._window = min(_WINDOW, getattr(properties, "ReceiveMaximum", _WINDOW))
            self._largest = getattr(properties, "MaximumPacketSize", None)
            self._connected.set_result(None)

    def _on_disconnect(
        self, client: Paho, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Any = None
    ) -> None:
        fault: Fault = Closed()
        if flags.is_disconnect_packet_from_server:
            fault = Rejected(reason_code)
        elif reason_code == "Keep alive timeout":
            fault = Silent("no answer to a keepalive")
        self._fail(fault)

    def _on_publish(
        self, client: Paho, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        self._progress = self._loop.time()
        if mid in self._under_way:
            packet, receipt = self._under_way.pop(mid)
            self._last_refusal = str(reason_code).lower() if reason_code.is_failure else None
            if self._last_refusal:
                self._refusals.refused(packet.topic, self._last_refusal)
            else:
                self._refusals.taken(packet.topic)
            receipt.set_result(self._last_refusal)
            self._answered.set()

    def _on_message(self, client: Paho, userdata: Any, message: MQTTMessage) -> None:
        self.on_message(message)
