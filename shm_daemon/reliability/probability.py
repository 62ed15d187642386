"""A probability with its error, and the events that it is the probability of."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from shm_daemon.arrays import Array

FLOOR = 1e-12


@dataclass(frozen=True)
class Probability:
    value: float
    error: float = 0.0
    """The Monte Carlo standard deviation."""
    undefined: float = 0.0
    """The part of `value` that is there because the model broke down, which counts as failure."""

    @property
    def cov(self) -> float:
        return self.error / self.value if self.value > 0 else np.inf

    @property
    def reported(self) -> float:
        return min(max(self.value, FLOOR), 1 - FLOOR)

    @property
    def beta(self) -> float:
        """The reliability index."""
        return -float(ndtri(self.reported)) + 0.0

    @property
    def beta_error(self) -> float:
        return self.error * float(np.sqrt(2 * np.pi) * np.exp(self.beta**2 / 2))

    def complement(self) -> "Probability":
        return Probability(1 - self.value, self.error)

    def given(self, condition: "Probability") -> "Probability":
        """This joint probability divided by that of the condition. An impossible one gives certainty."""
        if condition.value < FLOOR:
            return Probability(1.0)
        value = self.value / condition.value
        error = float(np.hypot(self.error / condition.value, value * condition.cov))
        # Noise alone must not turn a ratio near one into certainty.
        return Probability(min(value, 1 - min(error / 2, 0.5)), error, self.undefined / condition.value)


@dataclass(frozen=True)
class Event:
    """Failure, as a function of a filter's (coordinates, points) and (noise_size, points) standard normals.

    The noise stands for all that the filter does not hold: unobserved parameters and future drift.
    """

    function: Callable[[Array, Array], Array]
    """A margin, negative at failure, or with `graded` a conditional probability. NaN counts as failure."""
    noise_size: int
    graded: bool = False

    def as_margin(self) -> "Event":
        """A conditional probability c is the chance that one more standard normal is under Φ⁻¹(c)."""
        if not self.graded:
            return self

        def margin(points: Array, noise: Array) -> Array:
            return np.asarray(noise[-1] - np.clip(ndtri(self.function(points, noise[:-1])), -38, 38))

        return Event(margin, self.noise_size + 1)

    def opposite(self) -> "Event":
        if self.graded:
            return replace(self, function=lambda *latent: 1 - np.nan_to_num(self.function(*latent), nan=1))
        return replace(self, function=lambda *latent: survival_margin(self.function(*latent)))


def survival_margin(margin: Array) -> Array:
    """Negative exactly where `margin` is zero or more."""
    return np.where(np.isnan(margin), np.inf, -margin - 1e-300)
