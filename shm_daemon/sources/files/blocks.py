"""Rows of samples as records of blocks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.plugin.records import Record
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.spacing import Spacing, stamps

BLOCK = 16_384


def block_record(time: int, samples: Mapping[str, Array], first: int, end: int) -> Record | None:
    """Some of the samples, without the channels that have none there."""
    parts = {
        name: part.copy() for name, each in samples.items() if not np.isnan(part := each[first:end]).all()
    }
    return Record(time, parts) if parts else None


class Blocks:
    """Gathers rows, so that where blocks end does not depend on how the file was read."""

    def __init__(self, rate: float, names: Sequence[str]) -> None:
        self._spacing, self._names, self._period = Spacing(rate), names, SECOND / rate
        self._parts: list[list[Any]] = []
        self._held = 0
        self._fills: bool | None = None

    def fills_rows(self, times: Indices) -> bool:
        """Whether the table's rows come at this rate, not at that of a faster channel."""
        if self._fills is None and len(times):
            rows, coarse = stamps(times)
            spacing = (np.diff(times[rows]) / np.diff(rows))[coarse:]
            self._fills = not len(spacing) or bool(np.median(spacing) > 0.8 * self._period)
        return bool(self._fills)

    def add(self, times: Indices, samples: Sequence[Array]) -> None:
        self._parts.append([times, *samples])
        self._held += len(times)

    def take(self, ahead: int) -> Iterator[Record]:
        """Blocks, for as long as more than `ahead` rows are held."""
        if self._held <= ahead:
            return
        times, *samples = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        while len(times) > ahead:
            count = min(BLOCK, len(times))
            runs = self._spacing.runs(times[: 2 * BLOCK], count)
            named = dict(zip(self._names, samples, strict=True))
            for (first, time), end in zip(runs, [*(row for row, _ in runs[1:]), count], strict=True):
                if record := block_record(time, named, first, end):
                    yield record
            times, samples = times[count:], [each[count:] for each in samples]
        self._parts, self._held = [[times, *samples]], len(times)
