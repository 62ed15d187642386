"""Resample, then move until the particles have really moved."""

from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.inference.densities.fitting import fit_gaussian, fit_mixture
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.weights import effective_size, moments, resample
from shm_daemon.inference.sampling.moves import Chains, LocalMove, Target, independent_move

MOST_SWEEPS = 40
_MEMORY = 0.3
"""Moves stop once no coordinate, nor the log density, correlates more than this with where it began."""


@dataclass(frozen=True)
class Rejuvenated:
    chains: Chains
    families: Indices
    """Particles that may still resemble each other share a label."""
    acceptance: float


def approximate(points: Array, weights: Array, log_density: Array, generator: np.random.Generator) -> Mixture:
    """A Gaussian if one matches the known log density, else a mixture."""
    gaussian = fit_gaussian(points, weights)
    alive = weights > 0
    gap = log_density[alive] - gaussian.log_density(points[:, alive])
    noise = len(points) ** 2 / effective_size(weights)  # what fitting a true Gaussian would leave
    if moments(gap[None], weights[alive])[1].item() < 0.01 + noise:
        return gaussian
    return fit_mixture(points, weights, generator)


def rejuvenate(
    chains: Chains,
    weights: Array,
    families: Indices,
    target: Target,
    count: int,
    fallback: Mixture,
    generator: np.random.Generator,
) -> Rejuvenated:
    """`fallback` is proposed from now and then, so a mode that every particle has left can be found again."""
    equal = np.full(count, 1 / count)
    if effective_size(weights) > 10 + 2 * len(chains.points):
        fitted = approximate(chains.points, weights, chains.scores[0], generator)
    else:
        spread = np.atleast_2d(np.cov(chains.points))  # too few survive to show a shape
        fitted = Mixture.gaussian(chains.points @ weights, spread / 4)
    parents = resample(weights, count, generator)
    chains, families = chains.select(parents), families[parents]
    start = np.vstack([chains.points, chains.scores[0]])
    local, rates = LocalMove(), []
    for sweep in range(1, MOST_SWEEPS + 1):
        proposal = Mixture.blend([(0.96, fitted.heavy_tailed()), (0.04, fallback)])
        accepted = independent_move(chains, proposal, target, generator)
        families = np.where(accepted, np.arange(count) - count * sweep, families)
        rates.append(accepted.mean())
        if rates[-1] < 0.4:
            rates.append(local(chains, fitted, target, generator).mean())
        if _forgotten(start, np.vstack([chains.points, chains.scores[0]])):
            break
        if sweep % 4 == 0 and np.ptp(chains.points, axis=1).all():
            fitted = approximate(chains.points, equal, chains.scores[0], generator)
    return Rejuvenated(chains, np.unique(families, return_inverse=True)[1], float(np.mean(rates)))


def _forgotten(before: Array, after: Array) -> bool:
    """Whether the mean squared jump is near that between independent draws, which is twice the variance."""
    jumps = np.mean((after - before) ** 2, axis=1)
    stayed = (after == before).all(axis=0).mean()
    return bool(stayed < _MEMORY and np.all(jumps >= 2 * (1 - _MEMORY) * after.var(axis=1)))
