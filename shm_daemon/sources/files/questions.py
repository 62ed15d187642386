"""What a file leaves open, and a setting would settle.

`replay` stops at a question and warns of an assumption. `init --from` drafts both, marked CHECK.
"""

import json
from dataclasses import dataclass

from shm_daemon.errors import InputError


def as_toml(value: str | int) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


@dataclass(frozen=True)
class Assumption:
    key: str
    value: str | int
    reason: str
    """A clause that can follow "CHECK:"."""
    shaky: bool = True
    """Neither evidence nor custom is clearly for it, so a replay warns."""

    def __str__(self) -> str:
        return f"{self.reason}. It is read as {self.key} = {as_toml(self.value)}; set that to confirm it."


Assumptions = dict[str, Assumption]
"""By key."""


class Question(InputError):
    """The file cannot be read until a setting is given; `guess` has the likeliest one."""

    def __init__(self, message: str, guess: Assumption | None = None) -> None:
        super().__init__(message)
        self.guess = guess
