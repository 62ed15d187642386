"""Reading a large CSV of raw channels, beside pyarrow's own reader.

    python benchmarks/reading.py [MEGABYTES]

Every measurement is a fresh process, so its peak memory is its own. The file is written to a temporary
folder. `replay` is the installed command, with a rainflow count on one of the eight channels.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

RATE, CHANNELS, ROWS_AT_ONCE = 200, 8, 100_000
STRUCTURE = "built = 2020-01-01\n" + "".join(
    f"channels.a{n} = {{ rate = {RATE} }}\n" for n in range(CHANNELS)
)
FEATURE = (
    'features.cycles = { type = "rainflow", channel = "a0", window = "10 min", moments = { cubed = 3 } }\n'
)

TIMED = """
import sys, time
from pathlib import Path
{setup}
wall, cpu = time.perf_counter(), time.process_time()
{work}
print(time.perf_counter() - wall, time.process_time() - cpu, rows)
"""
ARROW = TIMED.format(setup="import pyarrow.csv", work="rows = len(pyarrow.csv.read_csv(sys.argv[2]))")
OURS = TIMED.format(
    setup="from shm_daemon.config.structure import load_structure\n"
    "from shm_daemon.sources.files import read_files\n"
    "structure = load_structure(Path(sys.argv[1]))",
    work="records = read_files(structure, [Path(sys.argv[2])])\n"
    "rows = sum(getattr(record.values['a0'], 'size', 1) for record in records)",
)


def write(path, megabytes):
    generator = np.random.default_rng(0)
    signal = {f"a{n}": generator.normal(0, 50, ROWS_AT_ONCE).round(4) for n in range(CHANNELS)}
    options = pyarrow.csv.WriteOptions(include_header=False)
    rows = 0
    with path.open("wb") as file:
        file.write(",".join(["time", *signal]).encode() + b"\n")
        while file.tell() < megabytes * 1e6:
            times = 1_700_000_000_000 + (rows + np.arange(ROWS_AT_ONCE)) * (1000 // RATE)
            table = pa.table({"time": pa.array(times, pa.timestamp("ms", "UTC")), **signal})
            pyarrow.csv.write_csv(table, file, options)
            rows += ROWS_AT_ONCE
    return rows


def run(*command):
    """What it printed, its wall and CPU time, and its peak memory in MB."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return output, time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(name, script, structure, data, rows):
    output, *_, memory = run(sys.executable, "-c", script, structure, data)
    wall, cpu, count = map(float, output.split())
    assert count == rows
    print(f"{name:38} {wall:6.2f} s wall {cpu:6.2f} s CPU {memory:6.0f} MB {1e6 * cpu / rows:6.2f} µs a row")
    return np.array([wall, cpu])


def main(megabytes):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sampled, single, counted = (folder / f"{stem}.toml" for stem in ("sampled", "single", "counted"))
        sampled.write_text(STRUCTURE)
        single.write_text(STRUCTURE.replace(f"rate = {RATE}", ""))
        counted.write_text(STRUCTURE + FEATURE)
        small, large = folder / "small.csv", folder / "large.csv"
        few, many = write(small, megabytes / 10), write(large, megabytes)
        print(f"{large.stat().st_size / 1e6:.0f} MB, {many:,} rows of {CHANNELS} channels")
        peer = measure("pyarrow.csv.read_csv", ARROW, sampled, large, many)
        ours = measure("read_files, in blocks", OURS, sampled, large, many)
        tenth = measure("read_files, a tenth of the rows", OURS, sampled, small, few)
        measure("read_files, a tenth, a record a row", OURS, single, small, few)
        print("against pyarrow: {:.2f} times the wall time, {:.2f} times the CPU time".format(*ours / peer))
        print(
            "{:.1f} times the rows: {:.1f} times the wall time, {:.1f} times the CPU time".format(
                many / few, *ours / tenth
            )
        )
        command = Path(sys.executable).with_name("shm-daemon")
        for data, rows in ((small, few), (large, many)):
            _, wall, _, memory = run(command, "replay", counted, data, "--out", folder / data.stem)
            print(f"{f'replay of {rows:,} rows':38} {wall:6.2f} s wall {memory:19.0f} MB")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1000)
