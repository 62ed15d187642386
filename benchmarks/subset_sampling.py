"""Variance × time at 1e-7 with no data, beside OpenTURNS' subset sampling with a vectorised function.

pip install openturns
python benchmarks/subset_sampling.py
"""

import time

import common  # noqa: F401
import limit_states as shapes
import numpy as np
import openturns as ot

from shm_daemon import api
from shm_daemon.config.expressions import compile_expression

EXACT, SEEDS = 1e-7, 40


def ours(dimension, margin, seed):
    run = api.loads(shapes.structure(dimension, margin), seed)
    run.feed(age=0)
    return run.monitor.latest["reliability"][0].probability


def theirs(dimension, margin, seed):
    names = [f"x{i}" for i in range(dimension)]
    evaluate = compile_expression(margin, names).evaluate
    function = ot.PythonFunction(
        dimension, 1, func_sample=lambda x: evaluate(dict(zip(names, np.asarray(x).T, strict=True)))[:, None]
    )
    ot.RandomGenerator.SetSeed(seed)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0), 2.0, 0.1)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(1000)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def main():
    ot.TBB.Disable()
    print("| Limit | Parameters | shm-daemon | OpenTURNS | Ratio of variance × time |\n" + "|---" * 5 + "|")
    for shape, dimension in (shapes.linear, 2), (shapes.convex, 10), (shapes.two_regions, 10):
        margin, cells, costs = shape(dimension, EXACT), [], []
        for method in ours, theirs:
            began = time.process_time()
            ratios = np.array([method(dimension, margin, seed) for seed in range(SEEDS)]) / EXACT
            seconds = (time.process_time() - began) / SEEDS
            cells.append(f"{ratios.mean():.2f} ± {ratios.std(ddof=1):.3f} in {seconds:.2f} s")
            costs.append(ratios.var(ddof=1) * seconds)
        name = shape.__name__.replace("_", " ")
        print(f"| {name} | {dimension} | {' | '.join(cells)} | {costs[0] / costs[1]:.3f} |", flush=True)


if __name__ == "__main__":
    main()
