"""Whether `recorded` and `identified` are as sure as they should be when events differ, and find damage.

python benchmarks/event_scatter.py calibration | damage [recorded | identified] [seeds]
"""

import sys
import time

import common  # noqa: F401
import numpy as np
from dynamics.events import PRIOR, Building, scattered

LAYOUTS = (1, ()), (2, (2,)), (3, ()), (5, (2, 5))
"""Storeys, and the floors with sensors."""
SCATTERS = (0.02, 0.01), (0.08, 0.0), (0.04, 0.04)
"""Of the whole, and of each storey."""


def calibration(kind, seeds):
    """The truth is drawn from the prior. Every other seed has no model error, and says so."""
    print(
        f"{kind}: storeys, events, 90 % intervals that hold, of, rms and worst z, runs with an alert, s a run"
    )
    held = []
    for storeys, floors in LAYOUTS:
        for count in 1, 5, 20:
            scores, inside, alerts, start = [], [], 0, time.process_time()
            for seed in range(seeds):
                generator, error = np.random.default_rng([seed, storeys, count]), 0.03 * (seed % 2)
                truth = generator.lognormal(-0.02, 0.2, storeys)
                seen = truth * generator.lognormal(0, error, storeys)
                history = scattered(seen, count, *SCATTERS[seed % len(SCATTERS)], generator)
                settings = "" if error else f"{kind}.model_error = 0"
                rows, fired = Building(kind, storeys, floors).monitor(history, generator, settings)
                for storey, factor in enumerate(truth, 1):
                    row = rows[f"k{storey}"]
                    scores.append((row["mean"] - factor) / row["sd"])
                    inside.append(row["q05"] < factor < row["q95"])
                alerts += bool(fired)
            sizes = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
            seconds = (time.process_time() - start) / seeds
            print(
                storeys,
                count,
                sum(inside),
                len(inside),
                *np.round(sizes, 2),
                alerts,
                f"{seconds:.1f}",
                flush=True,
            )
            held += inside
    print(f"In all, {np.mean(held):.1%} of {len(held)} hold.")


def damage(kind, seeds):
    """Three storeys that scatter by 4 % together and 2 % singly. After 8 events the lowest may lose 30 %."""
    print(f"{kind}: loss, events since, runs in which the limit fires, of, and k1's mean and sd")
    limit = 'limits.damage = { margin = "k1 - 0.85", alert_above_probability = 0.95 }'
    prior = PRIOR + ", jumps = { per_year = 0.1, sd = 0.3 }"
    for loss, since in (0, 3), (0.3, 1), (0.3, 3):
        found, rows = 0, []
        for seed in range(seeds):
            generator = np.random.default_rng(seed)
            history = scattered(np.ones(3), 8 + since, 0.04, 0.02, generator)
            history[8:, 0] *= 1 - loss
            own, fired = Building(kind, 3).monitor(history, generator, limit, prior)
            found += "damage" in fired
            rows.append([own["k1"]["mean"], own["k1"]["sd"]])
        print(loss, since, found, seeds, *np.mean(rows, axis=0).round(3), flush=True)


if __name__ == "__main__":
    parts = {"calibration": calibration, "damage": damage}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    for kind in sys.argv[2:3] or ("recorded", "identified"):
        parts[sys.argv[1]](kind, int(sys.argv[3]) if len(sys.argv) > 3 else 12)
