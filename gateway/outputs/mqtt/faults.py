"""Why a connection failed or ended, in words, each with what to try."""

import socket
import ssl

from paho.mqtt.client import WebsocketConnectionError

from gateway.config.brokers import BrokerSettings

_CHECK_LOGIN = "check username and password, and the broker's access list"
_OWN_ID = "give each gateway its own site name or client_id"
_CURES = {
    "Bad user name or password": _CHECK_LOGIN,
    "Not authorized": _CHECK_LOGIN,
    "Client identifier not valid": "set client_id to one that the broker accepts",
    "Session taken over": f"another client has the same id; {_OWN_ID}",
    "Unsupported protocol version": "remove the key protocol, or set it to the broker's version",
    "Retain not supported": "set retain = false",
    "Packet too large": 'publish fewer points, as with points = "live", or raise the broker\'s size limit',
    "Message rate too high": "lower backlog_rate, or set interval",
    "Quota exceeded": "lower backlog_rate, or set interval",
}


class Fault(Exception):
    def __init__(self, text: str, cure: str) -> None:
        super().__init__(text)
        self.cure = cure


class Silent(Fault):
    def __init__(self, text: str) -> None:
        super().__init__(
            text, "check the link and the broker's name; on a very slow link raise timeout and keepalive"
        )


class Closed(Fault):
    def __init__(self) -> None:
        checks = "check mqtt:// against mqtts://, and cert_file; if it has no retain, set retain = false"
        cure = f"see the broker's log; {checks}; {_OWN_ID}"
        super().__init__("the broker closed the connection", cure)


class Rejected(Fault):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the broker says: {reason.lower()}", _CURES.get(reason, "see the broker's log"))
        self.wrong_version = reason == "Unsupported protocol version"
        self.no_retain = reason == "Retain not supported"
        self.no_qos = reason == "QoS not supported"


class NextBroker(Fault):
    """The connection is sound, but of no use."""


def explain(error: BaseException) -> Fault:
    match error:
        case Fault():
            return error
        case socket.gaierror() | UnicodeError():
            return Fault("the name cannot be looked up", "check its spelling, and this machine's DNS")
        case ssl.SSLCertVerificationError():
            cure = "check ca_file, that the url has the name in the certificate, and this machine's clock"
            return Fault(f"the broker's certificate is not trusted ({error.verify_message})", cure)
        case ssl.SSLError():
            cure = "check that the port speaks TLS, and cert_file and key_file"
            return Fault(f"TLS failed ({error.reason or error})", cure)
        case WebsocketConnectionError():
            return Fault("the server gives no MQTT WebSocket", "check the port and the path in the url")
        case TimeoutError():
            return Silent("no answer")
        case ConnectionResetError():
            return Closed()
        case OSError():
            cure = "check the url and the link, and that the broker is running"
            return Fault(str(error.strerror or error).lower(), cure)
        case _:
            return Fault(f"the answer is not MQTT ({error!r})", "check the port in the url")


def tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    """Raises Fault for a file that cannot be used."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError:
        raise Fault(f"ca_file: no certificate in {settings.ca_file}", "give a PEM file") from None
    try:
        if settings.cert_file:
            # With no password given, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError:
        cure = "give PEM files that belong together, with a key that has no passphrase"
        raise Fault(f"cert_file: cannot use {settings.cert_file} with its key", cure) from None
    if settings.alpn:
        context.set_alpn_protocols([settings.alpn])
    return context
