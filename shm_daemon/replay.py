"""Runs structures over recorded files or a daemon's journal, and writes the same data sets as the daemon."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shm_daemon.config.structure import Structure, load_structure
from shm_daemon.errors import InputError, suggest
from shm_daemon.monitor.monitor import SETTLE, Monitor
from shm_daemon.monitor.results import DATASETS
from shm_daemon.monitor.status import Status, description, status
from shm_daemon.plugin import Record, Rejection
from shm_daemon.sources.files import read_files
from shm_daemon.storage.entries import Configuration
from shm_daemon.storage.journal import FILE_NAME, Journal
from shm_daemon.storage.parquet import STATUS_FOLDER, ParquetWriter, create_datasets, write_status
from shm_daemon.storage.playback import Playback
from shm_daemon.views import summaries

_FLUSH_SIZE = 50_000
_BATCH = 1000
_FOLDERS = (*DATASETS, STATUS_FOLDER, summaries.FOLDER)

Progress = Callable[[float], None]
Pacer = Callable[[Iterable[Record | Rejection]], Iterable[Record | Rejection]]


@dataclass(frozen=True)
class Job:
    structure: Path
    inputs: Sequence[Path]
    out: Path
    seed: int | None = None
    start: int | None = None


def replay(job: Job, progress: Progress | None = None, pace: Pacer | None = None) -> Status:
    structure = load_structure(job.structure)
    writer, keeper = ParquetWriter(job.out, structure.name), summaries.Keeper(job.out, structure.name)
    folder = data_folder(job.inputs)
    steps = (
        _from_journal(structure, folder, job.seed, progress)
        if folder
        else _from_files(structure, job, progress, pace)
    )
    for monitor in steps:
        if monitor.results.size >= _FLUSH_SIZE:
            writer.write(monitor.results)
            keeper.follow(writer.state())
    writer.write(monitor.results)
    final = status(monitor) | description(monitor)
    write_status(job.out, final)
    return final


def data_folder(inputs: Sequence[Path]) -> Path | None:
    """The daemon's data folder, if that is what the inputs are."""
    folders = [path for path in inputs if (path / FILE_NAME).is_file()]
    if folders and len(inputs) > 1:
        raise InputError(f"{folders[0]} is a daemon's data folder. Replay it on its own.")
    return folders[0] if folders else None


def _from_files(
    structure: Structure, job: Job, progress: Progress | None, pace: Pacer | None
) -> Iterator[Monitor]:
    monitor = Monitor(structure, job.seed)
    items: Iterable[Record | Rejection] = read_files(
        structure, job.inputs, start=job.start, progress=progress
    )
    for batch in _batches(pace(items) if pace else items):
        monitor.feed_all(batch)
        yield monitor
    if monitor.now is None:
        reasons = [row.summary for row in monitor.alerts.active.values()]
        reasons += [row.reason for row in monitor.results.rows["rejected"]]
        raise InputError(f"{', '.join(map(str, job.inputs))}: no row could be used. {' '.join(reasons[:1])}")
    monitor.finish()
    yield monitor


def _batches(items: Iterable[Record | Rejection]) -> Iterator[list[Record | Rejection]]:
    """A block ends a batch, so that memory stays bounded."""
    batch: list[Record | Rejection] = []
    for item in items:
        batch.append(item)
        if len(batch) >= _BATCH or (
            isinstance(item, Record) and np.ndarray in map(type, item.values.values())
        ):
            yield batch
            batch = []
    yield batch


def _from_journal(
    structure: Structure, folder: Path, seed: int | None, progress: Progress | None
) -> Iterator[Monitor]:
    """With the daemon's own file and seed, its edits are followed too, and its results come out exactly."""
    with closing(Journal(folder)) as journal:
        stored = journal.configurations()
        if structure.name not in stored:
            raise InputError(
                f"{folder} holds no structure '{structure.name}'. {suggest(structure.name, stored)}"
            )
        last = stored[structure.name]
        same = last.text == structure.text and seed in (None, last.seed)
        playback = Playback(structure, last.seed if same else seed, lambda: journal.scan(structure.name))
        end = journal.end(structure.name)
        for position, entry in journal.scan(structure.name):
            if position > end:
                break
            if same or not isinstance(entry, Configuration):
                playback.apply(position, entry)
            if progress:
                progress(position / end)
            yield playback.monitor
    if same:
        playback.monitor.feed(Record(0, action=SETTLE))
    else:
        playback.monitor.finish()
    yield playback.monitor


def inputs_for(name: str, inputs: Sequence[Path]) -> list[Path]:
    """In a fleet, a folder's NAME/ or NAME.* belongs to that structure; files named outright go to all."""
    own: list[Path] = []
    for path in inputs:
        if path.is_dir() and not data_folder([path]):
            mine = [
                child
                for child in sorted(path.iterdir())
                if child.name == name or child.name.startswith(name + ".")
            ]
            own += [child for child in mine if child.suffix != ".toml"]
        else:
            own.append(path)
    if not own:
        raise InputError(
            f"no recording for '{name}': expected {name}.csv or a folder {name}/ in {inputs[0]}."
        )
    return own


@contextmanager
def results_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write. Its content replaces any earlier results only if the replay succeeds."""
    if (out / FILE_NAME).exists():
        raise InputError(f"{out} is a daemon's data folder. Choose another --out.")
    earlier = [out / name for name in _FOLDERS if (out / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{out} already holds results. Choose another --out, or pass --overwrite.")
    for folder in earlier:
        ours = folder.is_dir() and all(
            child.suffix in (".parquet", ".json", ".summary") for child in folder.iterdir()
        )
        if not ours:
            raise InputError(f"{folder} holds files that are not results, so it is not replaced. Move it.")
    staging, new = out / ".partial", not out.exists()
    try:
        shutil.rmtree(staging, ignore_errors=True)
        create_datasets(staging)
    except OSError as error:
        raise InputError(f"{out}: cannot write results here: {error.strerror}.") from None
    try:
        yield staging
        for folder in earlier:
            shutil.rmtree(folder)
        for folder in staging.iterdir():
            folder.rename(out / folder.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if new and not any(out.iterdir()):
            out.rmdir()
