"""Makes damaged segments again from the journal, with a second monitor, while the first stays up to date.

Only the segments at fault are replaced, and they keep their numbers, so checkpoints stay true. Their sound
neighbours say which stretch of the journal they held. A neighbour too old to say is made again with them.
"""

import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from shm_daemon.arrays import State
from shm_daemon.storage import parquet
from shm_daemon.storage.files import file_stem
from shm_daemon.storage.journal import Journal
from shm_daemon.storage.parquet import (
    Span,
    read_if_sound,
    segment_path,
    set_aside,
    span_of,
    with_span,
    write_segment,
)
from shm_daemon.storage.patrol import Damage
from shm_daemon.storage.playback import Playback
from shm_daemon.storage.tables import schema, to_table

_STAGING = ".mending"
_ROWS_AT_ONCE = 200


@dataclass
class Gap:
    """A run of segments, and the journal positions that it lies between."""

    dataset: str
    numbers: range
    damaged: list[int]
    after: int
    through: int
    written: int = 0
    rows: list[Any] = field(default_factory=list)
    tables: list[pa.Table] = field(default_factory=list)


def gaps_in(folder: Path, structure: str, damage: Damage, ends: State, position: int) -> Iterator[Gap]:
    """All is written up to `position`, and no segment that was open when the damage was found still is."""
    for dataset, numbers in damage.items():

        def span(number: int, dataset: str = dataset) -> Span:
            table = read_if_sound(segment_path(folder, dataset, structure, number))
            return Span() if table is None else span_of(table)

        end, last = ends[dataset][0] + bool(ends[dataset][1]), -1
        for number in numbers:
            if number <= last:
                continue
            first, last, after, through = number, number, None, None
            while first > 0 and (after := span(first - 1).through) is None:
                first -= 1
            while last + 1 < end and (through := span(last + 1).after) is None:
                last += 1
            run = range(first, last + 1)
            own = [each for each in numbers if each in run]
            yield Gap(dataset, run, own, after or 0, position if through is None else through)


def leave_empty(folder: Path, structure: str, gap: Gap) -> None:
    """For rows that cannot be made again. The data set then opens without them."""
    for number in gap.damaged:
        set_aside(path := segment_path(folder, gap.dataset, structure, number))
        write_segment(path, schema(gap.dataset).empty_table())


class Mender:
    """`playback` stands at or before the first of the gaps."""

    def __init__(self, folder: Path, structure: str, gaps: list[Gap], playback: Playback) -> None:
        self._folder, self._structure, self.gaps, self._playback = folder, structure, gaps, playback
        self._staging = folder / _STAGING / file_stem(structure)
        shutil.rmtree(self._staging, ignore_errors=True)
        self._end = max(gap.through for gap in gaps)

    def work(self, journal: Journal, seconds: float) -> bool:
        """Returns whether it has finished."""
        deadline, playback = time.monotonic() + seconds, self._playback
        while entries := [
            pair for pair in journal.read(self._structure, playback.position, 200) if pair[0] <= self._end
        ]:
            for position, entry in entries:
                playback.apply(position, entry)
                fresh = playback.monitor.take_results().rows
                for gap in self.gaps:
                    if gap.after < position <= gap.through and fresh[gap.dataset]:
                        self._collect(gap, fresh[gap.dataset], position)
                if time.monotonic() > deadline:
                    return False
        for gap in self.gaps:
            while gap.written < len(gap.numbers):
                self._stage(gap, gap.through)
            self._put_in_place(gap)
        shutil.rmtree(self._staging)
        return True

    def _collect(self, gap: Gap, rows: list[Any], position: int) -> None:
        gap.rows += rows
        if len(gap.rows) >= min(_ROWS_AT_ONCE, parquet.SEGMENT_ROWS) or not isinstance(rows[-1], tuple):
            gap.tables.append(to_table(gap.dataset, self._structure, gap.rows))
            gap.rows = []
            if parquet.is_full(*gap.tables) and gap.written < len(gap.numbers) - 1:
                self._stage(gap, position)

    def _stage(self, gap: Gap, through: int) -> None:
        table = pa.concat_tables([*gap.tables, to_table(gap.dataset, self._structure, gap.rows)])
        path = segment_path(self._staging, gap.dataset, self._structure, gap.numbers[gap.written])
        write_segment(path, with_span(table, Span(gap.after, through)))
        gap.rows, gap.tables, gap.after, gap.written = [], [], through, gap.written + 1

    def _put_in_place(self, gap: Gap) -> None:
        """The damaged ones go last, so that after a crash the run is still found wanting."""
        for number in sorted(gap.numbers, key=lambda number: number in gap.damaged):
            set_aside(path := segment_path(self._folder, gap.dataset, self._structure, number))
            segment_path(self._staging, gap.dataset, self._structure, number).replace(path)
