"""The path of drifting parameters through several ages, as a function of standard normal noise."""

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.trail import Trail
from shm_daemon.inference.densities.walk import Walk


class Course:
    """Paths that pass through given points at `age`.

    Later ages follow the walk exactly. Earlier ones come from the `trail`, and between its waypoints from a
    Brownian bridge.
    """

    def __init__(self, walk: Walk, age: float, ages: Array, trail: Trail | None = None) -> None:
        self._walk, self._age, self._ages, self._trail = walk, age, ages, trail
        self.noise_size = 0
        if not len(walk.moving) or not len(ages):
            return
        self._past = int(np.searchsorted(ages, age))
        stops = np.unique([age, *ages[self._past :]])
        self._spans = np.column_stack([stops[:-1], stops[1:]])
        self._first = int(np.searchsorted(ages, age, side="right"))
        self._taken = np.searchsorted(stops, ages[self._first :]) - 1
        self._ahead = len(self._spans) * walk.noise_size
        self.noise_size = self._ahead
        if self._past:
            assert trail is not None
            self._blend, self._scatter = _bridges(walk, np.append(trail.ages, age), ages[: self._past])
            self.noise_size += trail.root.shape[1] + self._scatter.shape[1]

    def jumps(self, first_row: int) -> dict[int, float]:
        """By row of the noise, counted from `first_row`, the chance that it makes a jump."""
        walk, chances = self._walk, dict[int, float]()
        for step, (start, end) in enumerate(
            self._spans.tolist() if len(walk.jumping) and self.noise_size else []
        ):
            expected = (walk.jump_rate * walk.elapsed(start, end))[walk.jumping]
            row = first_row + step * walk.noise_size + len(walk.moving)
            chances |= {row + j: chance for j, chance in enumerate((-np.expm1(-expected)).tolist()) if chance}
        return chances

    def states(self, points: Array, noise: Array) -> list[Array]:
        """For each coordinate, (points,) if it stays put and (ages, points) if it moves."""
        walk, moving = self._walk, self._walk.moving
        states = list(points[: len(walk)])
        if not len(moving) or not len(self._ages):
            return states
        paths = np.empty((len(self._ages), len(moving), points.shape[1]))
        steps = noise[: self._ahead].reshape(len(self._spans), walk.noise_size, points.shape[1])
        paths[self._past :] = points[moving]
        if len(self._spans):
            changes = np.cumsum(walk.increment(self._spans[:, :1], self._spans[:, 1:], steps), axis=0)
            paths[self._first :] += changes[self._taken]
        if trail := self._past and self._trail:
            own, between = np.split(noise[self._ahead :], [trail.root.shape[1]])
            waypoints = np.vstack([trail.offset + trail.gain @ points + trail.root @ own, points[moving]])
            past = self._blend @ waypoints + self._scatter @ between
            paths[: self._past] = past.reshape(self._past, len(moving), -1)
        for index, coordinate in enumerate(moving):
            states[coordinate] = paths[:, index]
        return states


def _bridges(walk: Walk, waypoints: Array, ages: Array) -> tuple[Array, Array]:
    """The states at `ages` as a matrix times those at the waypoints, plus another times noise."""
    size = len(walk.moving)
    blend = np.zeros((len(ages), size, len(waypoints), size))
    scatter = np.zeros((len(ages), size, len(ages), size))
    each, gap = np.arange(size), -1
    for index, age in enumerate(ages.tolist()):
        # Each age is bridged from the one before it, if that lies in the same gap.
        previous, gap = gap, int(np.searchsorted(waypoints, age, side="right")) - 1
        start = ages[index - 1] if gap == previous else waypoints[gap]
        gained, whole = (walk.variance(start, end)[walk.moving] for end in (age, waypoints[gap + 1]))
        share = gained / np.maximum(whole, 1e-300)
        if gap == previous:
            blend[index], scatter[index] = (
                m[index - 1] * (1 - share)[:, None, None] for m in (blend, scatter)
            )
        else:
            blend[index, each, gap, each] = 1 - share
        blend[index, each, gap + 1, each] += share
        scatter[index, each, index, each] = np.sqrt(gained * (1 - share))
    noise = scatter.reshape(len(ages) * size, -1)
    return blend.reshape(len(ages) * size, -1), noise[:, noise.any(axis=0)]
