"""False alarms and detection delays of the `baseline` model on the simulated bridge, read every six hours.

    python benchmarks/baseline_detection.py [FIRST_SEED]

The peer in the first table is a broken line in temperature, with a control chart on its smoothed residual.
"""

import sys
from itertools import islice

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


def chart_alarms(history, count):
    heat = history.temperature
    knots = np.quantile(heat[:count], np.linspace(0.1, 0.9, 5))
    design = np.column_stack([np.ones(len(heat)), heat, np.maximum(heat[:, None] - knots, 0)])
    residuals = history.frequencies - design @ np.linalg.lstsq(design[:count], history.frequencies[:count])[0]
    smooth = np.column_stack([np.convolve(column, np.ones(8) / 8)[: len(heat)] for column in residuals.T])
    distances = (smooth @ np.linalg.inv(np.cov(smooth[:count].T)) * smooth).sum(axis=1)
    beyond = history.days[count:][distances[count:] > distances[:count].max()]
    return int((np.diff(beyond, prepend=-np.inf) > 7).sum())


def delay(monitor, count, history, day):
    """Days from the onset to the alert, or infinity."""
    first = next(
        alarms(monitor.copy(), islice(history.records(), count, count + PATIENCE_DAYS * 24 // HOURS)), None
    )
    return np.inf if first is None else (first - history.times[0]) / DAY - day


def false_alarms(seeds):
    print("Learned from       Sound years  False alarms  Peer's")
    for (name, (start, days)), own in zip(LEARNING.items(), (seeds[::2], seeds[1::2]), strict=True):
        ours = peers = 0
        for seed in own:
            history = simulate(seed, start, days + 2.5 * 365.25, HOURS)
            monitor, count = learned(history, days)
            ours += len(list(alarms(monitor, islice(history.records(), count, None))))
            peers += chart_alarms(history, count)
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
            assert not list(alarms(monitor, islice(history.records(), count, onset))), (
                f"false alarm with {name}"
            )
            for label, size, pattern, over in cases:
                damaged = history.damage(day, -size * NOISE * pattern, over)
                rows.setdefault((label, size), []).append(delay(monitor, onset, damaged, day))
    print(f"\n{'Change':42} Size  Days to the alert, by seed (inf: none in {PATIENCE_DAYS})")
    for (label, size), found in rows.items():
        print(f"{label:42} {size:4}  {', '.join(f'{days:.3g}' for days in sorted(found))}")


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    false_alarms(range(first, first + 8))
    delays(range(first + 8, first + 11))
