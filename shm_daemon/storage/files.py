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
