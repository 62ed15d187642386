"""Rainflow counting, beside the `rainflow` package (in the `dev` extra).

    python benchmarks/rainflow_counting.py

Both count the same million samples and sum the cubed ranges. Ours is the whole feature, fed in blocks, with
its windows and its spectrum. The package gets a list, which it counts faster than an array. Each time is the
best of three, in CPU seconds, and leaves out loading the compiled loop.
"""

import gzip
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import rainflow

from shm_daemon.plugin import SECOND, ChannelInfo, Context, Record
from shm_plugins.features.rainflow import Rainflow, RainflowSettings

SAMPLES, RATE = 1_000_000, 100
SHARED = Path(os.environ.get("SHM_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def ours(signal: np.ndarray, block: int) -> float:
    settings = RainflowSettings(channel="x", moments={"cubed": 3})
    feature = Rainflow(settings, Context("cycles", channels={"x": ChannelInfo(rate=RATE)}))
    rows = []
    for start in range(0, len(signal), block):
        rows += feature.process(Record(start * SECOND // RATE, {"x": signal[start : start + block]})).records
    return sum(row.values.get("cubed", 0) for row in rows + feature.finish().records)


def peer(signal: list[float]) -> float:
    return sum(cycle[2] * cycle[0] ** 3 for cycle in rainflow.extract_cycles(signal))


def timed(work: Callable[[], float]) -> tuple[float, float]:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def signals() -> dict[str, np.ndarray]:
    noise = np.random.default_rng(0).normal(size=SAMPLES)
    steps = np.arange(200)
    made = {
        "white noise": noise,
        "ringing at 5 Hz": np.convolve(noise, np.exp(-steps / 60) * np.sin(np.pi * steps / 10), "same"),
    }
    if (path := SHARED / "data/footbridge-strain.txt.gz").exists():
        with gzip.open(path, "rt") as file:
            header, *rows = (line.split("\t") for line in file)
        gauges = [column for column, name in enumerate(header) if name.startswith(("B-", "W-"))]
        made["footbridge gauges"] = np.resize(
            [float(row[gauge]) for gauge in gauges for row in rows], SAMPLES
        )
    return made


def main() -> None:
    ours(np.arange(10.0), 10)
    print(f"{'signal':<20}{'block':>8}{'ours, M/s':>11}{'package, M/s':>14}{'ratio':>7}")
    for name, signal in signals().items():
        slow, expected = timed(partial(peer, signal.tolist()))
        for block in 60_000, 1000, 100:
            fast, found = timed(partial(ours, signal, block))
            assert abs(found / expected - 1) < 1e-9, (found, expected)
            print(
                f"{name:<20}{block:>8}{SAMPLES / fast / 1e6:>11.1f}{SAMPLES / slow / 1e6:>14.2f}{slow / fast:>7.1f}"
            )


if __name__ == "__main__":
    main()
