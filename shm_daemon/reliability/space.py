"""The space in which rare events are sought: the whitened posterior, then the event's noise."""

from functools import cached_property

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.fitting import fit_mixture
from shm_daemon.inference.densities.mixture import Mixture, cholesky
from shm_daemon.inference.densities.quadratic import fit_quadratic
from shm_daemon.inference.densities.weights import moments, resample
from shm_daemon.inference.evidence import Likelihood
from shm_daemon.inference.filter import Density, Posterior
from shm_daemon.reliability.probability import Event

_FAR_WIDER = 4.0
"""Times the posterior's variance."""


class Space:
    """Points here are about standard normal, whatever the posterior's size and correlations."""

    def __init__(self, posterior: Posterior, event: Event, generator: np.random.Generator) -> None:
        self.posterior, self.event, self.generator = posterior, event, generator
        self.tracked = len(posterior.points)
        self.dimension = self.tracked + event.noise_size
        mean, covariance = moments(posterior.points, posterior.weights)
        self._mean, self._factor = mean[:, None], cholesky(covariance)

    @cached_property
    def density(self) -> Density:
        """In the filter's own coordinates."""
        return Density(self.posterior.anchor, self.posterior.scorer, self.posterior.terms)

    def whiten(self, points: Array) -> Array:
        return np.asarray(np.linalg.inv(self._factor) @ (points - self._mean))

    def colour(self, white: Array) -> Array:
        """The filter's own coordinates."""
        return np.asarray(np.dot(self._factor, white[: self.tracked]) + self._mean)

    def margin(self, white: Array) -> Array:
        """A breakdown of the model comes back as minus infinity."""
        margin = self.event.function(self.colour(white), white[self.tracked :])
        return np.where(np.isnan(margin), -np.inf, margin)

    def log_density(self, white: Array) -> Array:
        return self.density(self.colour(white)) + log_standard(white[self.tracked :])

    def sample(self, count: int) -> Array:
        """Draws from the posterior."""
        chosen = resample(self.posterior.weights, count, self.generator)
        noise = self.generator.standard_normal((self.event.noise_size, count))
        return np.vstack([self.whiten(self.posterior.points[:, chosen]), noise])

    @cached_property
    def reference(self) -> Mixture:
        """The posterior as moves take it: standard normal, unless improbable jumps give it far tails."""
        own, standard = self.posterior, Mixture.gaussian(np.zeros(self.dimension), np.eye(self.dimension))
        if len(own.anchor) == 1:
            return standard
        points = own.points[:, own.weights > 0][:, :: len(own.weights) // 1000 + 1]
        terms = fit_quadratic(points, Likelihood(own.scorer, own.terms)(points))
        parts = self._whitened(terms.times(own.anchor) if terms else own.anchor)
        if np.linalg.eigvalsh(parts.covariances).max() < _FAR_WIDER:
            return standard
        return parts.extended(np.eye(self.event.noise_size))

    def _whitened(self, mixture: Mixture) -> Mixture:
        factors = np.linalg.inv(self._factor) @ mixture.factors
        return Mixture(mixture.log_weights, self.whiten(mixture.means.T).T, factors)

    @cached_property
    def bulk(self) -> Mixture:
        """A proposal for the posterior as a whole."""
        own = self.posterior
        if not own.terms:
            fitted = self._whitened(own.anchor.evened())
        elif self.tracked:
            fitted = fit_mixture(self.whiten(own.points), own.weights, self.generator, most=8)
        else:
            fitted = own.anchor
        bulk = fitted.heavy_tailed().extended(np.eye(self.event.noise_size))
        return (
            bulk if len(self.reference) == 1 else Mixture.blend([(0.8, bulk), (0.2, self.reference.evened())])
        )


def log_standard(noise: Array) -> Array:
    return np.asarray(-0.5 * np.einsum("ij,ij->j", noise, noise))
