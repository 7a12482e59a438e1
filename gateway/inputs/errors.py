"""Mistakes in files that people write, told with the place and the cure."""

import difflib
import typing
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

_MOST_LISTED = 8
_LONGEST_QUOTE = 60


class InputError(ValueError):
    """A site file, profile or point list is wrong. The text has one line for each mistake."""


class Settings(BaseModel):
    """A table of keys in a TOML file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _switch_only_where_one_belongs(cls, value: Any, info: ValidationInfo) -> Any:
        """Otherwise `address = true` would pass as 1."""
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and bool not in (kind, *typing.get_args(kind)):
            raise ValueError(f"should be a number, a text or a list, not {str(value).lower()}")
        return value


_S = TypeVar("_S", bound=Settings)


def quote(value: object) -> str:
    """A user's value, short enough and plain enough for one line of a message."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    """The nearest right answer, or failing that all of them when they are few."""
    known = {choice.lower(): choice for choice in choices}
    wanted = str(word).lower()[:_LONGEST_QUOTE]
    near = difflib.get_close_matches(wanted, known, n=1, cutoff=0.6)
    near = near or sorted((choice for choice in known if wanted and wanted in choice), key=len)
    if not near and len(known) <= _MOST_LISTED:
        return f"use one of: {', '.join(known.values())}" if known else "there are none to choose from"
    near = near or difflib.get_close_matches(wanted, known, n=1, cutoff=0)
    return f"did you mean {known[near[0]]!r}?"


def validate(model: type[_S], data: Mapping[str, Any], where: str, context: object = None) -> _S:
    """Check a table against its model. `where` begins each line of the error."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        # A misspelt key is also a missing one; the spelling is the mistake to show first.
        mistakes = sorted(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
        lines = (f"{where}{_place(data, mistake['loc'])}{_explain(model, mistake)}" for mistake in mistakes)
        raise InputError("\n".join(lines)) from None


def entry_label(index: int, entry: object) -> str:
    """How a message names one table of an array: by its name, else by its position from 1."""
    name = entry.get("name") if isinstance(entry, Mapping) else None
    return f"[{quote(name)}]" if isinstance(name, str) else f"[{index + 1}]"


def _place(data: Any, location: tuple[int | str, ...]) -> str:
    path = ""
    for step in location:
        if isinstance(step, int):
            data = data[step] if isinstance(data, list) else None
            path += entry_label(step, data)
        else:
            data = data.get(step) if isinstance(data, Mapping) else None
            path += f".{step}"
    return f"{path.lstrip('.')}: " if path else ""


def _explain(model: type[BaseModel], mistake: Any) -> str:
    kind, location, value = mistake["type"], mistake["loc"], mistake["input"]
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(location[-1], _keys(model, location[:-1]))}"
    if kind == "missing":
        return "this key is required; add it"
    if kind == "value_error":
        return str(mistake["ctx"]["error"])
    if kind in ("literal_error", "enum"):
        choices = mistake["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{quote(value)} is not allowed; {suggest(value, choices)}"
    if kind == "model_type":
        return f"should be one table, as in [{location[-1]}]"
    if kind == "tuple_type":
        return f"should be a list, as in {f'[[{location[-1]}]]' if isinstance(value, dict) else '[...]'}"
    found = "" if "password" in location else f", not {quote(value)}"
    return f"{mistake['msg'].removeprefix('Input ')}{found}"


def _keys(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for step in location:
        fields = {field.alias or name: field for name, field in model.model_fields.items()}
        if step in fields:
            model = _model_in(fields[str(step)].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
