"""Check the keys and values of one table of the configuration, forgiving how people type them."""

import math
import re
import typing
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

import msgspec

from spdempi.errors import InputError, blaming, excerpt, suggestion
from spdempi.problem.scope import Scope

Settings = TypeVar("Settings", bound=msgspec.Struct)

_CLOCK = re.compile(r"(?:([0-9]{1,6})-)?([0-9]{1,6}):([0-9]{1,2}):([0-9]{1,2}(?:\.[0-9]+)?)")
_SIZE = re.compile(r"([0-9]{1,20}\.?[0-9]*)\s*(?:([kmgtp])(i?))?b?", re.IGNORECASE)


def table(key: str, value: Any, known: Iterable[str] | None, required: Iterable[str] = ()) -> dict[str, Any]:
    """`value` as a table with all the `required` keys, and only `known` ones."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key or 'configuration'}: expected a table of keys and values, found {excerpt(value)}.")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            raise InputError(f"{prefix}{name}: unknown key. {suggestion(str(name), known)}")
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name}: this key is required. Add it.")
    return dict(value)


def listed(value: Any) -> list[Any]:
    """`value` as a list, for where one item may stand without its brackets."""
    return value if isinstance(value, list) else [value]


def word(text: str) -> str:
    """`text` without case, accents or surrounding space: "Itô" is "ito"."""
    if (text := text.strip().lower()).isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def converted(key: str, value: Any, kind: Any, scope: Scope) -> Any:
    """`value` as the type `kind`. Text stands for a word, a number or an expression, as the type asks."""
    parts, words, holder = _prepared(kind)
    if words and isinstance(value, str) and word(value) in words:
        return word(value)
    plain = value
    if int in parts or float in parts:
        items = [
            scope.constant(key, item) if isinstance(item, str) and not (words and item.isalpha()) else item
            for item in listed(value)
        ]
        plain = items if isinstance(value, list) else items[0]
        if any(isinstance(item, float) and not math.isfinite(item) for item in items):
            raise InputError(f"{key}: {excerpt(value)} is not finite. Give a finite value.")
    try:
        return msgspec.convert([plain], holder, strict=False).value
    except (msgspec.ValidationError, OverflowError, UnicodeError):
        pass
    described = [part.description for part in parts if isinstance(part, msgspec.Meta) and part.description]
    expected = " or ".join([*described, *(f'"{each}"' for each in words)]) or "a finite number"
    hint = suggestion(value, words) if words and isinstance(value, str) else ""
    raise InputError(f"{key}: expected {expected}, found {excerpt(value)}. {hint if '?' in hint else ''}".rstrip())


@cache
def _prepared(kind: Any) -> tuple[list[Any], list[str], Any]:
    """The parts of `kind`, its words, and a struct that holds one: msgspec works out any other type at each call."""
    parts, holder = _parts(kind), msgspec.defstruct("Holder", [("value", kind)], array_like=True)
    return parts, [part for part in parts if isinstance(part, str)], holder


def _parts(kind: Any) -> list[Any]:
    """The types, literal words and constraints from which `kind` is made."""
    if typing.get_origin(kind) is tuple:
        return [float]
    return [part for argument in typing.get_args(kind) for part in _parts(argument)] or [kind]


@cache
def _fields(kind: type[msgspec.Struct]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.name: field for field in msgspec.structs.fields(kind)}


def settings(key: str, value: Any, kind: type[Settings], scope: Scope, **readers: Callable[[Any], Any]) -> Settings:
    """The table at `key` as the struct `kind`. `readers` translate a key's special notation first."""
    fields = _fields(kind)
    found = table(key, value, fields, required=[name for name, field in fields.items() if field.required])
    for name, item in found.items():
        if name in readers:
            with blaming(f"{key}.{name}"):
                item = readers[name](item)
        found[name] = converted(f"{key}.{name}", item, fields[name].type, scope)
    return kind(**found)


def seconds(value: Any) -> Any:
    """Seconds for "HH:MM:SS" or Slurm's "D-HH:MM:SS"; anything else as it is."""
    if not isinstance(value, str) or not re.search(r":|\d\s*[hmsd]", value):
        return value
    if not (match := _CLOCK.fullmatch(value.strip())):
        raise InputError(f'expected seconds or "HH:MM:SS", found {excerpt(value)}.')
    return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


def size_in_bytes(value: Any) -> Any:
    """Bytes for a size such as "16 GB" or "500 MiB"; anything else as it is."""
    if not isinstance(value, str | int | float) or (not isinstance(value, str) and not value < 4096):
        return value
    if not (match := _SIZE.fullmatch(str(value).strip())) or (not match[2] and float(match[1]) < 4096):
        raise InputError(f'expected a size with its unit, such as "16 GB" or "1.5 GiB", found {excerpt(value)}.')
    return float(match[1]) * (1024 if match[3] else 1000) ** " kmgtp".index((match[2] or " ").lower())
