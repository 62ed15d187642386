"""The prior over time: correlated standard normals that may drift and jump."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from shm_daemon.arrays import Array, Indices
from shm_daemon.inference.densities.mixture import Mixture

_MOST_PATTERNS, _MOST_RARE = 24, 48


@dataclass(frozen=True, eq=False)
class Walk:
    """Every array but `correlation` has one entry a coordinate, in units of its prior deviation."""

    correlation: Array
    drift: Array
    """Variance gained a year."""
    jump_rate: Array
    """Jumps a year."""
    jump_variance: Array
    birth: Array
    """The age at which the coordinate starts to move."""

    def __len__(self) -> int:
        return len(self.drift)

    def part(self, coordinates: Sequence[int]) -> "Walk":
        chosen = list(coordinates)
        vectors = (self.drift, self.jump_rate, self.jump_variance, self.birth)
        return Walk(self.correlation[np.ix_(chosen, chosen)], *(vector[chosen] for vector in vectors))

    @cached_property
    def moving(self) -> Indices:
        return np.flatnonzero((self.drift > 0) | (self.jump_rate > 0))

    @cached_property
    def jumping(self) -> Indices:
        return np.flatnonzero(self.jump_rate > 0)

    @property
    def noise_size(self) -> int:
        """How many standard normals `increment` takes."""
        return len(self.moving) + len(self.jumping)

    def prior(self) -> Mixture:
        return Mixture.gaussian(np.zeros(len(self)), self.correlation)

    def padded(self, density: Mixture, age: float) -> Mixture:
        """A density from before this walk gained its last coordinates, with their prior added."""
        known = density.dimension
        if known == len(self):
            return density
        return density.extended((self.correlation + np.diag(self.variance(0, age)))[known:, known:])

    def elapsed(self, start: float | Array, end: float | Array) -> Array:
        return np.maximum(end - np.maximum(start, self.birth), 0)

    def variance(self, start: float, end: float) -> Array:
        return (self.drift + self.jump_rate * self.jump_variance) * self.elapsed(start, end)

    def increment(self, start: float | Array, end: float | Array, noise: Array) -> Array:
        """The exact change of the `moving` coordinates, from (noise_size, particles) standard normals.

        With (steps, 1) arrays of ages, the noise and the result have a first axis of steps.
        """
        years, count = self.elapsed(start, end), len(self.moving)
        variance = (self.drift * years)[..., self.moving, None]
        if len(self.jumping):
            variance = np.repeat(variance, noise.shape[-1], axis=-1)
        for step in np.ndindex(years.shape[:-1]) if len(self.jumping) else ():
            for coordinate, normal in zip(self.jumping, noise[step][count:], strict=True):
                expected = self.jump_rate[coordinate] * years[step][coordinate]
                counts = np.arange(int(expected + 10 * math.sqrt(expected)) + 20)
                jumps = np.searchsorted(-special.ndtri(special.pdtrc(counts, expected)), normal)
                variance[step][np.searchsorted(self.moving, coordinate)] += (
                    jumps * self.jump_variance[coordinate]
                )
        return np.asarray(np.sqrt(variance) * noise[..., :count, :])

    def spread(self, density: Mixture, start: float, end: float) -> tuple[Mixture, Array]:
        """The density convolved with the drift and the jumps between two ages.

        Also the variance that each of its components gained: (components, coordinates).
        """
        years = self.elapsed(start, end)
        chances, jumps = map(np.array, zip(*self._jump_patterns(years), strict=True))
        # A second rare event on top of a first gets a component only while there is room.
        products = density.log_weights[:, None] + np.log(chances)
        roomy = products >= np.sort(products, axis=None)[-min(_MOST_RARE, products.size)]
        parent, pattern = np.nonzero(
            roomy | (chances > 0.01) | (density.log_weights > math.log(0.01))[:, None]
        )
        gained = (self.drift * years + self.jump_variance * jumps)[pattern]
        covariances = density.covariances[parent] + gained[:, None] * np.eye(len(self))
        log_weights = density.log_weights[parent] + np.log(chances[pattern])
        return Mixture.of(log_weights, density.means[parent], covariances), gained

    def _jump_patterns(self, years: Array) -> list[tuple[float, Array]]:
        """The likeliest numbers of jumps in each coordinate, with the rest lumped as "all of them jump"."""
        patterns: list[tuple[float, Array]] = [(1.0, np.zeros(len(self)))]
        rest = 0.0
        expected = self.jump_rate * years
        for coordinate in np.flatnonzero(expected):
            unit = np.eye(len(self))[coordinate]
            options = _poisson_groups(expected[coordinate])
            patterns = [
                (was * now, jumps + count * unit) for was, jumps in patterns for now, count in options
            ]
            patterns.sort(key=lambda pattern: -pattern[0])
            kept = [pattern for pattern in patterns if pattern[0] > 1e-4 or pattern[1].sum() <= 1]
            kept = [pattern for pattern in kept[: _MOST_PATTERNS + len(self.jumping)] if pattern[0] > 0]
            rest += sum(chance for chance, jumps in patterns if not any(jumps is own for _, own in kept))
            patterns = kept
        return patterns + ([(rest, np.where(expected > 0, expected + 1, 0))] if rest > 0 else [])


def _poisson_groups(expected: float) -> list[tuple[float, float]]:
    """(probability, mean count) for no jump, one, two, and three or more."""
    groups = [(math.exp(-expected) * expected**count / math.factorial(count), count) for count in range(3)]
    many = float(special.pdtrc(2, expected))
    return [*groups, (many, expected * float(special.pdtrc(1, expected)) / many if many else 3.0)]
