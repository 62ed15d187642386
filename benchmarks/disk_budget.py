"""Bytes on disk for a reading, an assessment and a raw sample, from the journal's and Parquet's own writers.

python benchmarks/disk_budget.py
"""

from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np

from shm_daemon.monitor.monitor import TICK
from shm_daemon.monitor.results import (
    FilterRow,
    ParameterRow,
    ReadingBlock,
    ReadingRow,
    ReliabilityRow,
    Results,
)
from shm_daemon.plugin import SECOND, Record
from shm_daemon.storage.journal import Addition, Journal
from shm_daemon.storage.parquet import ParquetWriter

COUNT, START = 10_000, 1_800_000_000 * SECOND
noise = np.random.default_rng(0).random  # the worst case, since it does not compress


def reading(time, results):
    results.add("readings", ReadingRow(time, "strain", noise(), None, None, noise(), noise()))
    return Record(time, {"strain": noise()}, received=time)


def assessment(time, results):
    """Of one limit at three horizons, with five parameters."""
    for years in 0, 5, 10:
        results.add("reliability", ReliabilityRow(time, "deck", "yield", "annual", years, *noise(3), False))
    results.add("parameters", *(ParameterRow(time, "deck", name, *noise(5)) for name in "abcde"))
    results.add("filter", FilterRow(time, "deck", noise(), 1, 0.5, noise(), 0.0))
    return Record(time, action=TICK)


def block(time, results):
    """Of 200 samples."""
    results.add_block(ReadingBlock(time, "a1", 200, samples := noise(200)))
    return Record(time, {"a1": samples}, received=time)


for make in reading, assessment, block:
    with TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), Results()
        with closing(Journal(folder, writable=True)) as journal, journal.transaction():
            for time in range(START, START + COUNT * 10 * SECOND, 10 * SECOND):
                record = make(time, rows)
                journal.add([Addition("north-bridge", record, bool(record.values))], time)
        ParquetWriter(folder, "north-bridge").write(rows)
        sizes = [
            sum(path.stat().st_size for path in folder.glob(files)) for files in ("journal*", "*/*.parquet")
        ]
    print(f"{make.__name__}: {sizes[0] / COUNT:.0f} bytes of journal, {sizes[1] / COUNT:.0f} of Parquet")
