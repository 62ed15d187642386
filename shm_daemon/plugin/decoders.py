"""Plugins that read a payload format.

A decoder only takes a message apart. Matching fields to channels, time zones, units, sentinels and repeats
are then dealt with in the same way for every format.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from shm_daemon.errors import InputError

MAX_PAYLOAD = 16_000_000
"""Bytes of one message, before and after it is unzipped."""
MAX_RECORDS = 100_000
"""Records, lines or rows in one message."""
MAX_NAME = 1000
"""Characters of a name that a format repeats for each field or record."""

_MOST_CONTAINERS = 1_500_000
"""Objects and lists in one message. Each takes some 70 bytes of memory, for as few as 3 in the payload."""
_Kind = TypeVar("_Kind")
_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "text"}


@dataclass(frozen=True, slots=True)
class Frame:
    """What one source said at one time."""

    fields: Mapping[str, Any] = field(default_factory=dict)
    """By name: a number, text, a list or array of samples, or an object of more fields."""
    time: object = None
    """As `parse_time` takes it; None if the format gives none."""
    tags: Mapping[str, Any] = field(default_factory=dict)
    """What tells this source from others, for a channel's `where`."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By field, where the message states one."""
    rate: float | None = None
    """Samples a second, where the message states it. It must be the channel's."""
    relative: bool = False
    """The time was worked out from the arrival, so it cannot show that a message is a repeat."""
    fault: str | None = None
    """Why this part of the message cannot be read. The other frames still count."""


class Decoder(ABC):
    """The first line of a subclass's docstring describes it to users. One instance serves all topics."""

    default_field: ClassVar[str | None] = None
    """For a format that has one nameless field. Otherwise a channel looks for its own name."""
    times_in_fields: ClassVar[bool] = True
    """Whether a field called `time`, `ts` or the like dates a frame that has no time of its own."""

    def __init__(self, memory: MutableMapping[str, Any]) -> None:
        self.memory = memory
        """JSON values that outlive a restart. Keep them few, and replace them seldom and whole."""

    def companions(self, topic: str) -> list[str]:
        """Further topic filters that are needed to read this one. Raises `InputError` if it is unfit."""
        return []

    def spelling(self, key: str, value: str) -> str:
        """For a tag that can be written in several ways, the one by which `where` compares it."""
        return value

    @abstractmethod
    def decode(self, topic: str, payload: bytes, received: int) -> Iterable[Frame]:
        """No frames for a message that is not meant to hold readings; `InputError` for an unreadable one."""


def text_of(payload: bytes) -> str:
    try:
        return payload.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise InputError("the payload is not UTF-8 text.") from None


def json_of(payload: bytes, or_text: bool = False) -> Any:
    """With `or_text`, a payload such as `ON` or `<0.05` is given back as it is."""
    text = text_of(payload)
    if len(text) > _MOST_CONTAINERS and text.count("{") + text.count("[") > _MOST_CONTAINERS:
        raise InputError(f"a message holds at most {_MOST_CONTAINERS} objects and lists. Send it in parts.")
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError("the payload is nested too deeply.") from None
    except ValueError as error:
        if or_text and not text.lstrip().startswith(("{", "[")):
            return text
        raise InputError(f"the payload is not valid JSON: {error}.") from None


def expect(value: object, kind: type[_Kind], what: str) -> _Kind:
    """A part of a JSON document, which must be an object, a list or text."""
    if isinstance(value, kind):
        return value
    raise InputError(
        f"{what} should be {_KINDS[kind]}, not {'missing' if value is None else repr(value):.60}."
    )


def short_name(name: str, what: str) -> str:
    if len(name) > MAX_NAME:
        raise InputError(f"{what} has over {MAX_NAME} characters.")
    return name
