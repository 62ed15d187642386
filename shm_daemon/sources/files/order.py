"""Puts rows in order of time, in bounded memory: an external merge sort.

Rows are gathered into runs that fit in memory. Each is sorted and written to a temporary file in pieces,
and the runs are then merged a piece at a time. One run alone never touches the disk.
"""

import json
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from shm_daemon.arrays import Indices
from shm_daemon.errors import InputError
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.rows import Rows

RUN_BYTES = 24 << 20
_PIECES_IN_RUN = 64
_LAST = 1 << 62
_FIXED = ("key", "tie", "time", "series", "details")


@dataclass
class Span:
    """What one pass over a stream's times shows."""

    count: int = 0
    first: int = 0
    last: int = 0
    forward: int = 0
    back: int = 0
    """How many steps go each way."""
    first_back: tuple[int, int, int] | None = None
    """The line of the first step back, and the times before and after it."""
    _previous: int = 0

    def follow(self, times: Indices, lines: Indices) -> None:
        if not len(times):
            return
        if not self.count:
            self.first = self.last = self._previous = int(times[0])
        steps = np.diff(times, prepend=self._previous)
        back = np.flatnonzero(steps < 0)
        if len(back) and not self.back:
            row = back[0]
            self.first_back = int(lines[row]), int(times[row] - steps[row]), int(times[row])
        self.forward, self.back = self.forward + int((steps > 0).sum()), self.back + len(back)
        self.first, self.last = min(self.first, int(times.min())), max(self.last, int(times.max()))
        self.count, self._previous = self.count + len(times), int(times[-1])


def overlap(one: Span, other: Span) -> bool:
    """Whether they share most of the shorter one, and not just the rows where one takes over."""
    shared = min(one.last, other.last) - max(one.first, other.first)
    return 2 * shared >= min(one.last - one.first, other.last - other.first) and shared >= 0


class Sorter:
    """Rows of one time keep their order; or turn round with the rest, in a file that is newest first."""

    def __init__(self, width: int, newest_first: bool, rate: float | None) -> None:
        """With a `rate`, samples that follow each other stay together, though another burst overlaps them."""
        self._width, self._sign = width, -1 if newest_first else 1
        self._longest_step = 1.5 * SECOND / rate if rate and not newest_first else None
        self._count, self._burst, self._previous = 0, 0, None if rate is None else -_LAST
        self._held: list[pa.Table] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._runs: list[list[tuple[int, int]]] = []
        """The position and size of each piece."""

    def add(self, rows: Rows) -> None:
        if not (count := len(rows.times)):
            return
        ties = self._sign * np.arange(self._count, self._count + count)
        details: list[str | None] = [None] * count if rows.details else []
        for row, each in rows.details.items():
            details[row] = json.dumps(each)
            if "action" in each and each["action"][0] == "withdraw":  # after the readings that it takes back
                ties[row] += _LAST
        columns = [self._keys(rows.times), ties, rows.times, rows.series]
        columns.append(pa.array(details, pa.string()) if details else pa.nulls(count, pa.string()))
        columns += [*rows.numbers, *[np.full(count, np.nan)] * (self._width - len(rows.numbers))]
        self._held.append(pa.table(columns, [*_FIXED, *map(str, range(self._width))]))
        self._count, self._bytes = self._count + count, self._bytes + self._held[-1].nbytes
        if self._bytes > RUN_BYTES:
            self._spill()

    def _keys(self, times: Indices) -> Indices:
        if self._longest_step is None:
            return times
        steps = np.diff(times, prepend=self._previous or 0)
        begins = (steps < 0) | (steps > self._longest_step)
        keys: Indices = np.concatenate([[self._burst], times[begins]])[np.cumsum(begins)]
        self._burst, self._previous = int(keys[-1]), int(times[-1])
        return keys

    def _spill(self) -> None:
        run, self._held, self._bytes = _sorted(self._held), [], 0
        self._runs.append([])
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="shm-daemon-")  # noqa: SIM115 (see close)
            for piece in run.to_batches(max(1, len(run) // _PIECES_IN_RUN)):
                self._runs[-1].append((self._file.tell(), self._file.write(piece.serialize())))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"its rows are out of order, and cannot be sorted in {tempfile.gettempdir()}: "
                f"{error.strerror}. Set TMPDIR to a folder with more room."
            ) from None
        self._schema = run.schema

    def _pieces(self, run: list[tuple[int, int]]) -> Iterator[pa.Table]:
        assert self._file
        for position, size in run:
            self._file.seek(position)
            yield pa.table(pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema))

    def __iter__(self) -> Iterator[Rows]:
        if self._runs and self._held:
            self._spill()
        tables = (
            _merged(map(self._pieces, self._runs))
            if self._runs
            else [_sorted(self._held)]
            if self._held
            else []
        )
        self._held = []
        for table in tables:
            for piece in table.to_batches(1 << 15):
                details = piece["details"]
                some = np.flatnonzero(details.is_valid().to_numpy(zero_copy_only=False)).tolist()
                yield Rows(
                    piece["time"].to_numpy(),
                    piece["series"].to_numpy(),
                    [column.to_numpy() for column in piece.columns[len(_FIXED) :]],
                    dict(zip(some, map(json.loads, details.drop_null().to_pylist()), strict=True)),
                )

    def close(self) -> None:
        if self._file:
            self._file.close()


def _sorted(tables: list[pa.Table]) -> pa.Table:
    table = pa.concat_tables(tables)
    return table.take(np.lexsort((table["tie"].to_numpy(), table["key"].to_numpy()))).combine_chunks()


def _merged(runs: Iterable[Iterator[pa.Table]]) -> Iterator[pa.Table]:
    """No row that is still on disk can come before the earliest end of a piece in hand."""
    in_hand = {run: next(run) for run in runs}
    while in_hand:
        key, tie = min((piece["key"][-1].as_py(), piece["tie"][-1].as_py()) for piece in in_hand.values())
        ready = []
        for run, piece in list(in_hand.items()):
            keys, ties = piece["key"].to_numpy(), piece["tie"].to_numpy()
            low, high = np.searchsorted(keys, key, "left"), np.searchsorted(keys, key, "right")
            count = int(low + np.searchsorted(ties[low:high], tie, "right"))
            ready.append(piece[:count])
            if count < len(piece):
                in_hand[run] = piece[count:]
            elif (following := next(run, None)) is not None:
                in_hand[run] = following
            else:
                del in_hand[run]
        yield _sorted(ready)
