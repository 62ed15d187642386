"""Plugins that simulate a structure whose truth is known."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from shm_daemon.plugin.records import Record


class Scenario(ABC):
    """Entry point group `shm_daemon.scenarios`. The docstring's first line describes it to users."""

    demo_seconds: ClassVar[float] = 40
    """How long `demo` takes to play all the records."""

    @abstractmethod
    def structure(self) -> str:
        """The text of a commented structure file."""

    @abstractmethod
    def records(self, seed: int) -> Iterator[Record]:
        """A finite history in time order, all in the past, in which something worth an alert happens."""

    def files(self) -> dict[str, str]:
        """Further text files that the structure file names, by relative path."""
        return {}
