"""Takes a run of unremarkable readings in one vectorised step.

The filter ends exactly as it would have reading by reading. The run stops short of anything that needs a
decision: a surprise, a resampling, a compression or a bookmark. That reading goes in the usual way.
"""

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.evidence import Term
from shm_daemon.inference.particle import ParticleFilter
from shm_daemon.monitor.learning.learner import Learner
from shm_daemon.monitor.learning.screening import CLOSER_LOOK
from shm_daemon.plugin import Scatter


def observe_calm(learner: Learner, channel: str, ages: Array, values: Array) -> list[tuple[float, float]]:
    """The predicted mean and deviation of each reading taken, from the first on; there may be none."""
    binding, tape, watch = learner.binding, learner.tape, learner.watches[channel]
    error, filter = binding.spec.observations[channel].error, tape.filter
    if not isinstance(filter, ParticleFilter) or not isinstance(error, Scatter) or not error.additive:
        return []
    count = min(len(ages), tape.room, filter.room)
    unsettled = learner.held or learner.undefined or learner.recorder is not None or binding.plugin.waiting()
    if count < 2 or unsettled or binding.reads[channel].known:
        return []
    rows = np.column_stack([ages, values, np.zeros(len(ages))])[:count]
    comparison = binding.compare(channel, rows, filter.cloud()[0])
    residuals, sd = error.residual(comparison), comparison.terms["sd"]
    if sd.size != 1 or residuals.shape != (count, len(filter.cloud()[1])):
        return []
    run = filter.foresee(error.score(comparison, residuals))
    weighted = run.weights_before * residuals
    means = weighted.sum(axis=1)
    spreads = np.sqrt(1 + np.maximum(np.einsum("ij,ij->i", weighted, residuals) - means**2, 0))
    taken = 0
    for surprise in (means / spreads)[: run.healthy].tolist():
        if not (abs(surprise) <= CLOSER_LOOK and watch.is_calm):
            break
        watch.see(surprise, inspection=False)
        taken += 1
    if taken:
        terms = [Term(channel, row) for row in rows[:taken]]
        filter.follow(run, terms)
        tape.extend(terms)
    predicted = zip(
        (values[:count] - means * sd.item()).tolist(), (spreads * sd.item()).tolist(), strict=True
    )
    return list(predicted)[:taken]
