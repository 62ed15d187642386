"""A probability with its error, and the events that it is the probability of."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from shm_daemon.arrays import Array

FLOOR = 1e-12
_RARE_JUMPS = 0.2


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

    @staticmethod
    def total(parts: Sequence[tuple[float, "Probability"]]) -> "Probability":
        """Over exclusive cases, from each one's chance and the probability given it."""
        return Probability(
            sum(chance * part.value for chance, part in parts),
            math.hypot(*(chance * part.error for chance, part in parts)),
            sum(chance * part.undefined for chance, part in parts),
        )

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


@dataclass(frozen=True, eq=False)
class Event:
    """Failure, as a function of a filter's (coordinates, points) and (noise_size, points) standard normals.

    The noise stands for all that the filter does not hold: unobserved parameters and future drift.
    """

    function: Callable[[Array, Array], Array]
    """A margin, negative at failure, or with `graded` a conditional probability. NaN counts as failure."""
    noise_size: int
    graded: bool = False
    jumps: Mapping[int, float] = field(default_factory=dict)
    """By row of the noise, the chance that it makes a jump, which it does in its upper tail."""

    def cases(self) -> list[tuple[float, "Event"]]:
        """Itself; or, where a jump is rare, the event with none and with some, each with its chance.

        No search need then find the jumps, and neither part changes much as their chance grows with time.
        """
        rows, chances = list(self.jumps), np.array(list(self.jumps.values()))
        if not 0 < chances.sum() < _RARE_JUMPS:
            return [(1.0, self)]
        firsts = chances * np.cumprod([1, *(1 - chances[:-1])])
        edges = ndtri(np.cumsum(firsts)[:-1] / firsts.sum())

        def without(points: Array, noise: Array) -> Array:
            noise = noise.copy()
            noise[rows] = -np.inf
            return self.function(points, noise)

        def with_some(points: Array, noise: Array) -> Array:
            place = np.arange(len(rows))[:, None] - np.searchsorted(edges, noise[-1])
            noise = noise[:-1].copy()
            forced = -ndtri(chances[:, None] * ndtr(-noise[rows]))
            noise[rows] = np.where(place < 0, -np.inf, np.where(place == 0, forced, noise[rows]))
            return self.function(points, noise)

        chance = float(firsts.sum())
        return [
            (1 - chance, Event(without, self.noise_size, self.graded)),
            (chance, Event(with_some, self.noise_size + 1, self.graded)),
        ]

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
