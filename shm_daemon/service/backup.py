"""A backup is a zip of a data folder. It is consistent though the daemon runs on, and holds nobody up.

Checkpoints are copied first, then the results, and the journal last. So each is at least as new as those
before it, which is just what a crash leaves, and a start recovers from it in the same way. The outbox is left
out: by the time of a restore, people have been told more than it knows.
"""

import json
import os
import shutil
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp
from typing import NamedTuple

from shm_daemon.errors import InputError
from shm_daemon.monitor.results import DATASETS
from shm_daemon.plugin import SECOND, format_time
from shm_daemon.service.folder import LOCK_FILE, MEMO_FILE, Memo, exclusive
from shm_daemon.service.provenance import machine, mark_as_copy
from shm_daemon.service.settings import wall_clock
from shm_daemon.storage import journal, outbox
from shm_daemon.storage.database import Database
from shm_daemon.storage.files import NewerFormatError, replacing, undisturbed
from shm_daemon.storage.formats import refuse_newer
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.outbox import Outbox
from shm_daemon.storage.parquet import STATUS_FOLDER

VERSION = 1
_MANIFEST = "backup.json"
_FOLDERS = ("checkpoints", *DATASETS, STATUS_FOLDER)
_SQLITE = b"SQLite format 3\0"
_STAGING, _REPLACED = ".restoring", "replaced-"
_CHUNK = 1 << 22


class Contents(NamedTuple):
    structures: list[str]
    last_arrival: int | None

    def __str__(self) -> str:
        until = "" if self.last_arrival is None else f", up to {_to_the_second(self.last_arrival)}"
        return f"{len(self.structures)} structure(s){until}"


class Restored(NamedTuple):
    contents: Contents
    is_copy: bool
    replaced: Path | None
    """Where the folder's earlier content is."""


def back_up(folder: Path, out: Path) -> Contents:
    if not (folder / journal.FILE_NAME).is_file():
        raise InputError(f"{folder} has no {journal.FILE_NAME}. Give a daemon's --data.")
    if out.exists() and not _is_backup(out):
        raise InputError(f"{out} exists, and is no backup, so it is not replaced. Choose another --out.")
    refuse_newer(folder)
    try:
        with replacing(out) as file, TemporaryDirectory(prefix=".backup-", dir=out.parent) as scratch:
            os.fchmod(file.fileno(), (folder / journal.FILE_NAME).stat().st_mode & 0o666)
            with zipfile.ZipFile(file, "w") as archive:
                contents = _fill(archive, folder, Path(scratch))
    except (OSError, sqlite3.OperationalError) as error:
        raise OSError(f"{out}: the backup failed, and any earlier one is untouched: {error}") from None
    return contents


def _fill(archive: zipfile.ZipFile, folder: Path, scratch: Path) -> Contents:
    with undisturbed(folder, reading=True):
        for path in _files(folder):
            with suppress(FileNotFoundError):  # a start makes up for one that was being rebuilt
                _pack(archive, path, path.relative_to(folder).as_posix())
        with closing(Journal(folder)) as original:
            original.copy_to(scratch / journal.FILE_NAME)
    contents = _checked(scratch, folder / journal.FILE_NAME)
    _pack(archive, scratch / journal.FILE_NAME, journal.FILE_NAME)
    origin = {"version": VERSION, "machine": machine(), "folder": str(folder.resolve())}
    archive.writestr(_MANIFEST, json.dumps(origin))
    return contents


def _files(folder: Path) -> Iterator[Path]:
    """Each folder is listed only when its turn comes."""
    yield folder / MEMO_FILE
    for name in _FOLDERS:
        yield from sorted(path for path in (folder / name).glob("[!.]*") if path.is_file())


def _pack(archive: zipfile.ZipFile, path: Path, name: str) -> None:
    with path.open("rb") as source, archive.open(name, "w", force_zip64=True) as target:
        shutil.copyfileobj(source, target, _CHUNK)


