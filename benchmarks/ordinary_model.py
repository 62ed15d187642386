"""The time of a reading and of an assessment on an ordinary model, beside another version of the product.

python benchmarks/ordinary_model.py [--beside FOLDER] [--years 1 10] [--million]

The model is the tutorial's with a temperature term: a level that drifts, a lognormal rate, and a slope on a
known input. FOLDER holds the other version's source, as `git archive COMMIT | tar -x -C FOLDER` gives it.
Each run is the installed command on hourly readings, less its time for a single day of them.
"""

import argparse
import os
import subprocess
import sys
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

STRUCTURE = """built = 2019-01-01
forecast_years = [5, 10]
assess_every = "{every}"
channels.width.unit = "mm"
channels.temperature = {{ unit = "degC", future = 10 }}

[models.opening]
type = "formula"
parameters.start = {{ dist = "normal", mean = 0.3, sd = 0.1, drift = 0.03 }}
parameters.rate = {{ dist = "lognormal", mean = 0.03, cov = 0.7 }}
parameters.slope = {{ dist = "normal", mean = 0, sd = 0.01 }}
define.opening = "start + rate * age"
observe.width = {{ of = "opening + slope * (temperature - 10)", sd = 0.02 }}
limits.too_wide = {{ margin = "1 - opening", alert_below_beta = 1.7, alert_ahead_years = 5 }}
"""
WITH_PROCESSES = {
    ", drift = 0.03": "",
    'define.opening = "start + rate * age"': (
        'processes.opening = {{ type = "trend", start = "start", rate = "rate", rate_drift = 0.02 }}'
    ),
    "sd = 0.02 }}": 'sd = 0.02, correlated = {{ sd = 0.02, time = "100 d" }} }}',
}
HOURS = 8766


def write_readings(path, count, years):
    generator, ages = np.random.default_rng(0), np.arange(1, count + 1) * years / count
    temperature = 10 + 9 * np.sin(2 * np.pi * ages) + generator.normal(0, 3, count)
    level = 0.3 + np.cumsum(generator.normal(0, 0.03 * np.sqrt(years / count), count))
    width = level + 0.025 * ages - 0.004 * (temperature - 10) + generator.normal(0, 0.02, count)
    table = np.column_stack([ages, width, temperature])
    np.savetxt(path, table, "%.9f", ",", header="age,width,temperature", comments="")


def replay(folder, source, count, years, every, changes=()):
    """CPU seconds, and the most memory in MB."""
    text = reduce(lambda text, change: text.replace(*change), changes, STRUCTURE)
    (folder / "crack.toml").write_text(text.format(every=every))
    write_readings(folder / "crack.csv", count, years)
    paths = [source, source / "plugins", source / "simulators"] if source else []
    more = {"PYTHONPATH": os.pathsep.join(map(str, paths))} if paths else {}
    command = [Path(sys.executable).with_name("shm-daemon"), "replay", "crack.toml", "crack.csv"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [*command, "--out", "out", "--overwrite"], cwd=folder, env=os.environ | more, **quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert not status
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(folder, source, years, repeats, changes=()):
    def best(count, every):
        return min(replay(folder, source, count, count / HOURS, every, changes) for _ in range(repeats))

    replay(folder, source, 24, 24 / HOURS, "1000 years")  # so that nothing is left to compile
    idle, bare = best(24, "1000 years")[0], best(round(years * HOURS), "1000 years")[0]
    daily, memory = best(round(years * HOURS), "1 d")
    reading, assessment = (bare - idle) / (years * HOURS), (daily - bare) / (years * 365.25)
    name = source.name if source else "with a trend and a correlated error" if changes else "this version"
    times = f"{1e3 * reading:.3f} ms | {1e3 * assessment:.2f} ms | {daily:.1f} s"
    print(f"| {name} | {years:g} | {times} | {memory:.0f} MB |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--years", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest of this many runs counts")
    parser.add_argument("--million", action="store_true", help="also a million readings in ten years")
    options = parser.parse_args()
    print(
        "| Version | Years | A reading | An assessment | Assessed daily | Memory |\n|---|---|---|---|---|---|"
    )
    with TemporaryDirectory() as folder:
        if options.beside:
            measure(Path(folder), options.beside.resolve(), options.years[0], options.repeats)
        for years in options.years:
            measure(Path(folder), None, years, options.repeats)
        measure(Path(folder), None, options.years[0], options.repeats, WITH_PROCESSES.items())
        if options.million:
            seconds, memory = replay(Path(folder), None, 1_000_000, 10, "1 d")
            print(f"A million readings, assessed daily: {seconds:.0f} s and {memory:.0f} MB")


if __name__ == "__main__":
    main()
