"""Turns state that is declared as dataclasses into what a checkpoint can hold, and back.

The fields' annotations say how to read them. A field with `init=False` is a cache, and is not saved.
A field that a checkpoint lacks, because it is older than the field, takes its default.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

_KIND = "$kind"
"""Names a dataclass, for the fields that may hold one of several."""

UNSAVED = {"saved": False}
"""Metadata for a field that its owner supplies again after a restore."""

StateT = TypeVar("StateT")


def encode(value: Any) -> Any:
    """The result shares arrays with `value`."""
    if hasattr(value, "packed"):
        return value.packed()
    if is_dataclass(value):
        names = _annotations(cast(Any, type(value)))
        return {_KIND: type(value).__name__} | {name: encode(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value.value if isinstance(value, Enum) else value


def decode(kind: type[StateT], data: Any) -> StateT:
    return cast(StateT, _decode(kind, data))


def _decode(kind: Any, data: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if data is None:
        return None
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        if len(options) > 1:
            options = [option for option in options if option.__name__ == data[_KIND]]
        return _decode(options[0], data)
    if hasattr(kind, "unpacked"):
        return kind.unpacked(data)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _annotations(kind).items()
        return kind(**{name: _decode(hint, data[name]) for name, hint in hints if name in data})
    if origin in (dict, Mapping):
        return {key: _decode(arguments[1], item) for key, item in data.items()}
    if origin is tuple and arguments[-1] is not Ellipsis:
        return tuple(_decode(hint, item) for hint, item in zip(arguments, data, strict=True))
    if origin in (list, tuple):
        return origin(_decode(arguments[0], item) for item in data)
    return kind(data) if isinstance(kind, type) and issubclass(kind, Enum) else data


@cache
def _annotations(kind: type[Any]) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {
        field.name: hints[field.name] for field in fields(kind) if field.init and field.metadata != UNSAVED
    }
