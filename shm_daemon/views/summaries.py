"""A small summary of each data set's full segments, so that years of history are read only once.

A summary is a thinned table in `summaries/`, stamped with the last segment in it. It is only a cache: one
that is missing, damaged or older than that segment is made again.
"""

import logging
import math
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from shm_daemon.arrays import State
from shm_daemon.storage.files import file_stem
from shm_daemon.storage.formats import WIDENED, in_present_format
from shm_daemon.storage.parquet import segment_paths
from shm_daemon.storage.retention import absorbed_through
from shm_daemon.storage.tables import schema
from shm_daemon.views.thinning import SHAPES, thin_by_age

logger = logging.getLogger(__name__)

FOLDER = "summaries"
_STAMP = b"shm_daemon.summary.1"
_ROWS_AT_ONCE = 100_000
_KEEPER_SECONDS = 0.2
_WITH_HORIZONS = ("reliability", "predictions")


class Thinned(NamedTuple):
    table: pa.Table
    unread: int
    """Full segments that are left out, for lack of time."""


class Summary:
    """One structure's rows of one data set."""

    def __init__(self, folder: Path, dataset: str, structure: str) -> None:
        self._folder, self._dataset, self._structure = folder, dataset, structure
        self._shape = SHAPES[dataset]
        self._columns = ["time", *self._shape.keys, *self._shape.others]
        self._path = folder / FOLDER / f"{file_stem(structure)}.{dataset}.summary"

    def read(self, seconds: float = math.inf, store: bool = False) -> Thinned:
        """The summary with the open segment. `seconds` bounds the time spent on bringing it up to date."""
        table, waiting = self.update(seconds, store)
        if waiting:
            table = self._add(table, waiting[-1])
        return Thinned(table, max(len(waiting) - 1, 0))

    def update(self, seconds: float, store: bool) -> tuple[pa.Table, list[Path]]:
        """The summary, and the segments not in it. The last never goes in, since it may still grow."""
        deadline = time.monotonic() + seconds
        table, waiting = self._load()
        done = 0
        while done < len(waiting) - 1 and (not done or time.monotonic() < deadline):
            stamp = _stamp(waiting[done])
            table = self._add(table, waiting[done])
            done += 1
        if done and store:
            self._store(thin_by_age(table, self._shape), stamp)
        return table, waiting[done:]

    def _load(self) -> tuple[pa.Table, list[Path]]:
        with suppress(OSError, KeyError, ValueError), pq.ParquetFile(self._path) as file:
            stamp = (file.schema_arrow.metadata or {})[_STAMP].decode()
            last = self._folder / self._dataset / stamp.partition(" ")[0]
            if stamp == _stamp(last) and file.schema_arrow.names == self._columns:
                later = self._all_after(last) if absorbed_through(last) else _segments_after(last)
                return file.read(use_threads=False).replace_schema_metadata(), later
        empty = schema(self._dataset).empty_table().select(self._columns).replace_schema_metadata()
        return empty, segment_paths(self._folder, self._dataset, self._structure)

    def _all_after(self, segment: Path) -> list[Path]:
        """Merged segments leave gaps in the numbers."""
        return [
            path for path in segment_paths(self._folder, self._dataset, self._structure) if path > segment
        ]

    def _add(self, table: pa.Table, segment: Path) -> pa.Table:
        columns = self._columns + (["horizon_years"] if self._dataset in _WITH_HORIZONS else [])
        with pq.ParquetFile(segment) as file:
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False):
                rows = pa.Table.from_batches([self._drawable(batch)])
                if self._dataset in WIDENED and rows.num_columns < len(columns):
                    rows = in_present_format(self._dataset, rows)
                rows = rows.select(self._columns)
                table = pa.concat_tables([table, rows.replace_schema_metadata()])
                if len(rows) and len(table) > _ROWS_AT_ONCE:
                    table = thin_by_age(table, self._shape)
        return table

    def _drawable(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Without old forecasts, and without readings whose time is known to be wrong."""
        if self._dataset in _WITH_HORIZONS:
            return batch.filter(pc.equal(batch["horizon_years"], 0))
        if self._dataset == "readings" and batch["flag"].null_count < len(batch):
            return batch.filter(pc.not_equal(batch["flag"], "clock").fill_null(True))
        return batch

    def _store(self, table: pa.Table, stamp: str) -> None:
        """A worker and the page may both be here. Either's summary is right, so the later one wins."""
        temporary = self._path.with_name(f".{os.getpid()}-{threading.get_ident()}.tmp")
        try:
            self._path.parent.mkdir(exist_ok=True)
            pq.write_table(table.replace_schema_metadata({_STAMP: stamp}), temporary, compression="zstd")
            temporary.replace(self._path)
        except OSError as error:
            logger.debug("Cannot keep %s: %s", self._path, error)
            with suppress(OSError):
                temporary.unlink()


class Keeper:
    """Summarises segments as their writer leaves them behind, so that nobody waits for that later."""

    def __init__(self, folder: Path, structure: str) -> None:
        self._summaries = {dataset: Summary(folder, dataset, structure) for dataset in SHAPES}
        self._reached = dict.fromkeys(SHAPES, 0)

    def follow(self, ends: State) -> None:
        """`ends` is the `ParquetWriter`'s state."""
        for dataset, summary in self._summaries.items():
            number, rows = ends[dataset]
            if (last := number if rows else number - 1) > self._reached[dataset]:
                # A damaged segment must not stop the monitor. The page reports it.
                with suppress(OSError, ValueError):
                    self._reached[dataset] = last
                    self._reached[dataset] -= len(summary.update(_KEEPER_SECONDS, store=True)[1]) > 1


def _stamp(segment: Path) -> str:
    facts = segment.stat()
    return f"{segment.name} {facts.st_size} {facts.st_mtime_ns}"


def _segments_after(segment: Path) -> list[Path]:
    """Found by number, since a folder of raw readings can hold too many files to list in time."""
    prefix, _, digits = segment.stem.rpartition("-")
    found, number, misses = [], int(digits), 0
    while misses < 3:  # the writer skips a number if its open segment is taken away
        number += 1
        if (path := segment.with_name(f"{prefix}-{number:08d}.parquet")).exists():
            found.append(path)
            misses = 0
        else:
            misses += 1
    return found
