"""The exact filter for a linear Gaussian model, in square-root form so the covariance stays positive."""

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.evidence import Scorer, Term
from shm_daemon.inference.filter import Bookmark, Diagnostics, Posterior, UnusableError


class KalmanFilter:
    """Readings go in one at a time, so a missing channel needs no mask.

    `particles` is only the number of points drawn for a limit that has no closed form.
    """

    age: float
    _mean: Array
    _root: Array
    _log_evidence: float

    def __init__(self, walk: Walk, scorer: Scorer, particles: int) -> None:
        self._walk, self._scorer, self._particles = walk, scorer, particles
        self._revision = 0
        size = len(walk)
        # Irregular offsets, in deviations, at which the model is checked to be linear.
        self._checks = 4 * np.sin(np.outer(np.arange(1, size + 1), [1.1, -2.3, 3.7, -5.3]) + 0.5)
        self.resume(Bookmark(0.0, walk.prior(), [], 0.0))

    def advance(self, age: float, exactly: bool) -> None:
        if age > self.age and len(self._walk.moving):
            noise = np.diag(np.sqrt(self._walk.variance(self.age, age)))
            self._root = _triangular(np.hstack([self._root, noise]))
            self._revision += 1
        self.age = max(age, self.age)

    def cloud(self) -> tuple[Array, Array]:
        size = len(self._mean)
        offsets = np.sqrt(size + 0.5) * np.hstack([np.zeros((size, 1)), self._root, -self._root])
        return self._mean[:, None] + offsets, np.full(2 * size + 1, 1 / (2 * size + 1))

    def likeliest(self) -> Array:
        return self._mean[:, None]

    def absorb(self, term: Term, log_likelihood: Array | None = None) -> float:
        self._update(term, 1.0)
        return 1.0

    def retract(self, term: Term) -> None:
        self._update(term, -1.0)

    def _update(self, term: Term, sign: float) -> None:
        """Potter's update. The residual is in deviations, so the noise variance is 1, or -1 to undo it."""
        size = len(self._mean)
        offsets = np.hstack([np.zeros((size, 1)), np.eye(size), self._checks])
        residuals = self._scorer.residual(term, self._mean[:, None] + offsets)
        innovation, gradient = residuals[0], residuals[0] - residuals[1 : size + 1]
        bend = residuals[size + 1 :] - (innovation - gradient @ self._checks)
        if not np.abs(bend).max() <= 1e-6 * (1 + np.abs(residuals).max()) or not abs(innovation) < 1e100:
            raise UnusableError("the model is not linear and finite here, as the Kalman filter needs")
        peak = self._scorer.log_likelihood(term.source, term.row[None], self._mean[:, None]).item()
        loading = self._root.T @ gradient
        variance = loading @ loading + sign
        if not sign * variance > 0:
            raise UnusableError("the reading is too precise to be divided out again")
        gain = self._root @ loading / variance
        self._mean = self._mean + gain * innovation
        self._root = self._root - np.outer(gain, loading) / (1 + np.sqrt(sign / variance))
        surprise = innovation**2 / variance + np.log(sign * variance)
        self._log_evidence += float(sign * (peak + 0.5 * innovation**2) - 0.5 * surprise)
        self._revision += 1

    def bookmark(self) -> Bookmark:
        density = Mixture(np.zeros(1), self._mean[None], _triangular(self._root)[None])
        return Bookmark(self.age, density, [], self._log_evidence)

    def resume(self, bookmark: Bookmark) -> None:
        density = self._walk.padded(bookmark.anchor, bookmark.age)
        self.age, self._log_evidence = bookmark.age, bookmark.log_evidence
        self._mean, self._root = density.means[0], density.factors[0]
        self._revision += 1

    def posterior(self, generator: np.random.Generator) -> Posterior:
        density, count = self.bookmark().anchor, self._particles
        points, equal = density.sample(count, generator), np.full(count, 1 / count)
        return Posterior(
            self.age, points, equal, np.arange(count), density, [], self._scorer, self._revision, exact=True
        )

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(None, 0, None, self._log_evidence)

    def state(self) -> State:
        return {
            "age": self.age,
            "mean": self._mean,
            "root": self._root,
            "log_evidence": self._log_evidence,
            "revision": self._revision,
        }

    def restore(self, state: State) -> None:
        self.age, self._mean, self._root = state["age"], state["mean"], state["root"]
        self._log_evidence, self._revision = state["log_evidence"], state["revision"]


def _triangular(root: Array) -> Array:
    """The lower triangle L with L Lᵀ = root rootᵀ."""
    lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return np.ascontiguousarray(lower * np.where(np.diag(lower) < 0, -1.0, 1.0))
