"""Each uncertain parameter's mean, deviation and quantiles."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from shm_daemon.arrays import Array
from shm_daemon.inference.densities import marginals
from shm_daemon.inference.densities.weights import quantiles
from shm_daemon.inference.posterior import Posterior
from shm_daemon.monitor.learning.layout import Layout


def summarise(
    layout: Layout, posterior: Posterior, age: float, generator: np.random.Generator
) -> dict[str, Array]:
    """At an age, which may be after the posterior's."""
    centres, summaries = posterior.coordinates(posterior.particles), {}
    for name in layout.prior_summaries:
        marginal, column = layout.marginals[name], layout.column(name, age)
        if column in layout.tracked:
            coordinate, weights, since = layout.tracked.index(column), posterior.weights, posterior.age
            own = {coordinate: np.ones(1)} if coordinate in posterior.integrated else {}
            means, variances = centres[coordinate], posterior.variance(posterior.particles, own)
        elif column in layout.walk.moving:
            means, variances, weights, since = np.zeros(1), np.ones(1), np.ones(1), 0.0
        else:
            summaries[name] = layout.prior_summaries[name]
            continue
        if layout.walk.jump_rate[column] and age > since:
            walk, count = layout.walk.part([column]), max(len(weights), posterior.size)
            means = means + walk.increment(since, age, generator.standard_normal((walk.noise_size, count)))[0]
            weights = weights if len(weights) == count else np.full(count, 1 / count)
        else:
            variances = variances + layout.walk.variance(since, age)[column]
        if len(weights) == 1:
            summaries[name] = marginals.summarise(marginal, means.item(), np.sqrt(variances.item()))
        else:
            summaries[name] = _of_sample(
                marginal.value(means + np.sqrt(variances) * _spread(len(weights))), weights
            )
    return summaries


@cache
def _spread(count: int) -> Array:
    """Evenly spaced quantiles of a standard normal, in an order that keeps every run of them even too."""
    return np.asarray(ndtri((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1))


def _of_sample(values: Array, weights: Array) -> Array:
    if not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    mean = weights @ values
    return np.array(
        [mean, np.sqrt(weights @ (values - mean) ** 2), *quantiles(values, weights, marginals.QUANTILES)]
    )
