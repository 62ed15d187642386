"""Densities fitted to weighted points: mixtures by expectation-maximisation, quadratics by regression."""

from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.mixture import Mixture, cholesky, log_sum
from shm_daemon.inference.weights import effective_size, moments, resample


def fit_mixture(
    points: Array, weights: Array, generator: np.random.Generator, most: int = 8, denoise: bool = False
) -> Mixture:
    """The mixture of 1, 2, 4… components that a penalised likelihood prefers.

    `denoise` suits whitened points in many dimensions: see `_denoised`.
    """
    dimension = len(points)
    best = fit_gaussian(points, weights, denoise)
    count = int(min(effective_size(weights), 600 + 30 * dimension))
    subset = points[:, resample(weights, count, generator)]
    equal = np.full(count, 1 / count)
    price = 2 * dimension + dimension * (min(dimension + 1, 4) if denoise else dimension + 1) + 2
    best_score, misses = best.log_density(subset).sum() - price, 0
    components = 2
    while (
        components <= most and misses < 2 and count >= components * (20 + (0 if denoise else 4 * dimension))
    ):
        candidate = _maximise(subset, _clusters(subset, components, generator) * equal, denoise)
        candidate = refine(candidate, subset, equal, 4, denoise)
        score = candidate.log_density(subset).sum() - price * len(candidate)
        if score > best_score:
            best, best_score = candidate, score
        else:
            misses += 1
        components *= 2
    return best if len(best) == 1 else refine(best, points, weights, 1, denoise)


def fit_gaussian(points: Array, weights: Array, denoise: bool = False) -> Mixture:
    mean, covariance = moments(points, weights)
    return Mixture.gaussian(mean, _denoised(covariance, effective_size(weights)) if denoise else covariance)


def refine(mixture: Mixture, points: Array, weights: Array, rounds: int, denoise: bool = False) -> Mixture:
    """Rounds of expectation-maximisation."""
    for _ in range(rounds):
        joint = mixture.log_joint(points)
        mixture = _maximise(points, np.exp(np.maximum(joint - log_sum(joint), -100)) * weights, denoise)
    return mixture


def _maximise(points: Array, shares: Array, denoise: bool) -> Mixture:
    """From (components, points) shares of the weight to the components."""
    shares = shares[shares.sum(axis=1) > 1e-9]
    masses = shares.sum(axis=1)
    shares = shares / masses[:, None]
    sizes = 1 / np.einsum("ij,ij->i", shares, shares)
    means, covariances = map(np.array, zip(*(moments(points, share) for share in shares), strict=True))
    if denoise:
        covariances = np.array([_denoised(*pair) for pair in zip(covariances, sizes, strict=True)])
    # A component with few points of its own borrows the others' shape, so it cannot collapse.
    borrowed = (2 / (2 + sizes))[:, None, None]
    pooled = np.tensordot(masses / masses.sum(), covariances, 1)
    return Mixture.of(np.log(masses), means, (1 - borrowed) * covariances + borrowed * pooled)


def _denoised(covariance: Array, size: float) -> Array:
    """Levels the eigenvalues that sampling noise alone could have spread (the Marchenko-Pastur band).

    A failure region differs from the posterior in a few directions; fitting noise in the other forty
    would ruin the importance weights. The band is widened because the points are correlated.
    """
    values, vectors = np.linalg.eigh(covariance)
    reach = np.sqrt(3 * len(values) / size)
    centre = values[len(values) // 2]
    noise = (values >= centre * max(1 - reach, 0) ** 2) & (values <= centre * (1 + reach) ** 2)
    if noise.any():
        values[noise] = values[noise].mean()
    return np.asarray((vectors * values) @ vectors.T)


def _clusters(points: Array, count: int, generator: np.random.Generator) -> Array:
    """(clusters, points) memberships by k-means, from greedy k-means++ seeds."""
    points = points - points.mean(axis=1, keepdims=True)
    lengths = np.einsum("ij,ij->j", points, points)

    def distances(centres: Array) -> Array:
        return np.asarray(
            np.maximum(lengths - 2 * centres @ points + (centres**2).sum(axis=1)[:, None], 1e-300)
        )

    chosen = [int(generator.integers(len(lengths)))]
    nearest = distances(points.T[chosen])[0]
    for _ in range(count - 1):
        candidates = resample(nearest, 6, generator)
        options = np.minimum(distances(points.T[candidates]), nearest)
        pick = options.sum(axis=1).argmin()
        chosen.append(int(candidates[pick]))
        nearest = options[pick]
    centres = points.T[chosen]
    for _ in range(4):
        members = (distances(centres).argmin(axis=0) == np.arange(count)[:, None]).astype(float)
        centres = members @ points.T / np.maximum(members.sum(axis=1), 1)[:, None]
    return np.asarray(members)


@dataclass(frozen=True)
class Quadratic:
    """slope · y − ½ yᵀ curvature y, with y = point − centre, up to a constant."""

    centre: Array
    slope: Array
    curvature: Array
    misfit: float
    """The root mean square of the regression's residual."""

    def __call__(self, points: Array) -> Array:
        offsets = points - self.centre[:, None]
        return np.asarray(
            self.slope @ offsets - 0.5 * np.einsum("ij,ij->j", offsets, self.curvature @ offsets)
        )


def fit_quadratic(points: Array, values: Array) -> Quadratic | None:
    """Least squares; None if there are too few points. For a Gaussian's log density it is exact."""
    dimension, count = points.shape
    rows, columns = np.triu_indices(dimension)
    unknowns = 1 + dimension + len(rows)
    if count < 2 * unknowns + 10 or not np.isfinite(values).all():
        return None
    stride = max(count // (500 + 4 * unknowns), 1)
    points, values = points[:, ::stride], values[::stride]
    centre, covariance = moments(points, np.full(len(values), 1 / len(values)))
    whitening = np.linalg.inv(cholesky(covariance))
    white = whitening @ (points - centre[:, None])
    design = np.vstack([np.ones(len(values)), white, white[rows] * white[columns]])
    values = values - values.mean()
    try:
        solution = np.linalg.solve(design @ design.T, design @ values)
    except np.linalg.LinAlgError:
        return None
    upper = np.zeros((dimension, dimension))
    upper[rows, columns] = solution[1 + dimension :]
    misfit = np.sqrt(np.sum((values - solution @ design) ** 2) / (len(values) - unknowns))
    slope = whitening.T @ solution[1 : 1 + dimension]
    return Quadratic(centre, slope, -whitening.T @ (upper + upper.T) @ whitening, float(misfit))
