"""Folds likelihood terms into the density that stands for everything before them.

Where their logarithm is nearly quadratic over the particles, the product with each Gaussian is taken in
closed form. That adds no sampling noise, so error does not pile up over years of folds, and a jump that is
still improbable keeps its component until later readings decide. Otherwise the caller refits the particles.
"""

from collections.abc import Callable

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.fitting import Quadratic, fit_quadratic
from shm_daemon.inference.mixture import Mixture, cholesky, log_sum

_MISFIT = 0.1
_MOST_COMPONENTS = 12
_NEGLIGIBLE = -40.0
_CHECKS = 16


def fold(
    density: Mixture,
    likelihood: Callable[[Array], Array],
    points: Array,
    values: Array,
    generator: np.random.Generator,
) -> Mixture | None:
    """The normalised product, given the log-likelihood's `values` at posterior `points`."""
    quadratic = fit_quadratic(points, values)
    if quadratic is None or not quadratic.misfit < _MISFIT:
        return None
    product = _product(density, quadratic)
    # The quadratic was fitted where the particles are; draws from each component check it elsewhere.
    draws = product.draw(np.tile(np.arange(len(product)), _CHECKS), generator)
    level = np.median(values - quadratic(points))
    gaps = (likelihood(draws) - quadratic(draws) - level).reshape(_CHECKS, -1)
    gaps = np.maximum(gaps, -1e3)
    if np.exp(product.log_weights) @ np.abs(gaps).mean(axis=0) > 3 * _MISFIT:
        return None  # an edge or a bend that the particles themselves did not show
    corrections = log_sum(gaps) - np.log(_CHECKS)
    log_weights = product.log_weights + np.where(np.abs(corrections) > 3 * _MISFIT, corrections, 0)
    kept = log_weights > log_weights.max() + _NEGLIGIBLE
    return _reduced(Mixture.of(log_weights[kept], product.means[kept], product.covariances[kept]))


def _product(density: Mixture, quadratic: Quadratic) -> Mixture:
    """Each component times exp(quadratic), worked out in the component's own whitened coordinates."""
    factors = density.factors
    slopes = (
        factors.mT @ (quadratic.slope - (density.means - quadratic.centre) @ quadratic.curvature)[..., None]
    )
    curvatures, axes = np.linalg.eigh(factors.mT @ quadratic.curvature @ factors)
    precisions = np.maximum(1 + curvatures, 0.25)  # an upward bend cannot be trusted far
    along = (axes.mT @ slopes)[..., 0]
    gains = 0.5 * (along**2 / precisions - np.log(precisions)).sum(axis=1)
    roots = factors @ axes
    return Mixture.of(
        density.log_weights + quadratic(density.means.T) + gains,
        density.means + (roots @ (along / precisions)[..., None])[..., 0],
        (roots / precisions[:, None, :]) @ roots.mT,
    )


def _reduced(mixture: Mixture) -> Mixture:
    """Merges the most alike components. Weight counts for little, or rare jumps would always go first."""
    while len(mixture) > _MOST_COMPONENTS:
        log_weights, means, covariances = (
            mixture.log_weights.copy(),
            mixture.means.copy(),
            mixture.covariances,
        )
        first, second = np.triu_indices(len(mixture), 1)
        middles = cholesky((covariances[first] + covariances[second]) / 2)
        gaps = np.linalg.solve(middles, (means[first] - means[second])[..., None])
        volumes, middle_volumes = (
            np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
            for factors in (mixture.factors, middles)
        )
        bhattacharyya = (
            (gaps**2).sum(axis=(1, 2)) / 8 + middle_volumes - (volumes[first] + volumes[second]) / 2
        )
        costs = bhattacharyya * np.exp(0.2 * np.minimum(log_weights[first], log_weights[second]))
        free, kept = np.ones(len(mixture), dtype=bool), np.ones(len(mixture), dtype=bool)
        for pair in np.argsort(costs)[: len(mixture) - _MOST_COMPONENTS]:
            both = [first[pair], second[pair]]
            if free[both].all():
                total = np.logaddexp(*log_weights[both])
                merged = Mixture(log_weights[both] - total, means[both], mixture.factors[both])
                log_weights[both[0]], (means[both[0]], covariances[both[0]]) = total, merged.moments()
                free[both], kept[both[1]] = False, False
        mixture = Mixture.of(log_weights[kept], means[kept], covariances[kept])
    return mixture
