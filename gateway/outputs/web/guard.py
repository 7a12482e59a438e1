"""Who may see the page, and the headers that keep a browser from being turned against it."""

import base64
import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.config.listeners import WebSettings

HEALTH = "/healthz"
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, settings: WebSettings) -> None:
        self._app = app
        password = settings.password
        self._digest = password and _digest(password.get_secret_value().encode(errors="surrogateescape"))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = None if scope["path"] == HEALTH else self._refusal(Headers(scope=scope))
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        if self._digest:
            if hmac.compare_digest(_digest(_password_in(headers.get("authorization", ""))), self._digest):
                return None
            challenge = {"www-authenticate": 'Basic realm="Wellgate", charset="UTF-8"'}
            return PlainTextResponse("Give the password of [web], with any user name.\n", 401, challenge)
        if _is_beyond_dns(headers.get("host", "localhost")):
            return None
        cure = "Use localhost or an IP address; or set a password in [web], and any name will do."
        return PlainTextResponse(f"This page is not served under that host name. {cure}\n", 403)


def _digest(password: bytes) -> bytes:
    """Digests are compared, so that the time taken does not tell the password's length either."""
    return hashlib.sha256(password).digest()


def _password_in(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        return base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _is_beyond_dns(host: str) -> bool:
    """A web site can point its own name at loopback and so read this page. It cannot own these."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False
