"""Kinds of value that recur in a site file: names, addresses, zones, paths and secrets."""

import os
import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, SecretStr, ValidationInfo

from gateway.inputs.endpoints import Endpoint, parse_endpoint
from gateway.inputs.errors import quote
from gateway.inputs.zones import parse_zone

_LONGEST_NAME = 64
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@dataclass(frozen=True, slots=True)
class Origin:
    """What validators know about the file that they check."""

    folder: Path
    secrets: bool
    """False when no output will start, so passwords and key files need not be at hand."""


def check_name(name: str) -> str:
    """Names become levels of MQTT topics and parts of URLs."""
    safe = "".join(c if c.isprintable() and c not in "/\\+#" else "-" for c in name).strip().lstrip("$.")
    safe = safe[:_LONGEST_NAME].strip()
    if not name:
        raise ValueError("an empty name would break an MQTT topic; give one")
    if name != safe:
        rule = f"use 1 to {_LONGEST_NAME} characters, none of / \\ + #, and no leading $, dot or space"
        hint = f"; did you mean {safe!r}?" if safe else ""
        raise ValueError(f"{quote(name)} would break an MQTT topic: {rule}{hint}")
    return name


def _in_folder(value: Path, info: ValidationInfo) -> Path:
    if "\0" in str(value):
        raise ValueError("a path cannot hold a NUL character; remove it")
    return Path(os.path.abspath(info.context.folder / value)) if info.context else value


def _readable(path: Path, info: ValidationInfo) -> Path:
    if info.context and info.context.secrets and not (os.path.isfile(path) and os.access(path, os.R_OK)):
        raise ValueError(f"cannot read {path}; check the path and its permissions")
    return path


def _from_environment(value: Any, info: ValidationInfo) -> Any:
    match = _VARIABLE.fullmatch(value) if isinstance(value, str) else None
    if match is None or (info.context and not info.context.secrets):
        return value
    if not os.environ.get(match[1]):
        raise ValueError(f"the environment variable {match[1]} is not set; set it before starting")
    return os.environ[match[1]]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


ONE_OR_MANY = BeforeValidator(_listed)
Name = Annotated[str, AfterValidator(check_name)]
Zone = Annotated[tzinfo, PlainValidator(parse_zone)]
Listen = Annotated[Endpoint, PlainValidator(parse_endpoint)]
SitePath = Annotated[Path, AfterValidator(_in_folder)]
KeyFile = Annotated[SitePath, AfterValidator(_readable)]
FROM_ENVIRONMENT = BeforeValidator(_from_environment)
Secret = Annotated[SecretStr, FROM_ENVIRONMENT]
Seconds = Annotated[float, Field(gt=0, le=7 * 86400)]
