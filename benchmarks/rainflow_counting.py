"""Rainflow counting, beside the `rainflow` package (in the `dev` extra).

    python benchmarks/rainflow_counting.py

All count the same million samples and sum the cubed ranges. `counting` does just that, a block at a time.
`feature` is the whole plugin, which also keeps time, cuts windows and makes a spectrum. The package gets a
list, which it counts faster than an array, and the feature gets records. Each time is the best of three, in
CPU seconds, and leaves out making those and loading the compiled loop. The gauges are under SHM_SHARED.
"""

import time
from collections.abc import Callable
from functools import partial

import common  # noqa: F401
import numpy as np
import rainflow
from deterioration.helpers import footbridge_gauges

from shm_daemon.plugin import SECOND, ChannelInfo, Context, Record
from shm_plugins.features.rainflow import Rainflow, RainflowSettings
from shm_plugins.features.rainflow_counting import close, count

SAMPLES, RATE = 1_000_000, 100


def counting(signal: np.ndarray, block: int) -> float:
    residue, total = np.empty(0), 0.0
    for start in range(0, len(signal), block):
        ranges, counts, residue = count(residue, signal[start : start + block])
        total += (counts * ranges) @ (ranges * ranges)
    ranges, counts = close(residue)
    return float(total + counts @ ranges**3)


def records(signal: np.ndarray, block: int) -> list[Record]:
    return [Record(i * SECOND // RATE, {"x": signal[i : i + block]}) for i in range(0, len(signal), block)]


def feature(blocks: list[Record]) -> float:
    settings = RainflowSettings(channel="x", moments={"cubed": 3})
    plugin = Rainflow(settings, Context("cycles", channels={"x": ChannelInfo(rate=RATE)}))
    rows = [row for record in blocks for row in plugin.process(record).records]
    return sum(row.values.get("cubed", 0) for row in rows + plugin.finish().records)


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
    return {
        "white noise": noise,
        "ringing at 5 Hz": np.convolve(noise, np.exp(-steps / 60) * np.sin(np.pi * steps / 10), "same"),
        "footbridge gauges": np.resize(list(footbridge_gauges().values()), SAMPLES),
    }


def main() -> None:
    counting(np.arange(10.0), 10)
    print(f"{'signal':<20}{'what':<10}{'block':>7}{'M samples/s':>13}{'ratio':>7}")
    for name, signal in signals().items():
        slow, expected = timed(partial(peer, signal.tolist()))
        print(f"{name:<20}{'package':<10}{'all':>7}{SAMPLES / slow / 1e6:>13.1f}")
        for what, block in ("counting", 6000), ("feature", 6000), ("feature", 100):
            fast, found = timed(
                partial(counting, signal, block)
                if what == "counting"
                else partial(feature, records(signal, block))
            )
            assert abs(found / expected - 1) < 1e-9, (found, expected)
            print(f"{name:<20}{what:<10}{block:>7}{SAMPLES / fast / 1e6:>13.1f}{slow / fast:>7.1f}")


if __name__ == "__main__":
    main()