def _is_backup(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist()
    return False


def _checked(folder: Path, origin: Path) -> Contents:
    try:
        with closing(Journal(folder, writable=True)) as copy:
            if not (fault := copy.fault()):
                return Contents(sorted(copy.configurations()), copy.last()[1])
    except (InputError, sqlite3.DatabaseError) as error:
        fault = str(error).removeprefix(f"{folder / journal.FILE_NAME}: ").rstrip(".")
    raise InputError(f"{origin}: the journal is damaged ({fault}). Use an earlier backup.")


def restore(file: Path, folder: Path, overwrite: bool, take_over: bool) -> Restored:
    """`file` may also be a copy of the journal alone. Nothing in the folder changes until all is checked."""
    with exclusive(folder, restoring=True):
        staging = folder / _STAGING
        earlier = any(map(_is_replaced, folder.iterdir()))
        if earlier and not overwrite:
            raise InputError(
                f"{folder} is not empty. Choose another --data, or pass --overwrite, which moves its "
                "content aside."
            )
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            origin = _unpack(file, staging)
            refuse_newer(staging)
            contents = _checked(staging, file)
            if not contents.structures:
                raise InputError(f"{file} holds no structure, so it is no daemon's journal.")
            is_copy = _renew_memo(staging, folder, contents, _is_at_home(origin, staging, folder), take_over)
            _keep_outbox(folder, staging)
            replaced = _move_aside(folder) if earlier else None
            # The journal comes last, so a daemon refuses a folder that a crash left half done.
            for path in sorted(staging.iterdir(), key=lambda path: path.name == journal.FILE_NAME):
                path.rename(folder / path.name)
            os.sync()
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    return Restored(contents, is_copy, replaced)


def _is_replaced(path: Path) -> bool:
    return path.name not in (LOCK_FILE, _STAGING, "lost+found") and not path.name.startswith(_REPLACED)


def _unpack(file: Path, staging: Path) -> tuple[str, str] | None:
    """Gives the machine and the folder that it came from, if it says."""
    try:
        with file.open("rb") as source:
            if source.read(len(_SQLITE)) == _SQLITE:
                with closing(Database(file, journal.VERSION, "", writable=False)) as bare:
                    bare.copy_to(staging / journal.FILE_NAME)
                return None
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}.") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{file}: the journal is damaged ({error}). Use an earlier backup.") from None
    try:
        with zipfile.ZipFile(file) as archive:
            origin = json.loads(archive.read(_MANIFEST))
            if origin["version"] > VERSION:
                raise NewerFormatError(file, origin["version"])
            members = [
                archive.getinfo(journal.FILE_NAME),
                *(each for each in archive.infolist() if _belongs(each)),
            ]
            if (size := sum(each.file_size for each in members)) > shutil.disk_usage(staging).free:
                raise InputError(f"{staging.parent} needs room for {size} bytes.")
            for member in members:
                with archive.open(member) as packed, replacing(staging / member.filename) as target:
                    shutil.copyfileobj(packed, target, _CHUNK)
            return origin["machine"], origin["folder"]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, NotImplementedError) as error:
        raise InputError(f"{file} is damaged, or is no backup ({error}). Nothing was changed.") from None


def _belongs(member: zipfile.ZipInfo) -> bool:
    """Apart from the journal. No name can lead out of the folder."""
    match PurePosixPath(member.filename).parts:
        case (name,):
            return name == MEMO_FILE
        case (parent, name):
            return parent in _FOLDERS and not name.startswith(".")
    return False


def _is_at_home(origin: tuple[str, str] | None, staging: Path, folder: Path) -> bool:
    """Holding the original's own folder is proof that its daemon is not running."""
    if origin != (machine(), str(folder.resolve())):
        return False
    here = Memo.load(folder)  # containers have no machine id, and all use one path
    return bool(machine()) or (here.client_id == Memo.load(staging).client_id and not here.copy_mark)


def _renew_memo(staging: Path, folder: Path, contents: Contents, at_home: bool, take_over: bool) -> bool:
    """Returns whether the folder is to keep off its original's broker session."""
    packed = (staging / MEMO_FILE).exists()
    memo = Memo.load(staging if packed else folder)
    if take_over:
        memo.copy_mark = None
    elif packed and not at_home:
        mark_as_copy(memo)
    memo.home, memo.stamp, memo.reached = None if packed else memo.home, None, 0
    memo.gap = (
        f"The data folder was restored from a backup of {contents}. What was received after that is missing "
        "until it is sent again."
    )
    memo.save(staging)
    return bool(memo.copy_mark)


def _keep_outbox(folder: Path, staging: Path) -> None:
    """It knows what people were told since the backup, and what they have yet to be."""
    with suppress(InputError, sqlite3.DatabaseError), closing(Outbox(folder, writable=False)) as newer:
        if not newer.fault():
            newer.copy_to(staging / outbox.FILE_NAME)


def _move_aside(folder: Path) -> Path:
    aside = Path(mkdtemp(prefix=f"{_REPLACED}{_to_the_second(wall_clock())[:10]}-", dir=folder))
    for path in sorted(
        filter(_is_replaced, folder.iterdir()), key=lambda path: path.name != journal.FILE_NAME
    ):
        path.rename(aside / path.name)
    return aside


def _to_the_second(time: int) -> str:
    return format_time(time // SECOND * SECOND)
