"""The `[mqtt]` and `[sparkplug]` tables."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, field_validator, model_validator

from gateway.config.fields import FROM_ENVIRONMENT, ONE_OR_MANY, KeyFile, Name, Secret, check_name
from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import Settings, quote

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_WEBSOCKET_PATH = "/mqtt"
_PRINTABLE_ASCII = re.compile(r"[!-~]{1,255}")

Selection = Literal["all", "live"] | tuple[str, ...]
"""Which points an output publishes."""


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    endpoint: Endpoint
    tls: bool
    path: str | None = None
    """Of a WebSocket. None for plain MQTT."""
    unknown_scheme: str | None = field(default=None, compare=False)
    """Another tool's, such as ssl. With a port it is accepted, and means no TLS."""

    def __str__(self) -> str:
        """Without a path's query, which may hold a token."""
        scheme = ("ws" if self.path else "mqtt") + "s" * self.tls
        return f"{scheme}://{self.endpoint}{(self.path or '').partition('?')[0]}"


def _url(value: object) -> BrokerUrl:
    # The text is never quoted back: it may hold a password.
    if "@" in str(value):
        raise ValueError("a URL takes no user or password; use the keys username and password")
    try:
        parts = urlsplit(str(value).strip())
        endpoint = Endpoint(parts.hostname or "", parts.port or _PORTS[parts.scheme])
        tls = parts.scheme in ("mqtts", "wss")
        unknown = None if parts.scheme in _PORTS else parts.scheme
        if parts.hostname and parts.scheme.startswith("ws"):
            path = (parts.path or _WEBSOCKET_PATH) + (parts.query and f"?{parts.query}")
            if path.isascii() and path.isprintable() and " " not in path:
                return BrokerUrl(endpoint, tls, path, unknown)
        elif parts.hostname and not parts.path.strip("/"):
            return BrokerUrl(endpoint, tls, None, unknown)
    except (KeyError, ValueError):
        pass
    forms = '"mqtt://host:1883", "mqtts://host:8883" for TLS, or "wss://host/mqtt" for a WebSocket'
    raise ValueError(f"not a broker's URL; write {forms}")


def _selection(value: object) -> Selection:
    match value:
        case str() if value.strip().lower() in ("all", "live"):
            return "all" if value.strip().lower() == "all" else "live"
        case list() | tuple() if all(isinstance(name, str) for name in value):
            return tuple(name.strip().lower().replace(" ", "_") for name in value)
    raise ValueError(f'should be "all", "live", or a list of names such as ["flow_rate"], not {quote(value)}')


def _alpn(name: str) -> str:
    if not _PRINTABLE_ASCII.fullmatch(name):
        raise ValueError(f'{quote(name)} is not a protocol\'s name; write one such as "x-amzn-mqtt-ca"')
    return name


class BrokerSettings(Settings):
    """The keys that both MQTT outputs take."""

    url: Annotated[tuple[Annotated[BrokerUrl, PlainValidator(_url)], ...], ONE_OR_MANY]
    username: Annotated[str, FROM_ENVIRONMENT] | None = None
    password: Secret | None = None
    ca_file: KeyFile | None = None
    cert_file: KeyFile | None = None
    key_file: KeyFile | None = None
    client_id: Name | None = None
    protocol: Annotated[Literal["auto", "5", "3.1.1"], BeforeValidator(str)] = "auto"
    keepalive: int = Field(30, ge=1, le=65535)
    timeout: float = Field(15.0, ge=0.1, le=3600)
    retry: float = Field(15.0, ge=0.1, le=3600)
    alpn: Annotated[str, AfterValidator(_alpn)] | None = None
    interval: float = Field(0.0, ge=0, le=86400)
    points: Annotated[Selection, PlainValidator(_selection)] = "all"
    mb_per_month: float = Field(0.0, ge=0, le=1_000_000)
    backlog_rate: float = Field(50.0, ge=0.01, le=1_000_000)
    writes: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.url:
            raise ValueError("url is an empty list; add a broker")
        if self.password and self.username is None:
            raise ValueError("a password needs a username; add one")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs its certificate; add cert_file")
        if (self.ca_file or self.cert_file) and not any(url.tls for url in self.url):
            raise ValueError('certificates are used only with TLS; begin the url with "mqtts://"')
        if self.alpn and not any(url.tls for url in self.url):
            raise ValueError('alpn is part of TLS; begin the url with "mqtts://" or "wss://"')
        return self


class MqttSettings(BrokerSettings):
    prefix: str = Field("wellgate", max_length=256)
    refresh: float = Field(300.0, ge=0.1, le=86400)
    retain: bool = True

    @field_validator("prefix")
    @classmethod
    def _levels(cls, prefix: str) -> str:
        """A leading $ is for a broker's own topics, such as $aws/rules/r."""
        levels = prefix.strip("/")
        mark = "$" if levels.startswith("$") else ""
        if mark and levels.partition("/")[0] in ("$SYS", "$share"):
            raise ValueError(f"no broker takes messages under {quote(prefix)}; choose another prefix")
        return mark + "/".join(map(check_name, levels.removeprefix("$").split("/")))


class SparkplugSettings(BrokerSettings):
    protocol: Annotated[Literal["3.1.1", "5"], BeforeValidator(str)] = "3.1.1"
    """Sparkplug's data is never acknowledged, so MQTT 5 has no refusal to tell."""
    group: Name
    node: Name | None = None
    primary_host: Name | None = None
    aliases: bool = False
