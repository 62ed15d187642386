"""False alarms and detection delays of the `baseline` model on the simulated bridge, read every six hours.

    python benchmarks/baseline_detection.py alarms|delays FIRST_SEED BRIDGES

A sound bridge is watched for 2.5 years after learning: from a whole year if its seed is even, else from a
summer. The peer is a broken line in temperature, with a control chart on its smoothed residual.
"""

import argparse
from itertools import islice

import common  # noqa: F401
import numpy as np

from shm_daemon import api
from shm_daemon.plugin import DAY, format_time
from shm_simulators.seasons import NOISE, Seasons, simulate

HOURS = 6
PATIENCE_DAYS = 200
LEARNING = {"a whole year": ("2020-01-01", 366), "May to September": ("2020-05-01", 153)}


def learned(history, days):
    """A monitor that has seen the learning period and one reading more, and the number of those readings."""
    until = format_time(int(history.times[0]) + days * DAY)
    text = Seasons().structure().replace("2021-01-01", until).replace('"2 d"', f'"{HOURS} h"')
    monitor, count = api.loads(text).monitor, days * 24 // HOURS + 1
    monitor.assessing = False
    for record in islice(history.records(), count):
        monitor.feed(record)
    monitor.assessing = True
    return monitor, count


def alarms(monitor, records):
    for record in records:
        monitor.feed(record)
        for row in monitor.take_results().rows["alerts"]:
            if (row.name, row.state) == ("changed", "firing"):
                yield row.time


def control_chart(heat, values, learned, smoothing):
    """The rows at which the mean of the last `smoothing` residuals is beyond its largest while learning."""
    knots = np.quantile(heat[:learned], np.linspace(0.1, 0.9, 5))
    design = np.column_stack([np.ones(len(heat)), heat, np.maximum(heat[:, None] - knots, 0)])
    residuals = values - design @ np.linalg.lstsq(design[:learned], values[:learned])[0]
    smooth = np.column_stack([np.convolve(column, np.ones(smoothing))[: len(heat)] for column in residuals.T])
    distances = (smooth @ np.linalg.inv(np.cov(smooth[:learned].T)) * smooth).sum(axis=1)
    return np.flatnonzero(distances > distances[:learned].max())


def delay(monitor, count, history, day):
    """Days from the onset to the alert, or infinity."""
    first = next(
        alarms(monitor.copy(), islice(history.records(), count, count + PATIENCE_DAYS * 24 // HOURS)), None
    )
    return np.inf if first is None else (first - history.times[0]) / DAY - day


def false_alarms(seeds):
    print("Learned from       Sound years  False alarms  Peer's")
    for parity, (name, (start, days)) in enumerate(LEARNING.items()):
        own, ours, peers = [seed for seed in seeds if seed % 2 == parity], 0, 0
        for seed in own:
            history = simulate(seed, start, days + 2.5 * 365.25, HOURS)
            monitor, count = learned(history, days)
            ours += len(list(alarms(monitor, islice(history.records(), count, None))))
            beyond = history.days[control_chart(history.temperature, history.frequencies, count, 8)]
            peers += int((np.diff(beyond, prepend=-np.inf) > 7).sum())
        print(f"{name:18} {2.5 * len(own):11} {ours:13} {peers:7}", flush=True)


def delays(seeds):
    """Sizes are in deviations of the mild-weather noise, which are 0.3 to 0.5 % of each frequency."""
    rows = {}
    for seed in seeds:
        for name, (start, days) in LEARNING.items():
            history = simulate(seed, start, 700, HOURS)
            monitor, count = learned(history, days)
            if days > 365:
                day, cases = (
                    480.0,
                    [("step in all, familiar weather", size, [1, 1, 1], 0) for size in (1, 2, 4, 8)],
                )
                cases += [("step in one, familiar weather", size, [0, 1, 0], 0) for size in (2, 4, 8)]
                cases += [("trend in all, per 100 days", size, [1, 1, 1], 100) for size in (2, 8)]
            else:
                daily = np.convolve(history.temperature, np.ones(4) / 4, "same")
                day = float(history.days[np.argmax(daily < 0)])
                cases = [("step in all, in the first frost", size, [1, 1, 1], 0) for size in (2, 4, 8)]
                cases += [("trend from the first frost, per 100 days", 8, [1, 1, 1], 100)]
            onset = int(np.searchsorted(history.days, day))
            if list(alarms(monitor, islice(history.records(), count, onset))):
                print(f"Seed {seed}, learned from {name}, has a false alarm before the damage.")
            for label, size, pattern, over in cases:
                damaged = history.damage(day, -size * NOISE * pattern, over)
                rows.setdefault((label, size), []).append(delay(monitor, onset, damaged, day))
    print(f"{'Change':42} Size  Days to the alert, by seed (inf: none in {PATIENCE_DAYS})")
    for (label, size), found in rows.items():
        print(f"{label:42} {size:4}  {', '.join(f'{days:.3g}' for days in sorted(found))}")


if __name__ == "__main__":
    tables, parser = {"alarms": false_alarms, "delays": delays}, argparse.ArgumentParser()
    parser.add_argument("table", choices=tables)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("bridges", type=int)
    options = parser.parse_args()
    tables[options.table](range(options.first_seed, options.first_seed + options.bridges))
