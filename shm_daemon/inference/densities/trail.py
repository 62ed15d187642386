"""Where the coordinates that drift have been, as a linear function of the present and of noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.densities.weights import moments

MOST_WAYPOINTS = 12
"""Each costs a limit that looks back two more dimensions for every coordinate that drifts."""


@dataclass(frozen=True)
class Waypoint:
    """A filter's mean and covariance at a past age."""

    age: float
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Trail:
    """states = offset + gain · point + root · noise, in rows by age and then by moving coordinate."""

    ages: Array
    """From zero, and all before the present."""
    skipped: Indices | None
    """The times of reading that lie unseen in the gap after each age. None if the states are approximate."""
    offset: Array
    gain: Array
    root: Array

    @classmethod
    def backward(cls, walk: Walk, waypoints: Sequence[Waypoint], age: float) -> "Trail":
        """Sampled backward through the waypoints, as in a Rauch-Tung-Striebel smoother."""
        size, moving = len(walk), walk.moving
        # Each row of `state` holds its offset, its gain on the point, and its root.
        state = np.hstack([np.zeros((size, 1)), np.eye(size), np.zeros((size, len(moving) * len(waypoints)))])
        rows: list[Array] = []
        for waypoint in reversed(waypoints):
            known, step = len(waypoint.mean), np.diag(walk.variance(waypoint.age, age))
            covariance = walk.correlation + np.diag(walk.variance(0, waypoint.age))
            covariance[:known, :known] = waypoint.covariance
            gain = np.linalg.lstsq(covariance + step, step[:, moving])[0].T
            state[moving] -= gain @ state
            state[moving, 0] += gain[:, :known] @ waypoint.mean
            first = 1 + size + len(moving) * len(rows)
            rest = (step[moving] - gain @ step)[:, moving]
            state[moving, first : first + len(moving)] += square_root(rest)
            rows.insert(0, state[moving])
            age = waypoint.age
        table = np.vstack([np.empty((0, state.shape[1])), *rows])
        return cls(np.array([each.age for each in waypoints]), None, *np.split(table, [1, 1 + size], axis=1))

    def regressed(self, points: Array, weights: Array, size: int) -> "Trail":
        """For points that have only their first `size` rows; the rest are regressed on those."""
        mean, covariance = moments(points, weights)
        slopes = np.linalg.lstsq(covariance[:size, :size], covariance[:size])[0].T
        offset = self.offset + self.gain @ (mean - slopes @ mean[:size])[:, None]
        rest = self.gain @ (covariance - slopes @ covariance[:size]) @ self.gain.T + self.root @ self.root.T
        return Trail(self.ages, self.skipped, offset, self.gain @ slopes, square_root(rest))


def square_root(covariance: Array) -> Array:
    """Of a covariance that may be singular, or of a stack of them."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])
