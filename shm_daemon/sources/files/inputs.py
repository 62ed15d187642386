"""From what the user named (files, folders, patterns, archives) to single files and their readers."""

import bz2
import glob
import gzip
import io
import logging
import lzma
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from shm_daemon.config import units
from shm_daemon.config.input_settings import StructureInput
from shm_daemon.errors import InputError
from shm_daemon.plugin import registry
from shm_daemon.plugin.readers import Reader, Source, Table, check_expansion
from shm_daemon.sources.files.foreign import advice_for
from shm_daemon.sources.files.questions import Assumptions, Question
from shm_daemon.sources.files.tables import upright
from shm_daemon.sources.files.titles import Titles

log = logging.getLogger(__name__)

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_WRAPPERS = (".gz", ".bz2", ".xz")
_NEVER_DATA = re.compile(r"[._]|~\$|(readme|license|licence)\b", re.IGNORECASE)


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every kind; the user gets one that names the file."""
    try:
        yield
    except InputError as error:
        raise Question(f"{label}: {error}", getattr(error, "guess", None)) from None
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise InputError(f"{label}: the file is damaged or cannot be read ({cause:.200}).") from error


class _Stream(io.RawIOBase):
    """Decompressed bytes, with an eye on how much the file has expanded."""

    def __init__(self, file: "InputFile") -> None:
        self._count = 0
        self._opened = ExitStack()
        self._packed = self._opened.enter_context(file.location.open("rb"))
        stream: Any = self._packed
        self._first = 0
        if file.member:
            archive = self._opened.enter_context(zipfile.ZipFile(stream))
            stream = self._opened.enter_context(archive.open(file.member))
            self._first = file.member.header_offset
        head = stream.peek(6)
        unpack = next((unpack for mark, unpack in _COMPRESSIONS.items() if head.startswith(mark)), None)
        self._stream = self._opened.enter_context(unpack(stream)) if unpack else stream
        self.plain = not (unpack or file.member)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self._stream.readinto(buffer)
        self._count += count
        check_expansion(self._packed.tell() - self._first, self._count)
        return count

    def close(self) -> None:
        self._opened.close()
        super().close()


class InputFile(Source):
    def __init__(
        self,
        location: Path,
        member: zipfile.ZipInfo | None,
        settings: StructureInput,
        titles: Titles,
        within: "InputFile | None" = None,
    ) -> None:
        """`within` is the archive that was unpacked to `location`, if it was itself inside one."""
        self.location, self.member, self._within = location, member, within
        self.label: str = (
            f"{within.label if within else location}/{member.filename}" if member else str(location)
        )
        self.name = _unwrapped(PurePath(self.label))
        self.size = member.compress_size if member else location.stat().st_size
        self.encoding, self.sheet = settings.encoding, settings.sheet
        self.separator, self.header_row = settings.separator, settings.header_row
        self.assumptions: Assumptions = {}
        self.warnings: dict[str, str] = {}
        self.quiet = True
        """Warnings are only gathered, until the file is known to be of use."""
        self._format, self._titles = settings.file_format, titles
        self._path: Path | None = None
        self.advice: str | None = None
        """What to do about a format that is known, but cannot be read."""

    def open(self) -> BinaryIO:
        return io.BufferedReader(_Stream(self))

    def path(self) -> Path:
        if self._path is None:
            with _Stream(self) as stream:
                path = self.location
                if not stream.plain:
                    folder = tempfile.mkdtemp(prefix="shm-daemon-")
                    weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
                    with (path := Path(folder, "unpacked")).open("wb") as copy:
                        shutil.copyfileobj(stream, copy)
            self._path = path
        return self._path

    def knows(self, title: str) -> bool:
        return self._titles.knows(title)

    def wants(self, title: str) -> bool:
        return self._titles.wants(title)

    def warn(self, message: str, once: str = "") -> None:
        """Of the messages with the same `once`, only the first is given."""
        if (once or message) not in self.warnings and not self.quiet:
            log.warning("%s", message)
        self.warnings.setdefault(once or message, message)

    def is_unit(self, text: str) -> bool:
        return units.is_unit(text)

    def reader(self) -> Reader | None:
        """The one that recognises the content, else the one for the suffix."""
        with self.open() as stream:
            head = stream.read(512)
        if not head:
            raise InputError("the file is empty.")
        if head.startswith(b"PK\3\4"):
            with zipfile.ZipFile(self.path()) as archive:
                check_expansion(self.size, sum(member.file_size for member in archive.infolist()))
        if self._format:
            chosen: Reader = registry.load("readers", self._format)()
            return chosen
        by_suffix = (reader for reader in _readers() if self.name.suffix.lower() in reader.suffixes)
        recognising = next((reader for reader in _readers() if reader.recognises(head)), None)
        self.advice = None if recognising else advice_for(head)
        return recognising or (None if self.advice else next(by_suffix, None))

    def tables(self) -> list[Table]:
        reader = self.reader()
        if self.advice:
            raise InputError(self.advice)
        tables = list((reader or registry.load("readers", "table")()).tables(self))
        return [_qualified(upright(table), self.name.stem) for table in tables]


def _qualified(table: Table, stem: str) -> Table:
    """Each column is also known as sheet/title, and last as file/title."""
    prefixes = [*filter(None, [table.name]), stem]
    columns = [
        replace(column, aliases=(*column.aliases, *(f"{prefix}/{column.title}" for prefix in prefixes)))
        for column in table.columns
    ]
    return replace(table, columns=columns)


@cache
def _readers() -> list[Reader]:
    readers = []
    for name in registry.installed("readers"):
        try:
            readers.append(registry.load("readers", name)())
        except registry.PluginError as error:
            log.warning("%s", error)
    return readers


def _unwrapped(name: PurePath) -> PurePath:
    return name.with_suffix("") if name.suffix.lower() in _WRAPPERS else name


def _natural(name: object) -> list[Any]:
    """part2 comes before part10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split("([0-9]{1,20})", str(name)))]


