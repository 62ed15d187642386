"""Files that are either whole or absent, whenever the power fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote


class NewerFormatError(Exception):
    """Data written by a later release. It is left untouched."""

    def __init__(self, path: Path, version: object) -> None:
        super().__init__(f"{path} has format version {version}, from a later release. Upgrade shm-daemon.")


def file_stem(structure: str) -> str:
    """A structure's name, safe in any file name."""
    return quote(structure, safe="").replace(".", "%2E")


@contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[BinaryIO]:
    """The temporary name has both a dot and a suffix, so that no Parquet reader picks it up.

    `shared` is for a file that several processes may write at once.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}{os.getpid() if shared else ''}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def undisturbed(folder: Path, wait: bool = True, reading: bool = False) -> Iterator[bool]:
    """Keeps backups, which are `reading`, apart from what removes old files. Gives whether it could."""
    import fcntl  # only on Unix, as the daemon is

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(
                descriptor, (fcntl.LOCK_SH if reading else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
            )
        except BlockingIOError:
            yield False
        else:
            yield True
    finally:
        os.close(descriptor)
