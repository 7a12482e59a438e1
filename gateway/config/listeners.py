"""The `[[modbus]]` and `[web]` tables: the ports that the gateway listens on."""

import ipaddress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, PrivateAttr, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from gateway.config.fields import ONE_OR_MANY, Listen, Secret
from gateway.inputs.endpoints import Endpoint
from gateway.inputs.errors import Settings, quote
from gateway.profiles.dialect import LOWER, UPPER
from gateway.wire.word_order import WordOrder

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface


def _network(value: object) -> Network:
    try:
        return ipaddress.ip_network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError(f'{quote(value)} is not an IP address or a network, as in "10.0.0.0/24"') from None


def _rp16_order(value: Any) -> Any:
    return {"1": WordOrder.ABCD, "2": WordOrder.CDAB}.get(str(value), value)


class ListenerSettings(Settings):
    """Who may connect, how many, and for how long."""

    allow: Annotated[tuple[Annotated[Network, PlainValidator(_network)], ...] | None, ONE_OR_MANY] = None
    max_connections: int = Field(64, ge=1, le=1000)
    idle_timeout: float = Field(600.0, ge=0, le=7 * 86400)
    """0: never."""
    _typed: tuple[Interface, ...] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _keep_allow_as_typed(cls, table: Any, check: ModelWrapValidatorHandler[Self]) -> Self:
        settings = check(table)
        if isinstance(table, dict) and settings.allow:
            entries = table["allow"] if isinstance(table["allow"], list | tuple) else [table["allow"]]
            settings._typed = tuple(ipaddress.ip_interface(str(entry).strip()) for entry in entries)
        return settings

    @property
    def widened(self) -> list[Interface]:
        """Entries of `allow` such as 10.0.0.5/24, which look like one client and mean a network."""
        return [each for each in self._typed if each.ip != each.network.network_address]

    def admits(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return self.allow is None or any(address in network for network in self.allow)


class ModbusSettings(ListenerSettings):
    listen: Listen = Endpoint("127.0.0.1", 5020)
    word_order: Annotated[WordOrder, UPPER, BeforeValidator(_rp16_order)] = WordOrder.ABCD
    zero_based: bool = False
    on_stale: Annotated[Literal["exception", "hold"], LOWER] = "exception"
    on_missing: Annotated[Literal["exception", "fill"], LOWER] = "exception"
    writes: bool = False

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.writes and not self.allow:
            raise ValueError('writes = true needs the PLCs\' addresses, as in allow = ["10.0.0.5"]')
        return self


class WebSettings(Settings):
    listen: Listen = Endpoint("127.0.0.1", 8080)
    password: Secret | None = None

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.password is not None and not self.password:
            raise ValueError("the password is empty; give one, or remove the key")
        if not is_loopback(self.listen.host) and not self.password:
            raise ValueError('listening beyond loopback needs a password; add password = "${WEB_PASSWORD}"')
        return self


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
