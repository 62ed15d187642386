"""Accuracy, time, memory and checkpoint size over a long stream, against the exact posterior.

python benchmarks/long_stream.py million    a million readings in this process, reported by tenths
python benchmarks/long_stream.py hourly     100,000 hourly readings through the command, assessed daily
python benchmarks/long_stream.py curve      ten years of hourly readings of a curve, which are all kept
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np
import psutil
from formulas import model_text, normal, regression
from scipy import stats
from services import read
from support import command

from shm_daemon import api
from shm_daemon.plugin import Record
from shm_daemon.storage import checkpoint

BODY = f"""parameters.start = {normal(10, 1)}
parameters.rate = {normal(0.1, 0.1)}
parameters.load = {normal(4, 1)}
observe.y = {{ of = "start - rate * age", sd = 0.5 }}
limits.g = {{ margin = "start - rate * age - load", alert_below_beta = 3 }}"""
CURVE = """parameters.original_thickness = 20
observe.y = { of = "thickness", sd = 0.2 }
limits.g = { margin = "thickness - 18.4", alert_below_beta = 3 }"""


def readings(count, years):
    ages = np.arange(1, count + 1) * years / count
    return ages, 10.3 - 0.15 * ages + np.random.default_rng(0).normal(0, 0.5, count)


def compare(parameters, probability, ages, values):
    design = np.column_stack([np.ones(len(ages)), -ages])
    mean, covariance = regression(np.array([10, 0.1]), np.array([1, 0.1]), design, values, 0.5)
    for (found, spread), exact, sd in zip(parameters, mean, np.sqrt(np.diag(covariance)), strict=False):
        print(f"mean off by {(found - exact) / sd:+.3f} deviations; spread {spread / sd:.3f} of the exact")
    exact = stats.norm.cdf(4, design[-1] @ mean, np.sqrt(1 + design[-1] @ covariance @ design[-1]))
    print(f"probability {probability:.3e}, exact {exact:.3e}")


def million(folder):
    ages, values = readings(1_000_000, 10)
    monitor = api.loads(model_text(BODY, top='assess_every = "10 d"')).monitor
    print("| Tenth | CPU time | Memory | Checkpoint |\n|---|---|---|---|")
    for tenth, part in enumerate(np.split(np.column_stack([ages, values]), 10), 1):
        began = time.process_time()
        for thousand in np.split(part, 100):
            monitor.absorb(
                Record(monitor.structure.context.time(age), {"y": y}) for age, y in thousand.tolist()
            )
            monitor.take_results()
        seconds, memory = time.process_time() - began, psutil.Process().memory_info().rss / 2**20
        checkpoint.save(folder / "state", monitor.state())
        size = (folder / "state").stat().st_size / 1024
        print(f"| {tenth} | {seconds:.1f} s | {memory:.0f} MB | {size:.0f} kB |", flush=True)
    monitor.finish(forecast=False)
    parameters = [(row.mean, row.sd) for row in monitor.latest["parameters"]]
    compare(parameters, monitor.latest["reliability"][0].probability, ages, values)


def hourly(folder):
    ages, values = readings(100_000, 100_000 / 8766)
    (folder / "beam.toml").write_text(model_text(BODY, top='assess_every = "1 d"'))
    np.savetxt(
        folder / "beam.csv", np.column_stack([ages, values]), delimiter=",", header="age,y", comments=""
    )
    began = time.perf_counter()
    command("replay", folder / "beam.toml", folder / "beam.csv", "--out", folder / "out")
    seconds, children = time.perf_counter() - began, psutil.Process().cpu_times()
    print(f"{seconds:.1f} s, of which {children.children_user + children.children_system:.1f} s of CPU")
    parameters = read(folder / "out", "parameters").tail(3)[["mean", "sd"]].to_numpy()
    compare(parameters, read(folder / "out", "reliability").probability.iloc[-1], ages, values)


def curve(_):
    ages, generator = 20 + np.arange(87_660) / 8766, np.random.default_rng(0)
    values = 20 - 0.1 * ages**0.75 + generator.normal(0, 0.2, len(ages))
    text = model_text(CURVE, top='forecast_years = [10]\nassess_every = "1 d"')
    monitor = api.loads(text.replace('"formula"', '"corrosion"')).monitor
    print("| Year | CPU time | Slowest reading | In doubt |\n|---|---|---|---|")
    for year, part in enumerate(np.split(np.column_stack([ages, values]), 10), 1):
        times = [time.process_time()]
        for age, value in part.tolist():
            monitor.feed(Record(monitor.structure.context.time(age), {"y": value}))
            times.append(time.process_time())
        doubted = sum(bool(getattr(row, "doubt", None)) for row in monitor.take_results().rows["reliability"])
        print(
            f"| {year} | {times[-1] - times[0]:.1f} s | {np.diff(times).max():.1f} s | {doubted} |",
            flush=True,
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        {"million": million, "hourly": hourly, "curve": curve}[sys.argv[1]](Path(scratch))
