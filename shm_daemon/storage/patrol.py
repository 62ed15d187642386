"""Goes round a structure's Parquet files, a few at a time, and finds those that are damaged or gone."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from shm_daemon.arrays import State
from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.parquet import read_if_sound, segment_path
from shm_daemon.storage.retention import absorbed_through

_TRUSTED_SECONDS = 7 * 86_400.0
"""A file that has not changed is read again after this long, since a disk can spoil it unnoticed."""

Damage = dict[str, list[int]]
"""By data set, the numbers of its bad segments."""


class _Seen(NamedTuple):
    size: int
    changed: int
    at: float
    rows: int
    following: int
    """The next segment's number. Merged ones leave gaps."""


class Patrol:
    """`ends` gives the `ParquetWriter`'s state."""

    def __init__(self, folder: Path, structure: str, ends: Callable[[], State]) -> None:
        self._folder, self._structure, self._ends = folder, structure, ends
        self._seen: dict[tuple[str, int], _Seen] = {}
        self.start_again()

    def start_again(self) -> None:
        self._damage: Damage = {}
        self._steps = self._round()

    def go_on(self, seconds: float) -> Damage | None:
        """What a round has found, if it ends within that time."""
        deadline = time.monotonic() + seconds
        for _ in self._steps:
            if time.monotonic() > deadline:
                return None
        found = self._damage
        self.start_again()
        return found

    @property
    def has_found_damage(self) -> bool:
        return bool(self._damage)

    def _round(self) -> Iterator[None]:
        for dataset in DATASETS:
            number = 0
            while (end := tuple(self._ends()[dataset])) > (number, 0):
                seen = self._look(dataset, number)
                if (
                    seen is None
                    and number - 1 not in self._damage.get(dataset, [])[-1:]
                    and (following := self._merged_past(dataset, number))
                ):
                    number = following
                    continue
                if seen is None or (number, seen.rows) < end < (number + 1, 0):
                    self._damage.setdefault(dataset, []).append(number)
                number = seen.following if seen else number + 1
                yield

    def _merged_past(self, dataset: str, number: int) -> int | None:
        """Where to go on, if this segment went into an earlier one since the round passed that."""
        paths = (segment_path(self._folder, dataset, self._structure, each) for each in range(number, -1, -1))
        nearest = next((number - back for back, path in enumerate(paths) if path.exists()), number)
        seen = self._look(dataset, nearest) if nearest < number else None
        return seen.following if seen and seen.following > number else None

    def _look(self, dataset: str, number: int) -> _Seen | None:
        path, now = segment_path(self._folder, dataset, self._structure, number), time.monotonic()
        try:
            facts = path.stat()
        except FileNotFoundError:
            return None
        seen = self._seen.get((dataset, number))
        if not seen or seen[:2] != (facts.st_size, facts.st_ctime_ns) or now - seen.at > _TRUSTED_SECONDS:
            if (table := read_if_sound(path)) is None:
                return None
            last = int(Path(absorbed_through(path) or path).stem[-8:])
            seen = self._seen[dataset, number] = _Seen(
                facts.st_size, facts.st_ctime_ns, now, len(table), last + 1
            )
        return seen
