"""Folds likelihood terms into the density that stands for everything before them.

Where their logarithm is nearly quadratic over the particles, the product with each Gaussian is taken in
closed form. That adds no sampling noise, so error does not pile up over years of folds, and a jump that is
still improbable keeps its component until later readings decide. Otherwise a mixture is fitted to the
particles, but only along the directions that the terms depend on; across them the old density stands.
"""

from collections.abc import Callable

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.fitting import Quadratic, fit_mixture, fit_quadratic
from shm_daemon.inference.mixture import Mixture, cholesky, log_sum
from shm_daemon.inference.weights import moments, relative, resample

_MISFIT = 0.1
_EXACT = 1e-3
_MOST_COMPONENTS = 12
_NEGLIGIBLE = -40.0
_CHECKS = 16
_PROBES = 64
_NUDGE = 1e-5
_LEAST_MASS = 1e-6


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
    if quadratic.misfit > _EXACT:
        # The misfit would leak, as noise, into directions that the terms do not depend on.
        seen = _active_directions(
            likelihood, points, np.full(len(values), 1 / len(values)), _EXACT, generator
        )
        if seen is not None and (inner := fit_quadratic(seen @ points, values)):
            centre = quadratic.centre
            slope = inner.slope - inner.curvature @ (seen @ centre - inner.centre)
            quadratic = Quadratic(centre, seen.T @ slope, seen.T @ inner.curvature @ seen, inner.misfit)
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


def refit(
    density: Mixture,
    likelihood: Callable[[Array], Array],
    points: Array,
    weights: Array,
    generator: np.random.Generator,
) -> Mixture:
    """The normalised product, from weighted `points` that follow it."""
    seen = _active_directions(likelihood, points, weights, _MISFIT / 3, generator)
    if seen is None:
        return fit_mixture(points, weights, generator)
    projected = seen @ points
    fitted = fit_mixture(projected, weights, generator)
    old = Mixture.of(density.log_weights, density.means @ seen.T, seen @ density.covariances @ seen.T)
    old_shares, new_shares = (
        relative(joint - log_sum(joint)) for joint in (old.log_joint(projected), fitted.log_joint(projected))
    )
    masses = (old_shares * weights) @ new_shares.T
    was, now = np.nonzero(masses > _LEAST_MASS)
    # Each pair takes its place along `seen` from the fit, and all else from the old component's regression.
    gains = (density.covariances @ seen.T @ np.linalg.inv(old.covariances))[was]
    means = density.means[was] + (gains @ (fitted.means[now] - old.means[was])[..., None])[..., 0]
    across = (np.eye(len(points)) - gains @ seen) @ density.factors[was]
    along = gains @ fitted.factors[now]
    return _reduced(Mixture.of(np.log(masses[was, now]), means, across @ across.mT + along @ along.mT))


def _active_directions(
    likelihood: Callable[[Array], Array],
    points: Array,
    weights: Array,
    tolerance: float,
    generator: np.random.Generator,
) -> Array | None:
    """(directions, coordinates): the fewest combinations that decide the likelihood; None if all do."""
    if (size := len(points)) < 2:
        return None
    root = cholesky(moments(points, weights)[1])
    here = generator.permutation(points[:, resample(weights, _PROBES, generator)], axis=1)
    nudged = here[:, None, :] + _NUDGE * np.hstack([np.zeros((size, 1)), root])[:, :, None]
    values = likelihood(nudged.reshape(size, -1)).reshape(size + 1, -1)
    slopes = np.nan_to_num((values[1:] - values[0]) / _NUDGE, posinf=0, neginf=0)
    (axes, strengths, _), whitening = np.linalg.svd(slopes / np.sqrt(_PROBES)), np.linalg.inv(root)
    swaps = whitening @ (np.roll(here, 1, axis=1) - here)
    for rank in range(max(int(np.count_nonzero(strengths > tolerance)), 1), size):
        # Slopes miss edges and separate modes, so swap the other directions between particles as a test.
        rest = axes[:, rank:]
        changes = likelihood(here + root @ rest @ (rest.T @ swaps)) - values[0]
        if np.sqrt(np.mean(changes**2)) < 2 * tolerance:
            return np.asarray(axes[:, :rank].T @ whitening)
    return None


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
