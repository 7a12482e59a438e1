"""The `[mqtt]` and `[sparkplug]` tables."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, PlainValidator, field_validator, model_validator

from gateway.config.fields import FROM_ENVIRONMENT, ONE_OR_MANY, KeyFile, Name, Secret, check_name
from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import Settings

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    endpoint: Endpoint
    tls: bool

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.endpoint}"


def _url(value: object) -> BrokerUrl:
    # The text is never quoted back: it may hold a password.
    if "@" in str(value):
        raise ValueError("a URL takes no user or password; use the keys username and password")
    try:
        parts = urlsplit(str(value).strip())
        if parts.hostname and not parts.path.strip("/"):
            return BrokerUrl(
                Endpoint(parts.hostname, parts.port or _PORTS[parts.scheme]), parts.scheme == "mqtts"
            )
    except (KeyError, ValueError):
        pass
    raise ValueError('not a broker\'s URL; write "mqtt://host:1883", or "mqtts://host:8883" for TLS')


class BrokerSettings(Settings):
    """The connection keys that both MQTT outputs take."""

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
        return self


class MqttSettings(BrokerSettings):
    prefix: str = Field("wellgate", max_length=256)
    refresh: float = Field(300.0, ge=0.1, le=86400)

    @field_validator("prefix")
    @classmethod
    def _levels(cls, prefix: str) -> str:
        return "/".join(map(check_name, prefix.strip("/").split("/")))


class SparkplugSettings(BrokerSettings):
    protocol: Annotated[Literal["3.1.1", "5"], BeforeValidator(str)] = "3.1.1"
    """Sparkplug's data is never acknowledged, so MQTT 5 has no refusal to tell."""
    group: Name
    node: Name | None = None
    primary_host: Name | None = None
