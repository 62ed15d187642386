"""What the journal and the outbox share: a versioned SQLite file whose commits reach the disk."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from shm_daemon.storage.files import NewerFormatError

_BUSY_SECONDS = 60
_FULL_UNDER = 1_000_000


class Database:
    """One connection. Use it from one thread at a time. `schema` brings a file to `version`."""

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
            if found < version:
                self._database.executescript(schema)

    def close(self) -> None:
        self._database.close()

    def explain(self, error: Exception) -> str:
        """SQLite often reports a full disk as no more than an I/O error."""
        with suppress(OSError):
            if (free := shutil.disk_usage(self.path.parent).free) < _FULL_UNDER:
                return f"the disk is full, with {free} bytes free ({error})"
        if "I/O" in str(error):
            return f"{error}; the disk may be failing, or full up to a quota or a limit on files' size"
        return str(error)

    def copy_to(self, path: Path) -> None:
        """Of one instant. In a single step, since a copy by parts starts again after every write."""
        with closing(sqlite3.connect(path)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            copy.execute("PRAGMA synchronous = OFF")
            self._database.backup(copy, pages=-1)

    def fault(self) -> str | None:
        """Reads the whole file."""
        try:
            (found,) = self._database.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.DatabaseError as error:
            return str(error)
        return None if found == "ok" else " ".join(found.split())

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
