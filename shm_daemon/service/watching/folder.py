"""Watches a folder, and reads each file again whenever it has changed."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin import Record, Rejection
from shm_daemon.plugin.sources import Inbox, Source
from shm_daemon.service.watching.news import Item, batches, news, size_of
from shm_daemon.service.watching.snapshot import digest, snapshot
from shm_daemon.sources.documents import rejection
from shm_daemon.sources.files.merge import merged
from shm_daemon.sources.files.reading import open_files
from shm_daemon.storage.journal import Journal

logger = logging.getLogger(__name__)

_POLL_SECONDS = 5.0
"""A network folder gives no notice of what another host writes."""
_FINISHED_SECONDS = 60.0
"""A file unchanged for this long is taken to be whole."""
_MOST_TOLD = 100_000
_LEFT_ALONE = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", ".toml", ".md", "~")


class _Mark(NamedTuple):
    """How far a file has been taken. It only saves work: without it, the journal tells what is new."""

    state: str = ""
    """The file's size and times, once nothing more is to be had from it as it is."""
    size: int = 0
    digest: str = ""
    through: int | None = None
    held: int = 0
    """The readings and samples up to that time."""


class WatchedFolder(Source):
    """`fleet` gives every structure by each of its names, with None for those of other shards."""

    def __init__(
        self,
        address: str,
        memory: MutableMapping[str, Any],
        data: Path,
        fleet: Callable[[], Mapping[str, Structure | None]],
    ) -> None:
        super().__init__(address, memory)
        self._folder, self._data, self._fleet = Path(address), data, fleet
        if not self._folder.is_dir():
            raise InputError(f"--watch {address}: there is no such folder.")
        if self._folder.resolve().is_relative_to(data.resolve()):
            raise InputError(f"--watch {address}: choose a folder outside --data.")
        self._tried: dict[str, tuple[str, float, object]] = {}
        """By file, its state, since when it has had that, and how it was last read."""
        self._told: set[str] = set()
        self._changes: Iterator[object] | None = None

    def wait(self, stopping: threading.Event) -> None:
        try:
            import watchfiles

            self._changes = self._changes or watchfiles.watch(
                self._folder,
                stop_event=stopping,
                rust_timeout=round(1000 * _POLL_SECONDS),
                yield_on_timeout=True,
                raise_interrupt=False,
            )
            next(self._changes)
        except (StopIteration, ImportError, OSError, RuntimeError):  # polling goes on without notices
            self._changes = None
            stopping.wait(_POLL_SECONDS)

    def poll(self, inbox: Inbox) -> None:
        fleet, files = self._fleet(), {}
        for path in self._files(self._folder):
            with suppress(FileNotFoundError):
                files[path.relative_to(self._folder).as_posix()] = path.stat()
        for name in sorted(files, key=lambda name: (files[name].st_mtime_ns, name)):
            if structure := self._owner(name, fleet):
                facts = files[name]
                state = f"{structure.names[0]} {facts.st_size} {facts.st_mtime_ns} {facts.st_ctime_ns}"
                if _Mark(*self.memory.get(name, ())).state != state:
                    self._visit(name, state, structure, inbox)
        for name in {*self.memory, *self._tried} - files.keys() if files else ():  # a share may be unmounted
            self.memory.pop(name, None)
            self._tried.pop(name, None)

    def _files(self, folder: Path) -> Iterator[Path]:
        for path in folder.iterdir():
            if path.name.startswith((".", "~")) or path.name.lower().endswith(_LEFT_ALONE):
                continue
            if path.is_file():
                yield path
            elif path.is_dir() and not path.is_symlink() and not path.samefile(self._data):
                with suppress(FileNotFoundError):
                    yield from self._files(path)

    def _owner(self, name: str, fleet: Mapping[str, Structure | None]) -> Structure | None:
        """By its folder, or the longest name that it starts with. A lone structure has all."""
        first = name.partition("/")[0]
        stems = (
            first[:end]
            for end in range(len(first), 0, -1)
            if first[end : end + 1] in ("", "." * (first == name))
        )
        if (stem := next((each for each in stems if each in fleet), None)) is not None:
            return fleet[stem]
        if len({each and each.name for each in fleet.values()}) == 1:
            return next(iter(fleet.values()))
        self._say_once(f"No structure reads {self._folder / name}. Put it in NAME/, or call it NAME.*.")
        return None

    def _visit(self, name: str, state: str, structure: Structure, inbox: Inbox) -> None:
        last, since, how = self._tried.get(name, ("", 0.0, None))
        if last != state:
            since, how = time.monotonic(), None
        finished = time.monotonic() - since >= _FINISHED_SECONDS
        if how == (finished, structure.text):
            return
        path, mark = self._folder / name, _Mark(*self.memory.get(name, ()))
        with TemporaryDirectory(prefix="shm-watch-") as scratch:
            try:
                copy, cut = snapshot(path, Path(scratch), finished)
                mark = self._take(copy, path, mark, structure, inbox)
                self.memory[name] = list(mark._replace(state="" if cut else state))
            except FileNotFoundError:
                return
            except (InputError, PermissionError) as error:
                if finished:  # until then it may only be half written
                    reason = str(error).replace(str(Path(scratch) / path.name), str(path))
                    self._say_once(reason)
                    inbox.records(
                        structure.name, [rejection(str(path), reason, "", path.stat().st_mtime_ns // 1000)]
                    )
        self._tried[name] = (state, since, (finished, structure.text))

    def _take(self, copy: Path, path: Path, mark: _Mark, structure: Structure, inbox: Inbox) -> _Mark:
        items = self._read(copy, path, structure)
        through, count = None, 0
        if mark.through is not None and digest(copy, mark.size) == mark.digest:
            later, counted = _skip_through(items, mark.through)
            if counted == mark.held:
                items, through, count = later, mark.through, counted
            else:
                items = self._read(copy, path, structure)
        open_time, open_count, may_grow = None, 0, False
        with closing(Journal(self._data)) as journal:
            for batch in batches(items):
                if fresh := news(batch, structure, journal):
                    inbox.records(structure.name, fresh)
                for record in (item for item in batch if isinstance(item, Record)):
                    if record.time != open_time and open_time is not None:
                        through, count, open_count = open_time, count + open_count, 0
                    open_time, open_count = record.time, open_count + size_of(record)
                    may_grow = np.ndarray in map(type, record.values.values())
        if open_time is not None and not may_grow:
            through, count = open_time, count + open_count
        return _Mark("", size := copy.stat().st_size, digest(copy, size), through, count)

    def _read(self, copy: Path, path: Path, structure: Structure) -> Iterator[Item]:
        streams = open_files(structure, [copy], quiet=True)
        if not all(stream.timing.dated for stream in streams):
            raise InputError(f"{path}: it has no dates, so its readings cannot be placed in time.")
        for file in {stream.file for stream in streams}:
            shaky = (f"{file.label}: {each}" for each in file.assumptions.values() if each.shaky)
            for message in chain(file.warnings.values(), shaky):
                self._say_once(message.replace(str(copy), str(path)))
        for item in merged(streams, None):
            if isinstance(item, Rejection):  # with a time that stays the same, so that it is stored once
                source, reason = (each.replace(str(copy), str(path)) for each in (item.source, item.reason))
                item = rejection(source, reason, item.payload, item.time or structure.settings.built)
            yield item

    def _say_once(self, message: str) -> None:
        if message not in self._told:
            self._told = set() if len(self._told) > _MOST_TOLD else self._told
            self._told.add(message)
            logger.warning("%s", message)


def _skip_through(items: Iterator[Item], through: int) -> tuple[Iterator[Item], int]:
    """The later records, and how much the others held. Rejections all stay."""
    count, kept = 0, []
    for item in items:
        if isinstance(item, Record) and item.time <= through:
            count += size_of(item)
            continue
        kept.append(item)
        if isinstance(item, Record):
            break
    return chain(kept, items), count
