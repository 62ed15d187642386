"""The same rows in order of time, newest first and shuffled, beside pyarrow sorting them in memory.

    python benchmarks/row_order.py [ROWS]

`replay` is the installed command, with a rainflow count on one of two channels at 100 Hz. "A record a row"
reads the same files for channels without a rate. Every measurement is a fresh process.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from reading import ARROW, FEATURE, OURS, run

STRUCTURE = "built = 2020-01-01\nchannels.a0 = { rate = 100 }\nchannels.a1 = { rate = 100 }\n"
SORTED_BY_ARROW = ARROW.replace("(sys.argv[2]))", '(sys.argv[2]).sort_by("time"))')
ROWS_AT_ONCE = 200_000
STRIDE = 7_368_787
"""A prime. Multiples of it visit every row, far from the last, with no permutation held in memory."""


def write(path, count, row_at):
    options = pyarrow.csv.WriteOptions(include_header=False)
    with path.open("wb") as file:
        file.write(b"time,a0,a1\n")
        for first in range(0, count, ROWS_AT_ONCE):
            rows = row_at(np.arange(first, min(first + ROWS_AT_ONCE, count)))
            times = pa.array(1_700_000_000_000 + 10 * rows, pa.timestamp("ms", "UTC"))
            signals = [(50 * np.sin(rows * speed) + np.sin(rows * 1.7)).round(4) for speed in (0.11, 0.07)]
            pyarrow.csv.write_csv(pa.table([times, *signals], ["time", "a0", "a1"]), file, options)


def main(count):
    orders = {
        "in order": lambda n: n,
        "newest first": lambda n: count - 1 - n,
        "shuffled": lambda n: n * STRIDE % count,
    }
    command = Path(sys.executable).with_name("shm-daemon")
    with tempfile.TemporaryDirectory() as name:
        data, counted, single = (Path(name, file) for file in ("data.csv", "counted.toml", "single.toml"))
        counted.write_text(STRUCTURE + FEATURE)
        single.write_text(STRUCTURE.replace("rate = 100", ""))
        for order, row_at in orders.items():
            write(data, count, row_at)
            out = Path(name, order)
            for what, *arguments in (
                ("replay", command, "replay", counted, data, "--out", out),
                ("a record a row", sys.executable, "-c", OURS, single, data),
                ("pyarrow, in memory", sys.executable, "-c", SORTED_BY_ARROW, single, data),
            ):
                _, wall, cpu, memory = run(*arguments)
                print(
                    f"{order:13} {what:19} {wall:6.1f} s wall {cpu:6.1f} s CPU {memory:6.0f} MB", flush=True
                )
        # Only now, since a process starts with the peak memory of its parent.
        readings = [pyarrow.parquet.read_table(Path(name, order, "readings")) for order in orders]
    assert all(each.equals(readings[0]) for each in readings)
    print(f"{count:,} rows; every order gave the same {len(readings[0]):,} results")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
