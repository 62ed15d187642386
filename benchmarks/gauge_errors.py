"""How often the 90 % interval of a rate holds, on simulated gauges whose errors the model is not told.

python benchmarks/gauge_errors.py [GAUGES] [FIRST_SEED]

Each gauge has independent, correlated and constant errors of random sizes. It is run three ways: with
`correlated = true`; with nothing declared; and with nothing declared and only its independent errors.
"""

import sys

import common  # noqa: F401
import numpy as np
from scipy.signal import lfilter

from shm_daemon import api

STRUCTURE = """built = 2020-01-01
assess_every = "1000 years"
channels.width.skip_checks = ["spike"]
[models.gauge]
type = "formula"
particles = 500
parameters.start = {{ dist = "normal", mean = 0, sd = 1 }}
parameters.rate = {{ dist = "normal", mean = 0, sd = 1 }}
parameters.noise = {{ dist = "lognormal", mean = 0.05, cov = 1 }}
observe.width = {{ of = "start + rate * age", sd = "noise"{more} }}
limits.fast.margin = "2 - rate"
"""


def gauge(random):
    """Ages, the truth, independent errors, the others, and how much too narrow ignoring those makes a
    rate."""
    count, years = round(np.exp(random.uniform(np.log(300), np.log(1500)))), random.uniform(0.2, 2)
    ages, rate = np.arange(1, count + 1) * years / count, random.normal()
    white = np.exp(random.uniform(np.log(0.01), np.log(0.1)))
    size, bias = white * np.exp(random.uniform(np.log(0.2), np.log(3), 2))
    decay = np.exp(-1 / np.exp(random.uniform(np.log(2), np.log(count / 5))))
    shocks = random.standard_normal(count) * np.append(1, np.full(count - 1, np.sqrt(1 - decay**2)))
    lasting = size * lfilter([1], [1, -decay], shocks) + bias * random.normal()
    weights = ages - ages.mean()
    shared = 2 * weights @ lfilter([1], [1, -decay], weights) / (weights @ weights) - 1
    narrow = np.sqrt((white**2 + size**2 * shared) / (white**2 + size**2))
    return ages, rate, random.normal() + rate * ages + white * random.standard_normal(count), lasting, narrow


def outcome(more, ages, values, rate):
    """Whether the interval holds, and whether it ends in doubt."""
    run = api.loads(STRUCTURE.format(more=more))
    for age, value in zip(ages.tolist(), values.tolist(), strict=True):
        run.feed(age=age, width=value)
    run.finish(forecast=False)
    found = next(row for row in run.monitor.latest["parameters"] if row.name == "rate")
    return found.q05 <= rate <= found.q95, bool(run.monitor.latest["reliability"][0].doubt)


def main(count=200, first=0):
    learned, undeclared, independent, narrow = [], [], [], []
    for seed in range(first, first + count):
        ages, rate, values, lasting, ratio = gauge(np.random.default_rng(seed))
        learned.append(outcome(", correlated = true, bias = true", ages, values + lasting, rate))
        undeclared.append(outcome("", ages, values + lasting, rate))
        independent.append(outcome("", ages, values, rate))
        narrow.append(ratio >= 3)
    print("| Gauges | Model | Count | The interval holds | In doubt |\n|---|---|---|---|---|")
    for gauges, model, found in (
        ("All errors", "`correlated = true`", learned),
        ("All errors", "independent", undeclared),
        ("Those at least three times too narrow", "independent", np.array(undeclared)[narrow]),
        ("Independent errors", "independent", independent),
    ):
        holds, doubted = np.mean(found, axis=0)
        print(f"| {gauges} | {model} | {len(found)} | {holds:.1%} | {doubted:.1%} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