def _members(path: Path) -> list[zipfile.ZipInfo] | None:
    """The files in an archive. A workbook and a set of NumPy arrays are zipped too, but are one file."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4" or path.suffix.lower() in (".npz", ".ods"):
            return None
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return None
            members = [member for member in archive.infolist() if not member.is_dir()]
    check_expansion(path.stat().st_size, sum(member.file_size for member in members))
    return sorted(members, key=lambda member: _natural(member.filename))


def _is_hidden(relative: PurePath) -> bool:
    return any(_NEVER_DATA.match(part) for part in relative.parts)


def expanded(given: Path) -> list[Path]:
    """The path itself if it exists, else what it matches as a pattern."""
    matches = glob.iglob(str(given), recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
    return [given] if given.exists() else sorted(map(Path, matches), key=_natural)


def find_files(
    inputs: Sequence[Path], settings: StructureInput, titles: Titles, quiet: bool = False
) -> list[InputFile]:
    """A file that is named is always read. Of a folder or archive, those in a known format are."""

    def recordings(files: list[InputFile]) -> Iterator[InputFile]:
        for file in files:
            with blaming(file.label):
                known = file.size > 0 and file.reader() is not None
            if known:
                yield file
            elif file.name.suffix not in (".toml", ".md"):
                left_out.setdefault(file.advice or "it is empty or in no known format.", []).append(
                    file.label
                )

    def unpacked(path: Path, members: list[zipfile.ZipInfo], outer: InputFile | None) -> Iterator[InputFile]:
        for member in members:
            if not _is_hidden(PurePath(member.filename)):
                file = InputFile(path, member, settings, titles, outer)
                with blaming(file.label):
                    inner = (
                        _members(file.path())
                        if outer is None and file.name.suffix.lower() == ".zip"
                        else None
                    )
                yield from [file] if inner is None else unpacked(file.path(), inner, file)

    def within(path: Path, named: bool) -> Iterator[InputFile]:
        if path.is_dir():
            for child in sorted(path.rglob("*"), key=_natural):
                if child.is_file() and not _is_hidden(child.relative_to(path)):
                    yield from within(child, named=False)
            return
        with blaming(str(path)):
            if not path.is_file():
                raise InputError("a pipe or device cannot be replayed. Save it to a file first.")
            members = _members(path)
        files = (
            [InputFile(path, None, settings, titles)] if members is None else [*unpacked(path, members, None)]
        )
        yield from files if named and len(files) == 1 else recordings(files)

    found: dict[tuple[Path, int], InputFile] = {}
    left_out: dict[str, list[str]] = {}
    for given in inputs:
        if not (paths := expanded(given)):
            raise InputError(f"{given}: there is no such file.")
        files = [file for path in paths for file in within(path, path is given)]
        while left_out and not quiet:
            reason, labels = left_out.popitem()
            more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
            log.warning("%s%s: left out, as %s", ", ".join(labels[:5]), more, reason)
        if not files:
            suffixes = sorted(suffix for reader in _readers() for suffix in reader.suffixes)
            raise InputError(f"{given}: it holds no recording. Known kinds are {', '.join(suffixes)}.")
        for file in files:
            found.setdefault(
                (file.location.resolve(), file.member.header_offset if file.member else -1), file
            )
    return list(found.values())
