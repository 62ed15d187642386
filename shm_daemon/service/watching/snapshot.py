"""A copy of a file that may still be being written, without its unfinished last line."""

import codecs
import hashlib
import mmap
import shutil
from pathlib import Path

_LINE_ENDS = {codecs.BOM_UTF16_LE: b"\n\0", codecs.BOM_UTF16_BE: b"\0\n"}
_NOT_BY_LINES = (".json", ".gz", ".bz2", ".xz", ".zip")


def snapshot(path: Path, folder: Path, finished: bool) -> tuple[Path, bool]:
    """Also gives whether its end was left off. Half of `1.53` would pass for a reading."""
    copy = Path(shutil.copyfile(path, folder / path.name))
    with copy.open("r+b") as file:
        head = file.read(4096)
        ends = [_LINE_ENDS[head[:2]]] if head[:2] in _LINE_ENDS else [] if b"\0" in head else [b"\n", b"\r"]
        if finished or not head or not ends or path.suffix.lower() in _NOT_BY_LINES:
            return copy, False
        with mmap.mmap(file.fileno(), 0) as content:
            size, whole = (
                len(content),
                max((at + len(end) for end in ends if (at := content.rfind(end)) >= 0), default=0),
            )
        file.truncate(whole)
    return copy, whole < size


def digest(path: Path, size: int) -> str:
    """Of the file's first bytes."""
    found = hashlib.blake2b(digest_size=12)
    with path.open("rb") as file:
        while size > 0 and (chunk := file.read(min(size, 1 << 20))):
            found.update(chunk)
            size -= len(chunk)
    return found.hexdigest()
