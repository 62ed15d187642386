"""Importance sampling of a failure region that exploration has found.

The draws are independent and weighted by the posterior's formula, so the estimate and its error owe
nothing to the particles' ancestry. Part of the sample covers the posterior's bulk and gives the unknown
normalising constant. A sample stays valid as readings arrive: only its weights change.
"""

from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.fitting import fit_mixture
from shm_daemon.inference.densities.merging import MOST_COMPONENTS
from shm_daemon.inference.densities.mixture import Mixture, log_sum
from shm_daemon.inference.densities.weights import effective_size, normalise, relative, resample
from shm_daemon.inference.evidence import Likelihood
from shm_daemon.inference.filter import Density, Posterior
from shm_daemon.reliability.probability import Probability
from shm_daemon.reliability.space import Space, log_standard

_MOST_REGIONS = 128
_LEAST_BULK_SHARE = 0.2
_CHECKS, _MANY_CHECKS = 256, 4096
_QUIET_CHECKS = 0.05
"""The error of the correction, as a share, beyond which it is worth making again from many draws."""


@dataclass(frozen=True)
class Sample:
    points: Array
    """In the filter's coordinates. The first `aimed` were aimed at failure, and the rest at the bulk."""
    noise: Array
    aimed: int
    log_correction: Array
    """The noise's log density less the proposal's."""
    log_density: Array
    revision: int
    terms: int

    def updated(self, posterior: Posterior) -> "Sample":
        if posterior.revision != self.revision:
            log_density = Density(posterior.anchor, posterior.scorer, posterior.terms)(self.points)
        else:
            news = Likelihood(posterior.scorer, posterior.terms[self.terms :])
            log_density = self.log_density + news(self.points)
        return replace(self, log_density=log_density, revision=posterior.revision, terms=len(posterior.terms))

    @property
    def covers_the_bulk(self) -> bool:
        """Once a few draws carry all the weight, both the estimate and its error are meaningless."""
        weights = normalise(self.log_density + self.log_correction)[0]
        return effective_size(weights) >= _LEAST_BULK_SHARE * (len(weights) - self.aimed)

    def probability(self, margins: Array, level: float = 0.0) -> Probability:
        """P(margin < level), with the delta method's error summed over the two strata."""
        weights = normalise(self.log_density + self.log_correction)[0]
        failing = ~(margins >= level)
        value = float(weights @ failing)
        influence = weights * (failing - value)
        variance = sum(len(part) * part.var() for part in (influence[: self.aimed], influence[self.aimed :]))
        return Probability(value, float(np.sqrt(variance)), float(weights @ np.isnan(margins)))


def corrected(
    found: Probability,
    sample: Sample,
    margins: Array,
    posterior: Posterior,
    generator: np.random.Generator,
) -> Probability:
    """An estimate made under a stand-in density, put right by trying the true one at a few of its draws."""
    assert posterior.correction
    weights = normalise(sample.log_density + sample.log_correction)[0]
    # Slices or jumps multiply the components, and many draws would then cost several assessments.
    costly = len(posterior.anchor) > MOST_COMPONENTS
    parts = weights * ~(margins >= 0), weights
    for count in _CHECKS, _MANY_CHECKS:
        chosen = np.concatenate([resample(part, count, generator) for part in parts])
        ratios = normalise(posterior.correction(sample.points[:, chosen], generator))[0].reshape(2, -1)
        means = ratios.mean(axis=1)
        if not means.all():
            return Probability(found.value, found.value, found.undefined)
        noise = float(np.std(ratios[0] / means[0] - ratios[1] / means[1]) / np.sqrt(count))
        if costly or noise <= max(_QUIET_CHECKS, found.cov):
            break
    value = min(found.value * float(means[0] / means[1]), 1.0)
    return Probability(value, value * float(np.hypot(found.cov, noise)), found.undefined)


def draw(space: Space, aim: Mixture, count: int) -> Sample:
    own, rest = space.posterior, count // 4
    white = np.hstack([aim.sample(count, space.generator), space.bulk.sample(rest, space.generator)])
    points, noise = space.colour(white), white[space.tracked :].copy()
    log_proposal = Mixture.blend([(count, aim), (rest, space.bulk)]).log_density(white)
    log_density = space.density(points)
    return Sample(
        points, noise, count, log_standard(noise) - log_proposal, log_density, own.revision, len(own.terms)
    )


def aim_at(space: Space, white: Array, most: int = _MOST_REGIONS) -> Mixture:
    """A proposal for the region that these points fill."""
    equal = np.full(white.shape[1], 1 / white.shape[1])
    return _cautious(fit_mixture(white, equal, space.generator, most, denoise=True))


def aim_again(space: Space, sample: Sample, margins: Array) -> Mixture | None:
    """A better proposal from a sample's own failures (the cross-entropy method), if it has enough."""
    log_weights = sample.log_density + sample.log_correction
    failing = ~(margins >= 0) & (log_weights > -np.inf)
    if failing.sum() < 60 + 8 * space.dimension:
        return None
    white = np.vstack([space.whiten(sample.points[:, failing]), sample.noise[:, failing]])
    true = normalise(log_weights[failing])[0]
    # Shapes are fitted with the weights capped: a few heavy draws must shift the fit, not become it.
    capped = np.minimum(true, max(np.quantile(true, 0.8), true.max() * 1e-6))
    capped /= capped.sum()
    fitted = fit_mixture(white, capped, space.generator, _MOST_REGIONS, denoise=True)
    joint = fitted.log_joint(white)
    shares = relative(joint - log_sum(joint)) @ ((true + capped) / 2)
    return _cautious(Mixture(np.log(shares / shares.sum() + 1e-300), fitted.means, fitted.factors))


def _cautious(fitted: Mixture) -> Mixture:
    """Failure hugs a boundary, so its fit is thin there, and thinner than the posterior's tail beyond.

    A second copy, at least as wide as the posterior in every direction, keeps the weights bounded.
    """
    fitted, room = fitted.evened(), 1 + 0.3 / np.sqrt(fitted.dimension)
    values, vectors = np.linalg.eigh(fitted.covariances)
    safe = Mixture.of(
        fitted.log_weights, fitted.means, (vectors * np.maximum(values, 1)[:, None, :]) @ vectors.mT
    )
    far = Mixture.gaussian(*safe.moments()).widened(1 + 4 / fitted.dimension)
    return Mixture.blend([(0.62, fitted.widened(room)), (0.3, safe.widened(room)), (0.08, far)])
