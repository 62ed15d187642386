"""Plugins that fetch readings: from a database, a serial line or a vendor's service.

A source hands over what it finds, and notes its progress only once that call has returned. After a crash it
may hand the same over again, and whatever has a time of its own is then dropped as a repeat.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import MutableMapping, Sequence
from typing import Any, Protocol

from shm_daemon.plugin.records import Record, Rejection


class Inbox(Protocol):
    """The journal's two doors, which MQTT and HTTP use too. A call returns once all is on disk, or raises."""

    def message(self, topic: str, payload: bytes) -> None:
        """Routed and decoded like one from the broker."""

    def records(self, structure: str, items: Sequence[Record | Rejection]) -> None:
        """With times of their own, and in the channels' units. Equal ones in one call all count."""


class Source(ABC):
    """The first line of a subclass's docstring describes it to users."""

    def __init__(self, address: str, memory: MutableMapping[str, Any]) -> None:
        """Raises `InputError` if the address is unfit."""
        self.address, self.memory = address, memory
        """JSON values that outlive a restart, apart from the last minute's before a crash."""

    @abstractmethod
    def poll(self, inbox: Inbox) -> None:
        """Hands over what is new. An error shows in /readyz, and the call is made again."""

    def wait(self, stopping: threading.Event) -> None:
        """Until it is worth polling again."""
        stopping.wait(1.0)
