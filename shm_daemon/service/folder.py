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

_FILE, _LOCK = "daemon.json", "lock"


def is_in_use(folder: Path) -> bool:
    with suppress(OSError), (folder / _LOCK).open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def exclusive(folder: Path) -> Iterator[int]:
    """Gives the lock's descriptor. Workers inherit it, so those of a killed daemon also keep others out."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK).open("a")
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
        if not (folder / FILE_NAME).exists() and any(folder.glob("*/part-*.parquet")):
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

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            return cls(**json.loads((folder / _FILE).read_text()))
        except FileNotFoundError:
            return cls()
        except (ValueError, TypeError):
            return cls(had_session=True)  # its client id is gone, and so is that session

    def save(self, folder: Path) -> None:
        with replacing(folder / _FILE) as file:
            file.write(json.dumps(vars(self)).encode())  # in one call, since the intake thread may write
