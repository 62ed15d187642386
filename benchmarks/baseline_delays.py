"""Delay against false alarms, for steps and trends added to measured records.

    python benchmarks/baseline_delays.py tuning|held-out [--canari PYTHON]

Each detector gives a score for each reading. On each record its threshold is the lowest at which the sound
record is in alarm for no more than a given share of its readings, so all have the same false alarms. Sizes
are in deviations of what a regression on the whole sound record leaves. A trend reaches its size in `WINDOW`
readings, which is also how long a change is looked for. The peers are an exponentially weighted control chart
and canari's switching Kalman filter, each on the residuals of a regression fitted to the learning period.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import common  # noqa: F401
import numpy as np
import pandas as pd
from behaviour.measured import HELD_OUT, TUNING, records
from scipy.signal import lfilter

from shm_daemon import api

WINDOW, ONSETS = 60, 8
CHANGES = [("step", size) for size in (2, 4, 8, 16)] + [("trend", size) for size in (4, 8, 16)]
SHARES = (0.0, 0.05)
SMOOTHING = 0.2
"""The control chart's usual weight for the newest reading."""
JOLT = 0.03
"""Canari's transition error, in deviations a step². It is the one value that was tried."""


class Trial(NamedTuple):
    table: pd.DataFrame
    rows: np.ndarray
    """Those of the table that have a reading. The rest count in readings."""
    learned: int
    onsets: np.ndarray
    additions: np.ndarray
    """(onsets, changes, WINDOW), in the channel's unit."""
    residuals: np.ndarray


def residuals_of(measured, table, rows, fitted):
    """A broken line in each condition, its averages over three lags, and the season after a year."""
    years = (table.time - table.time[rows[0]]).dt.total_seconds().to_numpy() / 86400 / 365.25
    columns, span = [np.ones(len(table))], years[rows[fitted - 1]]
    for name in measured.conditions:
        values = table[name].ffill().bfill()
        values = (values - values.mean()) / values.std()
        knots = np.quantile(values[rows[:fitted]], [0.25, 0.5, 0.75])
        columns += [values, *(np.maximum(values - knot, 0) for knot in knots)]
        columns += [values.ewm(span=count).mean() for count in (7, 30, 90)]
    if span > 0.9:
        columns += [wave(2 * np.pi * order * years) for wave in (np.sin, np.cos) for order in (1, 2)]
    design, values = np.column_stack(columns)[rows], table[measured.channel].to_numpy()[rows]
    scaled = design[:fitted]
    ridge = np.diag([0, *np.full(design.shape[1] - 1, 1e-3 * fitted)])
    return values - design @ np.linalg.solve(scaled.T @ scaled + ridge, scaled.T @ values[:fitted])


def trial_of(measured):
    table = measured.table()
    table = table[table.time < measured.sound_until]
    rows = np.flatnonzero(table[measured.channel].notna())
    times = table.time.to_numpy()[rows]
    until = pd.Timestamp(measured.learn_until or times[0] + pd.Timedelta(days=365.25))
    learned = max(int(np.searchsorted(times, until.to_datetime64())), 50)
    onsets = np.linspace(learned + 10, len(rows) - WINDOW - 1, ONSETS).astype(int)
    sd, rising = residuals_of(measured, table, rows, len(rows)).std(), np.arange(1, WINDOW + 1) / WINDOW
    shapes = np.array([size * (rising if kind == "trend" else np.ones(WINDOW)) for kind, size in CHANGES])
    additions = sd * (-1.0) ** np.arange(ONSETS)[:, None, None] * shapes
    return Trial(table, rows, learned, onsets, additions, residuals_of(measured, table, rows, learned))


