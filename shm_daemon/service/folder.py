"""The data folder: one daemon at a time, and what it remembers about itself."""

import fcntl
import json
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from shm_daemon.errors import InputError
from shm_daemon.storage.files import replacing
from shm_daemon.storage.journal import FILE_NAME

MEMO_FILE, LOCK_FILE = "daemon.json", "lock"


def is_in_use(folder: Path) -> bool:
    with suppress(OSError), (folder / LOCK_FILE).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def exclusive(folder: Path, restoring: bool = False) -> Iterator[int]:
    """Gives the lock's descriptor. Workers inherit it, so those of a killed daemon also keep others out."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / LOCK_FILE).open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot use this data folder: {error.strerror}.") from None
    with lock:
        for _ in range(60):
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.05)
        else:
            raise InputError(
                f"{folder} is in use by another daemon. Stop that one, or choose another folder."
            )
        if not (restoring or (folder / FILE_NAME).exists()) and any(folder.glob("*/part-*.parquet")):
            raise InputError(
                f"{folder} holds results but no {FILE_NAME}. Restore it, or choose another folder."
            )
        yield lock.fileno()


@dataclass
class Memo:
    version: int = 1
    client_id: str = field(default_factory=lambda: f"shm-{secrets.token_hex(8)}")
    filters: list[str] = field(default_factory=list)
    had_session: bool = False
    names: dict[str, str] = field(default_factory=dict)
    """By structure file, the name that it last gave."""
    decoders: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What decoders remember, such as a sensor's metadata."""
    watched: list[str] | None = None
    """The structures of the last run."""
    earlier_files: dict[str, str] = field(default_factory=dict)
    """By structure, its file before its topics were edited, while messages may be queued for those."""
    streaks: dict[str, list[int]] = field(default_factory=dict)
    """By structure, the messages in a row that gave it nothing: now, and at most before a good one."""
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What each source remembers of its progress."""
    gap: str | None = None
    """Why data may be missing, until that has been announced."""
    home: list[str] | None = None
    """The machine, and the inodes of the lock and the journal. A copy of the folder has others."""
    copy_mark: str | None = None
    """Set in a copy, which keeps off its original's broker session."""
    given_id: str | None = None
    """The original's --client-id."""
    reached: int = 0
    """A position that the journal has had."""
    stamp: int | None = None
    """The journal's."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            return cls(**json.loads((folder / MEMO_FILE).read_text()))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            used = (folder / FILE_NAME).exists()  # then its client id is gone, and so is that session
            alone = used and not (folder / "checkpoints").exists()
            gap = "The journal is all that this folder holds, as after a restore, so data may be missing."
            return cls(had_session=used, gap=gap if alone else None)

    def save(self, folder: Path) -> None:
        with replacing(folder / MEMO_FILE) as file:
            file.write(json.dumps(vars(self)).encode())  # in one call, since the intake thread may write

    def session(self, given: str | None) -> str:
        """The client id to connect with. `given` is --client-id."""
        if self.copy_mark and given in (None, self.given_id):
            return f"{given or self.client_id}-{self.copy_mark}"
        return given or self.client_id
