"""The dynamic models by the streaming filter, against the papers and against exact solutions.

    python benchmarks/dynamic_models.py two-storey | bridge | five-storey

It needs the reference cases and ground motions, in the folder that SHM_SHARED names.
"""

import sys
import time

import dynamics_cases as cases
import numpy as np
from scipy.signal import lsim
from scipy.special import ndtri
from validation_tools import SHARED

from shm_daemon import api
from shm_daemon.plugin import Context
from shm_daemon.reliability.exploration import descend
from shm_daemon.reliability.probability import Event
from shm_daemon.reliability.space import Space
from shm_plugins.dynamics.ground_motions import read_motions

MOTIONS = SHARED / "data" / "ground-motions"


def show(label, values, form=".4g"):
    print(f"{label:<34}", *(f"{value:>10{form}}" for value in values), flush=True)


def two_storey():
    path = SHARED / "cases" / "two-storey.toml"
    for (sd, masses), expected in cases.TWO_STOREY_TABLE.items():
        seeds = 20 if sd == 0.0625 else 5
        rows = np.array([cases.two_storey_row(path, sd, masses, seed) for seed in range(seeds)])
        show(f"sd {sd}{', masses' * masses}: reference", expected)
        show(f"  mean of {seeds} seeds", rows.mean(axis=0))
        show("  lowest", rows.min(axis=0))
        show("  highest", rows.max(axis=0))


def bridge():
    print("Product over paper: threshold, actual")
    for response, table in cases.BRIDGE_TABLES.items():
        for row, (printed, _, _, actual) in table.items():
            threshold, duration = cases.design(cases.bridge(list(row)), response)
            limits, _ = cases.run(cases.bridge() + cases.crossing(response, threshold, duration))
            show(f"{response} {row}", [threshold / printed, limits[response] / actual], ".4f")
    limit = cases.crossing("deflection", *cases.design(cases.bridge([1] * 4), "deflection"))
    for seed in range(10):
        start = time.process_time()
        limits, _ = cases.run(cases.bridge([1] * 4, True) + limit, [cases.el_centro(MOTIONS, seed)], seed)
        show(f"updated, seed {seed}; seconds", [limits["deflection"], time.process_time() - start])


def five_storey():
    for name, factors in cases.PATTERNS.items():
        runs = [
            cases.run(cases.five_storeys(), cases.modal_records(factors, seed), seed) for seed in range(5)
        ]
        errors = np.array([list(means.values()) for _, means in runs]) / factors - 1
        show(f"{name}: worst % of 5 seeds", 100 * np.abs(errors).max(axis=0), ".2f")
    _table_4()
    print("Index under the ground motions: exact response, Newmark, learned; worst peak's error in %")
    for name, factors in cases.PATTERNS.items():
        suite = cases.seismic(MOTIONS)
        scope = _scope(cases.five_storeys(factors) + suite, {})
        start = time.process_time()
        exact = _exact_log_demands(scope["_system"])
        seconds = time.process_time() - start
        fitted = (
            f"parameters.seismic_log_mean = {exact.mean()}\nparameters.seismic_log_sd = {exact.std(ddof=1)}"
        )
        given = cases.seismic().split("parameters.")[0] + fitted
        chances = [
            *cases.outputs(cases.five_storeys(factors) + given, "seismic_failure"),
            scope["seismic_failure"],
            cases.run(cases.five_storeys() + suite, cases.modal_records(factors, 0))[0]["seismic"],
        ]
        show(name, [*-ndtri(chances), 100 * np.abs(scope["_log_demands"] - exact).max()], ".3f")
    particles = {f"k{i}": np.random.default_rng(i).lognormal(0, 0.1, 2000) for i in range(1, 6)}
    scope, start = _scope(cases.five_storeys() + suite, particles), time.process_time()
    scope["seismic_failure"]
    show("ms a particle: product, lsim", [(time.process_time() - start) / 2, 1000 * seconds])


def _model(text):
    return api.loads(text).monitor.pipeline.models["frame"]


def _scope(text, parameters):
    return _model(text).binding.vocabulary.scope(parameters, parameters.__getitem__)


def _table_4():
    text, generator = cases.five_storeys([1] * 5) + cases.seismic(), np.random.default_rng(0)
    log_mean, log_sd = cases.outputs(text, "seismic_log_mean", "seismic_log_sd")
    levels, chances = np.array(cases.INTENSITIES).T
    events = [
        Event(lambda _, noise, level=level: 1 / 550 - level * np.exp(log_mean + log_sd * noise[0]), 1)
        for level in levels
    ]
    posterior = _model(text).learner.tape.filter.posterior(generator)
    demand = "exp(seismic_log_mean + seismic_log_sd * scatter)"
    margins = 'parameters.scatter = { dist = "normal", mean = 0, sd = 1 }\n' + "".join(
        f'limits.at{i}.margin = "seismic_capacity - {level} * {demand}"\n' for i, level in enumerate(levels)
    )
    found = {
        "Table 4: reference": cases.TABLE_4,
        "  seismic_failure1..5": cases.outputs(text, *(f"seismic_failure{i}" for i in range(1, 6))),
        "  Monte Carlo, 100,000": [
            (event.function(None, generator.standard_normal((1, 100_000))) < 0).mean() for event in events
        ],
        "  subset simulation, 10,000": [
            descend(Space(posterior, event, generator), 10_000, 0.1, adapt=False).probability.value
            for event in events
        ],
        "  as margins, by the daemon": list(cases.run(text + margins)[0].values()),
    }
    for label, values in found.items():
        show(label, [*values, chances @ values, -ndtri(chances @ values)])


def _exact_log_demands(system):
    """By the matrix exponential, at steps of at most 5 ms so that no peak falls between them."""
    restoring = -np.linalg.solve(system.mass, np.hstack([system.stiffness, system.damping]))
    dynamics, load = np.vstack([np.eye(5, 10, 5), restoring]), np.repeat([0.0, -1.0], 5)[:, None]
    drifts, peaks = np.hstack([np.eye(5) - np.eye(5, k=-1), np.zeros((5, 5))]) / 3, []
    for motion in read_motions(["*"], None, Context(folder=MOTIONS, conversion=lambda *_: (1, 0))):
        own = np.arange(len(motion.samples)) * motion.step
        times = np.arange(0, own[-1], 0.005)
        ground = np.interp(times, own, motion.samples) / np.abs(motion.samples).max()
        peaks.append(np.abs(lsim((dynamics, load, drifts, np.zeros((5, 1))), ground, times)[1]).max())
    return np.log(peaks)


if __name__ == "__main__":
    parts = {"two-storey": two_storey, "bridge": bridge, "five-storey": five_storey}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
