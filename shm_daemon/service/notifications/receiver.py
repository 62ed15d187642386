"""What every receiver of alerts has, and what it is told."""

import hashlib
import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from shm_daemon.plugin import format_time
from shm_daemon.storage.alerts import UNWATCHED, Alert

PATIENCE = 10.0
"""Seconds to wait for a receiver's answer."""

Severity = Callable[[Alert], str]


class UndeliveredError(Exception):
    """Its text goes to the log, so it never holds the receiver's address."""


class RefusedError(UndeliveredError):
    """The receiver is up, but objects to this very alert."""


class Receiver(ABC):
    kind: ClassVar[str]

    def __init__(self, address: str, severity: Severity) -> None:
        self.key = hashlib.sha256(f"{self.kind} {address}".encode()).hexdigest()
        """Names its queue. The address may hold a secret, so it is not stored."""
        self.severity = severity

    def wants(self, alert: Alert) -> bool:
        return True

    @abstractmethod
    def send(self, alert: Alert) -> None:
        """Returns only once the receiver has taken it."""

    def rest(self, firing: Callable[[], Sequence[Alert]]) -> bool:
        """Called whenever its queue is empty. Returns whether the receiver was heard from."""
        return False

    def document(self, alert: Alert) -> dict[str, str | None]:
        row = alert.row
        line = f"{headline(alert)}. {row.summary}"
        return {
            "id": alert.id,
            "structure": alert.structure,
            **row._asdict(),
            "time": format_time(row.time),
            "severity": self.severity(alert),
            "text": html.escape(line, quote=False),  # chat services show this key, and read <...> as markup
        }


def headline(alert: Alert) -> str:
    row = alert.row
    about = ", ".join(filter(None, (row.model, row.channel)))
    state = "no longer watched" if row.state == UNWATCHED else "still firing" if alert.reminder else row.state
    return f"{alert.structure}: {row.name}{f' ({about})' if about else ''} is {state}"
