"""Notices a header further down a table, below which the columns may mean something else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Column
from shm_daemon.sources.files.values import ChannelReader


@dataclass(frozen=True)
class LaterHeaders:
    """A row of words with no known title among them is only a bad row, which must not stop a replay."""

    columns: Sequence[Column]
    time_places: Sequence[int]
    readers: Sequence[tuple[int, ChannelReader]]
    knows: Callable[[str], bool]

    def repeats_header(self, row: Mapping[int, str], line: int) -> bool:
        """Files get joined end to end. That is harmless only if their columns are the same."""
        for place, reader in self.readers:
            if reader.is_other_unit(row[place]):
                raise InputError(
                    f"line {line} gives '{reader.name}' in {row[place]}, which the header does not. "
                    "Put the units in the titles, or split the file there."
                )
        same = {place: text == self.columns[place].title for place, text in row.items()}
        if all(same.values()):
            return True
        timed = any(row[place] and (same[place] or self.knows(row[place])) for place in self.time_places)
        if timed or sum(map(self.knows, row.values())) >= min(2, len(row)):
            raise InputError(f"line {line} begins a second table with other columns. Split the file there.")
        return False
