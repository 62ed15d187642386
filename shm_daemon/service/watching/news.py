"""What a file's records add to the journal.

The journal alone decides, reading by reading and sample by sample. So it makes no difference whether the
daemon was killed, or the file has been renamed, given more columns or cut into other blocks.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.plugin import SECOND, Record, Rejection, Value
from shm_daemon.storage.journal import Journal

Item = Record | Rejection
_BATCH_VALUES = 5000
_SAMPLES_A_VALUE = 100
_COPY = "#copy "


def size_of(item: Item) -> int:
    """In readings and samples."""
    return sum(np.size(value) for value in item.values.values()) or 1 if isinstance(item, Record) else 1


def batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Records of one time stay together, since equal ones count only within a batch."""
    batch: list[Item] = []
    size = 0
    for item in items:
        if size >= _BATCH_VALUES and (item.time is None or item.time != batch[-1].time):
            yield batch
            batch, size = [], 0
        batch.append(item)
        size += 1 + size_of(item) // _SAMPLES_A_VALUE
    if batch:
        yield batch


def news(batch: Sequence[Item], structure: Structure, journal: Journal) -> list[Item]:
    records = [item for item in batch if isinstance(item, Record) and item.values]
    if not records:
        return list(batch)
    ends = [
        record.time + _length(structure, name, value)
        for record in records
        for name, value in record.values.items()
    ]
    sampled = {
        name for record in records for name, value in record.values.items() if isinstance(value, np.ndarray)
    }
    known: Counter[tuple[int, str, str | None, Value]] = Counter()
    blocks: dict[str, list[tuple[int, np.ndarray]]] = {name: [] for name in sampled}
    for stored in journal.timed_records(
        structure.name, min(each.time for each in records), max(ends), bool(sampled)
    ):
        for old, value in stored.values.items():
            name = structure.renamed_channels.get(old, old)
            if not isinstance(value, np.ndarray):
                known[stored.time, name, (stored.id or "").partition(_COPY)[0] or None, value] += 1
            elif name in blocks:
                blocks[name].append((stored.time, value))
    fresh: list[Item] = []
    seen: Counter[tuple[int, str, str | None, Value]] = Counter()
    horizon, too_old = journal.expired_before(structure.name), False
    for item in batch:
        if not (isinstance(item, Record) and item.values):
            fresh.append(item)
            continue
        parts: dict[int, dict[str, Value]] = {}
        identity = item.id
        for name, value in item.values.items():
            if isinstance(value, np.ndarray):
                for time, samples in _uncovered(
                    item.time, value, structure.channels[name].rate or 1, blocks[name]
                ):
                    if horizon is not None and time < horizon:
                        too_old = True
                    else:
                        parts.setdefault(time, {})[name] = samples
                continue
            seen[key := (item.time, name, item.id, value)] += 1
            if seen[key] > known[key]:
                parts.setdefault(item.time, {})[name] = value
                if known[key]:  # a further row like a stored one, which must not pass for its repeat
                    identity = f"{item.id or ''}{_COPY}{seen[key]}"
        fresh += [
            replace(item, time=time, values=values, id=identity) for time, values in sorted(parts.items())
        ]
    if too_old:
        reason = "samples from before those that keep_raw has spared are left out, as they may have counted."
        fresh.append(Rejection("a watched folder", reason, "", records[0].time))
    return fresh


def _length(structure: Structure, name: str, value: Value) -> int:
    return (
        round(len(value) * SECOND / (structure.channels[name].rate or 1))
        if isinstance(value, np.ndarray)
        else 0
    )


def _uncovered(
    time: int, samples: np.ndarray, rate: float, stored: Sequence[tuple[int, np.ndarray]]
) -> Iterator[tuple[int, np.ndarray]]:
    """The runs of a block for which no stored block has samples."""
    new = np.ones(len(samples), bool)
    for start, block in stored:
        first = round((start - time) * rate / SECOND)
        low, high = max(first, 0), min(first + len(block), len(samples))
        if low < high:
            new[low:high] &= np.isnan(block[low - first : high - first])
    for low, high in np.flatnonzero(np.diff(new, prepend=False, append=False)).reshape(-1, 2).tolist():
        if not np.isnan(samples[low:high]).all():
            yield time + round(low * SECOND / rate), samples[low:high]