def baseline(measured, trial):
    """`change` after each reading, as the monitor has it: sound (readings,), and as `additions`."""

    def scores(monitor, table):
        found, plugin = [], monitor.pipeline.models["behaviour"].plugin
        for record in records(table):
            monitor.feed(record)
            found += [plugin.recall(0.0)["change"]] * (measured.channel in record.values)
        monitor.take_results()
        return found

    monitor, sound, changed, fed = api.loads(measured.structure()).monitor, [], [], 0
    monitor.assessing = False
    for onset, additions in zip(trial.onsets, trial.additions, strict=True):
        rows = trial.rows[onset : onset + WINDOW]
        sound, fed = sound + scores(monitor, trial.table[fed : rows[0]]), rows[0]
        changed.append([])
        for addition in additions:
            later, twin = trial.table[fed : rows[-1] + 1].copy(), monitor.copy()
            later.loc[rows, measured.channel] += addition
            twin.assessing = False
            changed[-1].append(scores(twin, later))
    return np.array(sound + scores(monitor, trial.table[fed:])), np.array(changed)


def control_chart(trial):
    def smoothed(values):
        return lfilter([SMOOTHING], [1, SMOOTHING - 1], values)

    sound = smoothed(trial.residuals)
    windows = sound[trial.onsets[:, None] + np.arange(WINDOW)]
    return np.abs(sound), np.abs(windows[:, None] + smoothed(trial.additions))


def canari(trial, python, jolt=JOLT):
    """It needs even steps, so it takes each reading as one."""
    sd = trial.residuals[: trial.learned].std()
    with tempfile.TemporaryDirectory() as folder:
        job, out = Path(folder, "job.npz"), Path(folder, "out.npz")
        sizes = {"residuals": trial.residuals / sd, "additions": trial.additions / sd, "jolt": jolt}
        np.savez(job, **sizes, onsets=trial.onsets, learned=trial.learned)
        subprocess.run([python, Path(__file__).with_name("baseline_canari.py"), job, out], check=True)
        found = np.load(out)
        return found["sound"], found["changed"]


def delays(trial, sound, changed, threshold):
    """(onsets, changes): the reading that is first over the threshold, or one more than `WINDOW`."""
    over = changed > threshold
    return np.where(over.any(axis=2), over.argmax(axis=2) + 1, WINDOW + 1)


def report(results):
    """From each detector's name to its trial and scores on each record."""
    print(f"Mean delay in readings, a miss counting as {WINDOW + 1}; and the share found")
    print(
        f"{'False alarms':14}{'Detector':15}" + "".join(f"{kind + f' {size}':>13}" for kind, size in CHANGES)
    )

    def line(label, name, found):
        cells = (f"{each.mean():.1f} ({(each <= WINDOW).mean():.0%})" for each in np.concatenate(found).T)
        print(f"{label:14}{name:15}" + "".join(f"{cell:>13}" for cell in cells))

    for share in SHARES:
        for name, own in results.items():
            levels = [
                np.quantile(sound[trial.learned :], 1 - share, method="higher") for trial, sound, _ in own
            ]
            line(
                f"{share:.0%}", name, [delays(*each, level) for each, level in zip(own, levels, strict=True)]
            )
    own = results["baseline"]
    share = np.mean([(sound[trial.learned :] > 0.95).mean() for trial, sound, _ in own])
    line(f"{share:.1%}", "baseline, 0.95", [delays(*each, 0.95) for each in own])


if __name__ == "__main__":
    halves, parser = {"tuning": TUNING, "held-out": HELD_OUT}, argparse.ArgumentParser()
    parser.add_argument("half", choices=halves)
    parser.add_argument("--canari", metavar="PYTHON", help="an interpreter that has pycanari installed")
    options, results = parser.parse_args(), {}
    for measured in halves[options.half]:
        trial = trial_of(measured)
        found = {"baseline": baseline(measured, trial), "control chart": control_chart(trial)}
        found |= {"canari": canari(trial, options.canari)} if options.canari else {}
        for name, scores in found.items():
            results.setdefault(name, []).append((trial, *scores))
    report(results)
