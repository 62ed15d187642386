"""Global minimisation by an evolution strategy: Hansen's CMA-ES with its rank-μ update alone.

Each generation is drawn from a normal distribution, which then moves to the best of the draws. Their spread
is measured from the old centre, so the distribution stretches along a slope and shrinks around a minimum.
"""

from collections.abc import Callable

import numpy as np

from shm_daemon.plugin import Array

_DRAWS, _KEPT = 128, 32
_LEARNING = 0.6
"""The share of the covariance that one generation replaces. More would collapse it by chance."""
_MOST_GENERATIONS = 150


def minimise(
    cost: Callable[[Array], Array],
    centre: Array,
    spread: Array,
    enough: float,
    generator: np.random.Generator,
) -> tuple[Array, float]:
    """The best point and its cost, once the best draws differ by under `enough`. Points are (draws, size)."""
    weights = np.log((_KEPT + 0.5) / np.arange(1, _KEPT + 1))
    weights, covariance = weights / weights.sum(), np.diag(spread**2)
    best, least = centre, np.inf
    for _ in range(_MOST_GENERATIONS):
        steps = generator.standard_normal((_DRAWS, len(centre))) @ np.linalg.cholesky(covariance).T
        costs = np.nan_to_num(cost(centre + steps), nan=np.inf, posinf=np.inf)
        kept = np.argsort(costs)[:_KEPT]
        if costs[kept[0]] < least:
            best, least = centre + steps[kept[0]], float(costs[kept[0]])
        if costs[kept[-1]] <= costs[kept[0]] + enough:
            break
        centre = centre + weights @ steps[kept]
        covariance = (1 - _LEARNING) * covariance + _LEARNING * (steps[kept].T * weights) @ steps[kept]
    return best, least
