"""Carries a weighted population from one density to that density times a likelihood.

The likelihood goes in by powers from 0 to 1, each as large as the effective sample size allows, with a
rejuvenation between them.
"""

from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.inference.densities.fitting import fit_gaussian
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.quadratic import fit_quadratic
from shm_daemon.inference.densities.weights import SMALLEST_STEP, effective_size, normalise, tempering_step
from shm_daemon.inference.evidence import LogFunction
from shm_daemon.inference.filter import UnusableError
from shm_daemon.inference.sampling.moves import Chains
from shm_daemon.inference.sampling.rejuvenation import rejuvenate

LEAST_SHARE = 0.4
"""Of the particles, as an effective size."""
_STEPS, _STEPS_A_COORDINATE = 60, 25


@dataclass(slots=True)
class Population:
    points: Array
    log_weights: Array
    """Unnormalised."""
    weights: Array
    log_density: Array
    """Unnormalised, at each point."""
    log_total: float
    """The logarithm of the sum of the unnormalised weights."""
    log_scale: float
    """What must be added to that to give `log_mass`."""
    families: Indices
    resamples: int = 0
    acceptance: float | None = None

    @property
    def log_mass(self) -> float:
        """The logarithm of the density's integral."""
        return self.log_total + self.log_scale

    def with_mass(self, log_mass: float) -> "Population":
        return replace(self, log_scale=log_mass - self.log_total)

    def reweighted(self, log_likelihood: Array) -> "Population":
        return self.weighted_by(self.log_weights + log_likelihood, self.log_density + log_likelihood)

    def weighted_by(self, log_weights: Array, log_density: Array) -> "Population":
        weights, log_total = normalise(log_weights)
        rest = (self.log_scale, self.families, self.resamples, self.acceptance)
        return Population(self.points, log_weights, weights, log_density, log_total, *rest)

    @property
    def healthy(self) -> bool:
        return effective_size(self.weights) >= LEAST_SHARE * len(self.weights)


def importance_sample(
    proposal: Mixture, density: LogFunction, count: int, generator: np.random.Generator
) -> Population:
    points = proposal.sample(count, generator)
    log_density = density(points)
    log_weights = log_density - proposal.log_density(points)
    weights, log_total = normalise(log_weights)
    return Population(
        points, log_weights, weights, log_density, log_total, -float(np.log(count)), np.arange(count)
    )


def temper(
    population: Population,
    density: LogFunction,
    likelihood: LogFunction,
    values: Array,
    fallback: Mixture,
    generator: np.random.Generator,
) -> tuple[Population, float]:
    """The new population and the power reached: 1, unless the likelihood is absurdly far away.

    `values` is the log-likelihood at the population's points.
    """
    count, power = len(values), 0.0

    def target(points: Array) -> Array:
        new = likelihood(points)
        return np.array([density(points) + power * new, new])

    if effective_size(normalise(np.where(values > -np.inf, population.log_weights, -np.inf))[0]) < count / 50:
        population, values = _search(population, density, likelihood, generator)
    for _ in range(_STEPS + _STEPS_A_COORDINATE * len(population.points)):
        step = tempering_step(population.log_weights, values, 1 - power, LEAST_SHARE * count)
        if len(values) > count:
            step = SMALLEST_STEP  # the search's larger population must be resampled
        if step == 1 - power:
            return population.reweighted(step * values), 1.0
        if step < (1 - power) / 3:
            goal = population.log_density + (1 - power) * values
            landed = _leap(population.points, goal, lambda at: density(at) + likelihood(at), count, generator)
            if landed:
                return replace(
                    landed, resamples=population.resamples + 1, acceptance=population.acceptance
                ), 1.0
        population, power = population.reweighted(step * values), power + step
        chains = Chains(population.points, np.array([population.log_density, values]))
        moved = rejuvenate(
            chains, population.weights, population.families, target, count, fallback, generator
        )
        log_density, values = moved.chains.scores
        population = Population(
            points=moved.chains.points,
            log_weights=np.full(count, -np.log(count)),
            weights=np.full(count, 1 / count),
            log_density=log_density,
            log_total=0.0,
            log_scale=population.log_mass,
            families=moved.families,
            resamples=population.resamples + 1,
            acceptance=moved.acceptance,
        )
    return population, power


def tempered_from(
    start: Mixture, likelihood: LogFunction, count: int, generator: np.random.Generator
) -> tuple[Population, float]:
    """As `temper`, for fresh draws from a density."""
    drawn = importance_sample(start.evened(), start.log_density, count, generator)
    return temper(drawn, start.log_density, likelihood, likelihood(drawn.points), start.evened(), generator)


def best_explanation(
    found: Population, anchor: Mixture, likelihood: LogFunction, generator: np.random.Generator
) -> Population:
    """`found`, unless the anchor's widest component explains the evidence better.

    Tempering follows the first jump that helps, and so may never come to "all of them jumped".
    """
    widest = [int(np.linalg.slogdet(anchor.factors)[1].argmax())]
    wide = Mixture(np.zeros(1), anchor.means[widest], anchor.factors[widest])
    rival, power = tempered_from(wide, likelihood, len(found.weights), generator)
    if power < 1 or rival.log_mass + anchor.log_weights[widest[0]] < found.log_mass:
        return found
    rival = rival.reweighted(anchor.log_density(rival.points) - wide.log_density(rival.points))
    return replace(rival, resamples=found.resamples + rival.resamples)


def _leap(
    points: Array, log_goal: Array, goal: LogFunction, count: int, generator: np.random.Generator
) -> Population | None:
    """Tempering travels about a deviation a step. A goal that is plainly Gaussian is sampled directly."""
    quadratic = fit_quadratic(points, log_goal)
    if quadratic is None or not quadratic.misfit < 0.05 or np.linalg.eigvalsh(quadratic.curvature)[0] <= 0:
        return None
    covariance = np.linalg.inv(quadratic.curvature)
    proposal = Mixture.gaussian(quadratic.centre + covariance @ quadratic.slope, covariance).heavy_tailed()
    landed = importance_sample(proposal, goal, count, generator)
    return landed if effective_size(landed.weights) > 0.8 * count else None


def _search(
    population: Population, density: LogFunction, likelihood: LogFunction, generator: np.random.Generator
) -> tuple[Population, Array]:
    """Nearly every particle is ruled out, so look further afield for what is not."""
    fitted = fit_gaussian(population.points, population.weights)
    proposal = Mixture.blend([(1, fitted.widened(scale)) for scale in (1, 1.5, 2.5, 4)])
    wider = importance_sample(proposal, density, 8 * len(population.weights), generator)
    values = likelihood(wider.points)
    if not np.any(wider.log_weights + values > -np.inf):
        raise UnusableError("the model gives it no chance at all, whatever the parameters")
    return replace(wider.with_mass(population.log_mass), resamples=population.resamples), values
