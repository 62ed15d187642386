"""Reliability integrals from their design points: the asymptotic value, and importance sampling there.

A conditional probability h has its design points at the peaks of h × density, and Laplace's approximation
gives the integral (Papadimitriou, Beck and Katafygiotis). A margin has them at the likeliest failures,
and each adds Φ(−β) with β² = 2 ln(peak density / density there), which is the first-order estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import log_ndtr, softmax

from shm_daemon.analysis import annealing, importance, optima
from shm_daemon.analysis.optima import Peak
from shm_daemon.analysis.problem import Belief
from shm_daemon.arrays import Array
from shm_daemon.reliability.probability import Event, Probability

_CHAINS = 40
_SCOUTS = 1000
_STARTS = 8
_MOST_COORDINATES = 60


@dataclass(frozen=True)
class Integral:
    asymptotic: float | None
    """None where no design point was found."""
    sampled: Probability


class Integrator:
    """Integrates events over one belief, whose peaks are known.

    Where the peaks' Gaussians do not describe the belief, Markov chains take their place. A `flat` direction
    may bend, so there they must fit it closely.
    Each event gets the same random numbers, so that the results vary smoothly with a design setting.
    """

    def __init__(self, belief: Belief, peaks: list[Peak], flat: bool, count: int, seed: int) -> None:
        self.belief, self.peaks, self._count, self._seed = belief, peaks, count, seed
        self.efficiency = self._whole.efficiency
        self.by_chains = self.efficiency < (0.75 if flat else 0.3)
        self.misfit = self.efficiency < 0.02

    @classmethod
    def of_prior(cls, belief: Belief, count: int, seed: int) -> "Integrator":
        peak = Peak(np.zeros(belief.size), np.eye(belief.size), 0.0)
        return cls(belief.without_data(), [peak], False, count, seed)

    def _generator(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose])

    @cached_property
    def _whole(self) -> importance.Sample:
        if not self.belief.size:
            return importance.Sample(np.zeros((0, 1)), np.full(1, optima.log_total(self.peaks)))
        return importance.sample(self.belief, optima.proposal(self.peaks), self._count, self._generator(0))

    @cached_property
    def chains(self) -> Array:
        """Samples of the belief. Unless `by_chains`, an importance sample thinned by Metropolis' rule."""
        if self.by_chains or not self.belief.size:
            return annealing.anneal(self.belief, self._count, self._generator(1)).chains
        generator, log_weights = self._generator(2), self._whole.log_weights
        chosen = np.arange(self._count // _CHAINS * _CHAINS).reshape(-1, _CHAINS)
        chosen[0] = generator.choice(self._count, _CHAINS, p=softmax(log_weights))
        for before, candidates in pairwise(chosen):
            stays = log_weights[candidates] + generator.exponential(size=_CHAINS) < log_weights[before]
            candidates[stays] = before[stays]
        return self._whole.latent[:, chosen]

    def counted(self, event: Event) -> Probability:
        return annealing.counted(self.belief, self.chains, event, self._generator(4))

    def probability(self, event: Event) -> Probability:
        if self.by_chains:
            return annealing.probability(self.belief, self.chains, event, self._generator(4))
        return self.integrate(event).sampled

    def integrate(self, event: Event) -> Integral:
        generator = self._generator(5)
        peaks = [
            Peak(
                np.pad(peak.position, (0, event.noise_size)),
                block_diag(peak.precision, np.eye(event.noise_size)),
                peak.log_mass,
            )
            for peak in self.peaks
        ]
        points = self._design_points(event, peaks, generator)
        asymptotic = (
            min(float(np.exp(optima.log_total(points) - optima.log_total(peaks))), 1) if points else None
        )
        found = self._sample(event, points, generator) if points and not self.by_chains else None
        # A way to fail that has no design point would be missed in silence, unless a plain count shows it.
        if found is None or found.value < (plain := self.counted(event)).value - 4 * plain.error:
            found = annealing.probability(self.belief, self.chains, event, self._generator(4))
        return Integral(asymptotic, found)

    def _sample(self, event: Event, points: list[Peak], generator: np.random.Generator) -> Probability | None:
        """None if the design points do not describe the integrand, or failure is common enough to count."""
        count = self._count // 4 if event.graded else self._count  # half of a margin's draws do not fail
        sample = importance.sample(self.belief, optima.proposal(points), count, generator, event)
        found = sample.share_of(self._whole)
        return found if found and found.value < 0.2 else None

    def _design_points(self, event: Event, peaks: list[Peak], generator: np.random.Generator) -> list[Peak]:
        belief = self.belief
        if len(peaks[0].position) > _MOST_COORDINATES or (self.misfit and not event.graded):
            return []
        wide = [Peak(peak.position, peak.precision / 4, 0.0) for peak in peaks]
        scouts = optima.proposal(wide).draw(_SCOUTS, generator)
        centres = optima.positions(peaks)

        def log_integrand(latent: Array) -> Array:
            return np.asarray(np.log(belief.chance(event, latent)) + belief.log_density(latent))

        if event.graded:
            starts = _spread_out(scouts, log_integrand(scouts), peaks[0])
            return optima.find_peaks(log_integrand, np.hstack([centres, starts]))
        if (belief.margin(event, centres) < 0).any():
            return []  # an optimal model itself fails, so failure is no tail
        starts = np.hstack([centres, _spread_out(scouts, -belief.margin(event, scouts), peaks[0])])
        heights = belief.log_density(centres)

        def fit(height: float, position: Array) -> Peak:
            own = int(np.argmin([peak.squared_distance(position) for peak in peaks]))
            beta = np.sqrt(2 * max(heights[own] - height, 0))
            return Peak(position, peaks[own].precision, peaks[own].log_mass + log_ndtr(-beta))

        return optima.distinct(
            (_likeliest_failure(belief, event, start, peaks[0]) for start in starts.T), fit
        )


def _spread_out(scouts: Array, promise: Array, peak: Peak) -> Array:
    """The best scout, then the best in each direction not yet taken: there may be several ways to fail."""
    white = np.linalg.cholesky(peak.precision).T @ (scouts - peak.position[:, None])
    directions = white / np.linalg.norm(white, axis=0)
    chosen: list[int] = []
    for index in np.argsort(-promise)[: _SCOUTS // 4]:
        if len(chosen) < _STARTS and (directions[:, index] @ directions[:, chosen] < 0.6).all():
            chosen.append(int(index))
    return scouts[:, chosen]


def _likeliest_failure(belief: Belief, event: Event, start: Array, peak: Peak) -> tuple[float, Array]:
    """The highest density on the failure surface, sought in coordinates in which the `peak` is round."""
    root = np.linalg.cholesky(np.linalg.inv(peak.precision))

    def cost(white: Array) -> tuple[float, Array]:
        value, gradient = optima.with_gradient(lambda w: belief.log_density(start[:, None] + root @ w), white)
        return -value, -gradient

    def margin(white: Array) -> tuple[float, Array]:
        return optima.with_gradient(lambda w: belief.margin(event, start[:, None] + root @ w), white)

    origin = np.zeros(len(start))
    if not 0 < (slope := np.linalg.norm(margin(origin)[1])) < np.inf:
        return -np.inf, start
    surface = {"type": "eq", "fun": lambda w: margin(w)[0] / slope, "jac": lambda w: margin(w)[1] / slope}
    found = minimize(
        cost, origin, jac=True, method="SLSQP", constraints=surface, options={"ftol": 1e-5, "maxiter": 50}
    )
    return -float(found.fun) if found.success else -np.inf, start + root @ found.x
