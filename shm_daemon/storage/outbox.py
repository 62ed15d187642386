"""Alerts on their way to people. They wait here, on disk, until each receiver has taken them."""

from collections.abc import Sequence
from pathlib import Path

from shm_daemon.monitor.results import AlertRow


class Outbox:
    """One connection. Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def add(self, structure: str, position: int, alerts: Sequence[AlertRow]) -> None:
        """Durably. A position at or before the structure's last one is being played again, and is ignored."""

    def skip_to(self, structure: str, position: int) -> None:
        """Alerts up to this journal position have been dealt with elsewhere."""

    def close(self) -> None:
        return None
