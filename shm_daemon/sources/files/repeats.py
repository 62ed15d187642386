"""Drops what one file repeats of another. Within one file, everything counts."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.plugin.records import Record
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.blocks import block_record

_COMPARED = 32


class RowRepeats:
    """A row that one file has twice and another three times counts three times."""

    def __init__(self) -> None:
        self._time: int | None = None
        self._seen: dict[object, tuple[Record, dict[object, int]]] = {}

    def rival(self, record: Record, file: object) -> tuple[object, str] | None:
        """Another file that has given one of its channels another value at this time, and that channel."""
        for first, counts in (
            self._seen.values() if record.time == self._time and len(self._seen) < _COMPARED else ()
        ):
            if file not in counts and first.id == record.id:
                for name, value in record.values.items():
                    if first.values.get(name, value) != value:
                        return next(iter(counts)), name
        return None

    def fresh(self, record: Record, file: object) -> Record | None:
        """What the record adds. Records come in order of time."""
        if record.time != self._time:
            self._time, self._seen = record.time, {}
        seen = self._seen
        key = (record.id, record.action, *sorted(record.values.items()))
        if key in seen:
            first, counts = seen[key]
            counts[file] = counts.get(file, 0) + 1
            is_new = all(counts[file] > count for other, count in counts.items() if other is not file)
            return record if is_new else None
        added: Record | None = record
        # A later export can have the same rows with more columns, or fewer.
        for first, counts in seen.values() if len(seen) < _COMPARED and not record.action else ():
            if file not in counts and first.values and (first.id, first.action) == (record.id, None):
                old, new = first.values.items(), record.values.items()
                if new <= old or old <= new:
                    counts[file] = 1
                    rest = {name: value for name, value in new if name not in first.values}
                    added = replace(record, values=rest) if rest else None
                    break
        seen[key] = record, {file: 1}
        return added


class BlockRepeats:
    """Blocks come in order of their starts, and need not be cut at the same places in two files."""

    def __init__(self) -> None:
        self._recent: dict[str, list[tuple[object, int, Array]]] = defaultdict(list)

    def fresh(self, time: int, blocks: Mapping[str, Array], rate: float, file: object) -> Record | None:
        period = SECOND / rate
        kept = {}
        for name, samples in blocks.items():
            recent = self._recent[name]
            recent[:] = [
                block for block in recent[-_COMPARED * 8 :] if block[1] + len(block[2]) * period > time
            ]
            kept[name] = samples
            for other, start, earlier in recent:
                shift = round((time - start) / period)
                first, end = max(0, -shift), min(len(samples), len(earlier) - shift)
                if other is not file and first < end:
                    same = np.zeros(len(samples), bool)
                    same[first:end] = _agree(samples[first:end], earlier[first + shift : end + shift])
                    kept[name] = np.where(same, np.nan, kept[name])
            recent.append((file, time, samples))
        if all(kept[name] is blocks[name] for name in blocks):
            return Record(time, kept)
        present = np.concatenate([np.flatnonzero(~np.isnan(samples)) for samples in kept.values()])
        if not len(present):
            return None
        first = int(present.min())
        return block_record(time + round(first * period), kept, first, int(present.max()) + 1)


def _agree(new: Array, old: Array) -> np.ndarray:
    """Which samples are repeats. Two different signals also meet now and then; that repeats nothing."""
    same = np.isclose(new, old, rtol=1e-6, atol=0)  # one file may hold single precision
    comparable = ~(np.isnan(new) | np.isnan(old))
    return same if 2 * same.sum() > comparable.sum() else np.zeros_like(same)
