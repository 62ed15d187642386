"""What goes into a monitor."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from shm_daemon.arrays import Array
from shm_daemon.errors import InputError

Value: TypeAlias = float | str | Array
"""A finite number; text as given (a grade, `<0.05`); or a block of samples at the channel's rate, the
first of them at the record's time, with NaN for a missing one. Numbers are in the channel's unit."""

RESERVED_KEYS = frozenset({"time", "age", "id", "note", "action", "target"})
"""The keys of a record that cannot name a channel."""

USER_ACTIONS = {
    "withdraw": "take back the readings made at this time (of the target channel, with this value)",
    "repair": "restart the target model's deterioration from this time",
    "survived": "the target limit had not been reached by this time",
    "accept": "the target model's present behaviour is the new normal",
    "offset": "from this time the target channel's sensor reads too high by this value",
    "acknowledge": "someone is dealing with the target alert, so its reminders stop",
}

_NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_BOUND = re.compile(r"(<=|>=|<|>|≤|≥)\s*+(.+)")


@dataclass(frozen=True, slots=True)
class Action:
    """Something done rather than measured: one of `USER_ACTIONS`, or the daemon's own passing of time."""

    kind: str
    target: str | None = None
    value: float | None = None


@dataclass(frozen=True, slots=True)
class Record:
    """A time with channel values or an action. With neither, it asks for an assessment."""

    time: int
    values: Mapping[str, Value] = field(default_factory=dict)
    action: Action | None = None
    id: str | None = None
    note: str | None = None
    received: int | None = None
    """When the daemon took it in; None for a recorded file."""
    author: str | None = None
    """The name of the token that it came with. A sender cannot set it."""


@dataclass(frozen=True, slots=True)
class Rejection:
    """A message, row or cell that could not become a record."""

    source: str
    reason: str
    payload: str
    time: int | None = None


def parse_number(text: str) -> float:
    """A finite decimal number; stricter than `float`, which takes `1_0`, `nan` and `1e999`."""
    if _NUMBER.fullmatch(text.strip()) and math.isfinite(number := float(text.strip())):
        return number
    raise InputError(f"{text!r:.60} is not a number.")


def parse_bound(text: str) -> tuple[float, int] | None:
    """`<0.05` gives (0.05, -1), `>3` gives (3, +1), and any other text None."""
    match = _BOUND.fullmatch(text.strip())
    if match is None:
        return None
    return parse_number(match[2]), -1 if match[1][0] in "<≤" else 1
