"""Bias, scatter and honesty of the reported error for small probabilities, at default settings.

python benchmarks/rare_events.py [--seeds 400] [--hard]
"""

import argparse
import time

import common  # noqa: F401
import limit_states as shapes
import numpy as np

from shm_daemon.config.structure import parse_structure
from shm_daemon.monitor.monitor import Monitor
from shm_daemon.plugin import Record

USUAL = [
    (shapes.linear, 2, 1e-3),
    (shapes.linear, 10, 1e-7),
    (shapes.linear, 50, 1e-10),
    (shapes.convex, 2, 1e-10),
    (shapes.concave, 10, 1e-5),
    (shapes.convex, 50, 1e-7),
    (shapes.concave, 50, 1e-3),
    (shapes.two_regions, 2, 1e-7),
    (shapes.opposite_regions, 10, 1e-10),
    (shapes.two_regions, 50, 1e-10),
]
HARD = [
    (shapes.plateau, 2, 1e-10),
    (shapes.plateau, 20, 1e-7),
    (shapes.concave, 2, 1e-10),
    (shapes.series, 10, 1e-7),
    (shapes.series, 50, 1e-7),
    (shapes.parallel, 10, 1e-10),
    (shapes.sphere, 2, 1e-7),
    (shapes.sphere, 10, 1e-7),
    (shapes.sphere, 50, 1e-7),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--hard", action="store_true", help="plateaus, many regions and spheres")
    options = parser.parse_args()
    print("| Limit | Parameters | Exact | Bias | Scatter | Reported `cov` | CPU time |\n" + "|---" * 7 + "|")
    for shape, dimension, exact in HARD if options.hard else USUAL:
        structure = parse_structure(shapes.structure(dimension, shape(dimension, exact)))
        rows, began = [], time.process_time()
        for seed in range(options.seeds):
            monitor = Monitor(structure, seed)
            monitor.feed(Record(structure.settings.built))
            rows += monitor.latest["reliability"]
        seconds = (time.process_time() - began) / options.seeds
        ratios = np.array([row.probability for row in rows]) / exact
        reported = np.sqrt(np.mean([row.cov**2 for row in rows]))
        figures = f"{ratios.mean() - 1:+.1%} | {ratios.std(ddof=1):.1%} | {reported:.1%} | {seconds:.2f} s"
        print(f"| {shape.__name__.replace('_', ' ')} | {dimension} | {exact:.0e} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
