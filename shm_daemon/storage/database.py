"""What the journal and the outbox share: a versioned SQLite file whose commits reach the disk."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shm_daemon.storage.files import NewerFormatError

_BUSY_SECONDS = 60


class Database:
    """One connection. Use it from one thread at a time. `schema` makes a new file, and stamps its version."""

    def __init__(self, path: Path, version: int, schema: str, writable: bool) -> None:
        self.path = path
        address = f"{path.resolve().as_uri()}?mode={'rwc' if writable else 'ro'}"
        self._database = sqlite3.connect(
            address, timeout=_BUSY_SECONDS, uri=True, isolation_level=None, check_same_thread=False
        )
        (found,) = self._database.execute("PRAGMA user_version").fetchone()
        if found > version:
            raise NewerFormatError(path, found)
        if writable:
            self._database.execute("PRAGMA synchronous = FULL")
            if found == 0:
                self._database.executescript(schema)

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """What is changed inside is on the disk when this ends, or none of it is."""
        self._database.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._database.execute("COMMIT")
        finally:
            if self._database.in_transaction:
                self._database.execute("ROLLBACK")
