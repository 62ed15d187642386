"""The path of drifting parameters through several ages, as a function of standard normal noise."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.folded.tape import Waypoint

_PRIOR = Waypoint(-np.inf, np.zeros(0), np.zeros((0, 0)))


class Course:
    """Paths that pass through given points at `age`.

    Later ages follow the walk exactly. Earlier ones are sampled backward through the `trail`, as in a
    Rauch-Tung-Striebel smoother: exact for a linear Gaussian model whose readings are all on the trail.
    """

    def __init__(self, walk: Walk, age: float, ages: Array, trail: Sequence[Waypoint] = ()) -> None:
        self._walk, self._age, self._ages = walk, age, ages
        self._past = int(np.searchsorted(ages, age))
        self.noise_size = len(ages) * walk.noise_size
        stops = [*ages[: self._past], age]
        waypoints = [_PRIOR, *trail]
        self._backward = [
            self._kernel(next(w for w in reversed(waypoints) if w.age <= stops[i]), stops[i], stops[i + 1])
            for i in range(self._past if len(walk.moving) else 0)
        ]

    def jumps(self, first_row: int) -> dict[int, float]:
        """By row of the noise, counted from `first_row`, the chance that it makes a jump."""
        walk, chances = self._walk, dict[int, float]()
        stops = [self._age, *self._ages[self._past :]] if len(walk.jumping) else []
        for step, (start, end) in enumerate(pairwise(stops), self._past):
            expected = (walk.jump_rate * walk.elapsed(start, end))[walk.jumping]
            row = first_row + step * walk.noise_size + len(walk.moving)
            chances |= {row + j: chance for j, chance in enumerate((-np.expm1(-expected)).tolist()) if chance}
        return chances

    def _kernel(self, waypoint: Waypoint, start: float, end: float) -> tuple[Array, Array, Array]:
        """The mean, gain and root that give the increment from `start` to `end`, given the state at `end`."""
        walk, known = self._walk, len(waypoint.mean)
        mean, covariance = np.pad(waypoint.mean, (0, len(walk) - known)), walk.correlation.copy()
        covariance[:known, :known] = waypoint.covariance
        covariance += np.diag(walk.variance(waypoint.age, end))
        step = np.diag(walk.variance(start, end))[walk.moving]
        gain = np.linalg.solve(covariance, step.T).T
        values, vectors = np.linalg.eigh(step[:, walk.moving] - gain @ step.T)
        return mean[:, None], gain, vectors * np.sqrt(np.maximum(values, 0))

    def states(self, points: Array, noise: Array) -> list[Array]:
        """For each coordinate, (points,) if it stays put and (ages, points) if it moves."""
        moving = self._walk.moving
        states = list(points)
        if not len(moving):
            return states
        steps = noise.reshape(len(self._ages), -1, points.shape[1])
        paths = np.empty((len(moving), len(self._ages), points.shape[1]))
        here, age = points[moving], self._age
        for index in range(self._past, len(self._ages)):
            here = paths[:, index] = here + self._walk.increment(age, self._ages[index], steps[index])
            age = self._ages[index]
        here = points.copy()
        for index in reversed(range(self._past)):
            mean, gain, root = self._backward[index]
            here[moving] -= gain @ (here - mean) + root @ steps[index, : len(moving)]
            paths[:, index] = here[moving]
        for coordinate, path in zip(moving, paths, strict=True):
            states[coordinate] = path
        return states
