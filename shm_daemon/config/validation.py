"""Turns a settings class's complaints into one message that names the key and the fix."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, tzinfo
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from shm_daemon.errors import InputError, suggest

SettingsT = TypeVar("SettingsT", bound=BaseModel)


class KeyedError(InputError):
    """A mistake at a dotted key of the structure file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.key, self.problem = key, problem


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Puts `key` in front of any mistake found inside."""
    try:
        yield
    except KeyedError as error:
        raise KeyedError(f"{key}.{error.key}".rstrip("."), error.problem) from None
    except InputError as error:
        raise KeyedError(key, str(error)) from None


def validate(
    kind: type[SettingsT], table: object, timezone: tzinfo = UTC, other_keys: Iterable[str] = ()
) -> SettingsT:
    """`other_keys` share the table but are read elsewhere; they are offered as suggestions."""
    try:
        return kind.model_validate(table, context={"timezone": timezone})
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        path = first["loc"]
        if first["type"] == "extra_forbidden":
            known = [*_keys_at(kind, path[:-1]), *(other_keys if len(path) == 1 else ())]
            problem = f"unknown key. {suggest(str(path[-1]), known)}"
        elif first["type"] == "missing":
            problem = "this key is required."
        elif first["type"] == "value_error":
            problem = str(first["ctx"]["error"])
        elif first["type"] == "literal_error":
            choices = first["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            problem = f"{first['input']!r} is not allowed. {suggest(str(first['input']), choices)}"
        elif first["type"] in ("model_type", "dict_type"):
            problem = f"should be a table of keys, not {first['input']!r:.60}."
        else:
            problem = f"{first['msg'].removeprefix('Input ')}, not {first['input']!r:.60}."
        raise KeyedError(".".join(map(str, path)), problem) from None


def _keys_at(kind: type[BaseModel], path: tuple[int | str, ...]) -> list[str]:
    for step in path:
        if isinstance(step, str) and step in kind.model_fields:
            kind = settings_in(kind.model_fields[step].annotation) or kind
    return [field.alias or name for name, field in kind.model_fields.items()]


def settings_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(settings_in, get_args(annotation))), None)
