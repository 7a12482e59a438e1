"""Mistakes in files that people write, told with the place and the cure."""

import difflib
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from gateway.inputs.field_words import EXAMPLES, our_words, squeezed

_MOST_LISTED = 12
_LONGEST_QUOTE = 60
_CLOSE = 0.75
"""How alike a typing slip leaves two words. At 0.6, parity passes for port."""
_DURATION = re.compile(r"(?i)(\d{1,9}(?:\.\d+)?) ?(ms|msec|s|sec|second|m|min|minute|h|hr|hour|d|day)s?")
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_SHOULD_BE = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a path in quotes",
    "dict": "a table, as in { name = 1 }",
}
"""By the first word of pydantic's kind of error."""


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


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """The choice that was meant: by another name, mistyped, or cut short. None sooner than a far one."""
    text, choices = str(word)[:_LONGEST_QUOTE], sorted(choices, key=len)
    known, wanted = {squeezed(choice): choice for choice in reversed(choices)}, squeezed(text)
    near = [known[wanted]] if wanted in known else [ours for ours in our_words(text) if ours in choices]
    if near or wanted.isdigit():
        return near[0] if near else None
    near = [known[each] for each in difflib.get_close_matches(wanted, known, cutoff=_CLOSE)]
    near = [choice for choice in near if _a_slip(text, choice)]
    part = re.compile(rf"(?i)(?<![a-z]){re.escape(text)}")
    near = near or [choice for choice in choices if len(wanted) > 2 and part.search(choice)]
    return near[0] if near else None


def _a_slip(typed: str, choice: str) -> bool:
    """Not when only the words that they share are alike: casing_pressure is no slip for base_pressure."""
    one, other = (re.findall(r"[^\W\d_]+", text.lower()) for text in (typed, choice))
    rests = "".join(w for w in one if w not in other), "".join(w for w in other if w not in one)
    return not all(rests) or difflib.SequenceMatcher(None, *rests).ratio() >= 0.6


def suggest(word: object, choices: Iterable[str]) -> str:
    """The nearest right answer, or failing that all of them when they are few."""
    known = list(dict.fromkeys(choices))
    if near := nearest(word, known):
        return f"did you mean {near!r}?"
    if len(known) > _MOST_LISTED:
        return f"none of the {len(known)} names is close to it"
    return f"use one of: {', '.join(known)}" if known else "there are none to choose from"


def in_seconds(text: object) -> float | None:
    """A time that was typed with its unit, such as 5s or 2 min."""
    match = _DURATION.fullmatch(str(text).strip())
    unit = match[2].lower() if match else ""
    return float(match[1]) * _SECONDS["ms" if unit.startswith("ms") else unit[0]] if match else None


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
        return f"unknown key; {_key_hint(model, location)}"
    if kind == "missing":
        return "this key is required; add it"
    if kind == "value_error":
        return str(mistake["ctx"]["error"])
    if kind in ("literal_error", "enum"):
        choices = mistake["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{quote(value)} is not allowed; {suggest(value, choices)}"
    key = next((step for step in reversed(location) if isinstance(step, str)), "")
    if kind == "model_type":
        form = f"[{key}]" if location[-1:] == (key,) else f"[[{key}]]"
        return f"should be one table, with its keys below {form}"
    if kind == "tuple_type":
        tables = isinstance(value, dict) or _table_at(model, location) is not _table_at(model, location[:-1])
        return f"should be a list, as in {f'[[{key}]]' if tables else '[...]'}"
    if kind in ("too_long", "string_too_long"):
        things = "characters" if isinstance(value, str) else "entries"
        return f"{len(value)} {things} are more than the limit of {mistake['ctx']['max_length']}; remove some"
    return _wrong_value(model, mistake, key)


def _wrong_value(model: type[BaseModel], mistake: Any, key: str) -> str:
    kind, location, value = mistake["type"], mistake["loc"], mistake["input"]
    found = "" if "password" in location else f", not {quote(value)}"
    if kind.startswith(("greater_than", "less_than")):
        way = "greater" if kind.startswith("greater") else "smaller"
        return f"should be {way}: use {_range(model, location, mistake['ctx'])}{found}"
    if kind == "string_pattern_mismatch":
        return f"should have the form {mistake['ctx']['pattern']}{found}"
    wanted = _SHOULD_BE.get(kind.partition("_")[0], "another kind of value")
    if kind == "float_parsing" and (seconds := in_seconds(value)) is not None:
        return f"should be a number alone{found}; a time is in seconds, as in {key} = {seconds:g}"
    return f"should be {wanted}{found}"


def _key_hint(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    """Another tool's word for a key here; else a key of another table; else a slip of the finger."""
    key, here = str(location[-1]), _fields(_table_at(model, location[:-1]))
    if ours := next((word for word in our_words(key) if word in here), None):
        return f"did you mean {ours!r}? {EXAMPLES.get(ours, '')}".rstrip()
    tables = dict(_tables(model))
    near = nearest(key, here)
    for word in (key,) if near else (key, *our_words(key)):
        if homes := [title for title, table in tables.items() if word in _fields(table)]:
            hint = f"{'it' if word == key else f'it is called {word!r}, and'} belongs {' or '.join(homes)}"
            return f"did you mean {near!r}? Otherwise {hint}" if near else hint
    return f"did you mean {near!r}?" if near else f"the keys here are: {', '.join(here)}"


def _tables(model: type[BaseModel]) -> Iterator[tuple[str, type[BaseModel]]]:
    """The file's top and each table in it, with where that is in words."""
    yield "at the top of the file, above the first table", model
    for key, field in _fields(model).items():
        if table := _model_in(field.annotation):
            several = typing.get_origin(field.annotation) is tuple
            yield f"under [[{key}]]" if several else f"under [{key}]", table


def _fields(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _table_at(model: type[BaseModel], location: tuple[int | str, ...]) -> type[BaseModel]:
    for step in location:
        if field := _fields(model).get(str(step)):
            model = _model_in(field.annotation) or model
    return model


def _range(model: type[BaseModel], location: tuple[int | str, ...], broken: Mapping[str, float]) -> str:
    """Both ends of what a key takes, where pydantic tells only the one that was passed."""
    bounds = dict(broken)
    for depth, step in enumerate(location):
        if field := _fields(_table_at(model, location[:depth])).get(str(step)):
            bounds = dict(_bounds(field)) | dict(broken)
    words = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}
    if bounds.keys() == {"ge", "le"}:
        return f"{bounds['ge']:.10g} to {bounds['le']:.10g}"
    return " and ".join(f"{text} {bounds[name]:.10g}" for name, text in words.items() if name in bounds)


def _bounds(part: Any) -> Iterator[tuple[str, float]]:
    yield from ((name, getattr(part, name)) for name in ("ge", "gt", "le", "lt") if hasattr(part, name))
    inner = (*part.metadata, part.annotation) if isinstance(part, FieldInfo) else typing.get_args(part)
    for each in inner:
        yield from _bounds(each)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
