"""Events that the daemon has to tell of. They go through the journal, and each monitor raises the alert."""

import logging
from collections import deque
from collections.abc import Collection

from shm_daemon.monitor.monitor import notice_record
from shm_daemon.service.intake import Intake, JournalUnavailableError
from shm_daemon.storage.journal import Addition

logger = logging.getLogger(__name__)


class Notices:
    def __init__(self) -> None:
        self._waiting: deque[tuple[str, str, Collection[str] | None]] = deque()

    def add(self, name: str, summary: str, structures: Collection[str] | None = None) -> None:
        """From any thread. By default it concerns every structure."""
        logger.warning("%s", summary)
        self._waiting.append((name, summary, structures))

    def journal(self, intake: Intake, now: int, everyone: Collection[str]) -> bool:
        """Returns whether all are on disk. The others are kept for the next time."""
        while self._waiting:
            name, summary, structures = self._waiting[0]
            record = notice_record(now, name, summary)
            try:
                intake.submit(
                    [Addition(each, record) for each in (everyone if structures is None else structures)]
                ).result()
            except JournalUnavailableError:
                return False
            self._waiting.popleft()
        return True
