"""Notices a header further down a table, below which the columns may mean something else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.config.units import is_unit
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Table
from shm_daemon.sources.files.cells import NO_NUMBER
from shm_daemon.sources.files.questions import Assumption, Question
from shm_daemon.sources.files.times.epochs import NO_TIME
from shm_daemon.sources.files.titles import split_unit
from shm_daemon.sources.files.values import ChannelReader


@dataclass
class LaterHeaders:
    """A row of unknown words may be only a bad row, which must not stop a replay.

    So it takes more to call it a header: units in its titles, or a break above and times that start over.
    """

    table: Table
    time_places: Sequence[int]
    readers: Sequence[tuple[int, ChannelReader]]
    knows: Callable[[str], bool]
    warn: Callable[[str], None]
    _suspects: dict[int, bool] = field(default_factory=dict)
    """The lines that look like titles and have had no timed row below yet, and whether they state units."""
    _repeats: list[int] = field(default_factory=list)
    """The lines that repeat the header, and have had no timed row below yet."""
    _ends: Indices = field(default_factory=lambda: np.zeros((2, 0), np.int64))
    """The times and the lines of the first and the last timed row so far."""

    def _second_table(self, line: int) -> Question:
        problem, row = f"line {line} begins a second table with other columns.", self.table.header_row
        if not row:
            return Question(f"{problem} Split the file there.")
        guess = Assumption("header_row", row, f"another table begins at line {line}, and is not read")
        return Question(
            f"{problem} Split the file there, or choose one: header_row = {row} or {line}.", guess
        )

    def repeats_header(self, row: Mapping[int, str], line: int) -> bool:
        """Files get joined end to end. That is harmless only if their columns are the same."""
        for place, reader in self.readers:
            if reader.is_other_unit(row[place]):
                raise InputError(
                    f"line {line} gives '{reader.name}' in {row[place]}, which the header does not. "
                    "Put the units in the titles, or split the file there."
                )
        same = {place: text == self.table.columns[place].title for place, text in row.items()}
        if all(same.values()):
            self._repeats.append(line)
            return True
        timed = any(row[place] and (same[place] or self.knows(row[place])) for place in self.time_places)
        if timed or sum(map(self.knows, row.values())) >= min(2, len(row)):
            raise self._second_table(line)
        cells = [row[place] for place in {*self.time_places, *(place for place, _ in self.readers)}]
        words = {cell for cell in cells if cell[:1].isalpha() and cell.lower() not in NO_NUMBER}
        if self.readers and len(words) == len(cells):
            units = (split_unit(row[place])[1] for place, _ in self.readers)
            self._suspects[line] = all(unit and is_unit(unit) for unit in units)
        return False

    def follow(self, times: Indices, lines: Indices) -> None:
        """Takes each batch's times, after its untimed rows, to judge those by what stands around them."""
        if not (timed := times != NO_TIME).any():
            return
        times, lines = both = np.hstack([self._ends, [times[timed], lines[timed]]])
        self._ends = both[:, [0, -1]]
        while self._repeats and self._repeats[0] < lines[-1]:
            below = int(np.searchsorted(lines, line := self._repeats.pop(0)))
            if below and (times[below] - times[below - 1]) * float(times[below - 1] - times[0]) < 0:
                self.warn(
                    f"line {line} repeats the header, and the times start over. The rows below it go to the "
                    "same channels as those above. If they are another sensor's, split the file there."
                )
        for line in [line for line in self._suspects if line < lines[-1]]:
            has_units, below = self._suspects.pop(line), int(np.searchsorted(lines, line))
            if not below:
                continue  # a remark under the header
            if has_units or (lines[below - 1] < line - 1 and times[below] == times[0] != times[below - 1]):
                raise self._second_table(line)
            self.warn(
                f"line {line} has words in place of readings. The rows below it go to the same channels "
                "as those above. If it begins another table, split the file there."
            )
