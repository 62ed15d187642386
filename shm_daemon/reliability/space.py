"""The space in which rare events are sought: the whitened posterior, then the event's noise."""

from functools import cached_property

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.filter import Density, Posterior
from shm_daemon.inference.fitting import fit_mixture
from shm_daemon.inference.mixture import Mixture, cholesky
from shm_daemon.inference.weights import moments, resample
from shm_daemon.reliability.probability import Event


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
    def standard(self) -> Mixture:
        return Mixture.gaussian(np.zeros(self.dimension), np.eye(self.dimension))

    @cached_property
    def bulk(self) -> Mixture:
        """A proposal for the posterior as a whole."""
        own = self.posterior
        if not own.terms:
            whitening = np.linalg.inv(self._factor)
            anchor = own.anchor.evened()
            fitted = Mixture(anchor.log_weights, self.whiten(anchor.means.T).T, whitening @ anchor.factors)
        elif self.tracked:
            fitted = fit_mixture(self.whiten(own.points), own.weights, self.generator, most=8)
        else:
            fitted = own.anchor
        return fitted.heavy_tailed().extended(np.eye(self.event.noise_size))


def log_standard(noise: Array) -> Array:
    return np.asarray(-0.5 * np.einsum("ij,ij->j", noise, noise))
