"""Takes the error of recent folds out of a small probability.

A folded density is right in the bulk, but its tails are Gaussian whatever the truth. With r the true
density over the filter's, one fold and the drift after it give

    r(x) = E[ r_before(y) · anchor(y) · terms(y) / folded(y) ],  y drawn from where x may have drifted from.

So walking a point back through the folds, and multiplying those ratios, estimates r without bias. The
walk ends where the failing points have become ordinary ones, since earlier errors then cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.inference.densities.mixture import Mixture, cholesky, log_sum
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.densities.weights import moments, relative
from shm_daemon.inference.evidence import Likelihood, Scorer, Term, pack, unpack

_MOST_FOLDS, _MOST_COMPONENTS = 64, 600
_ORDINARY = 0.5
"""An excess of squared distance from the bulk's centre, in deviations."""
_EXACT = 0.01
_PROBES, _PROBE_WIDTH = 48, 2.5


@dataclass(frozen=True)
class Fold:
    """`terms` were folded into the anchor to give `density`, which then drifted from `start` to `end`."""

    walk: Walk
    start: float
    end: float
    density: Mixture
    terms: Sequence[Term] | None
    """None if the fold was exact, or its terms are too costly to score again."""

    @cached_property
    def spread(self) -> tuple[Mixture, Array]:
        """The next anchor, and the variance that each of its components gained."""
        return self.walk.spread(self.density, self.start, self.end)

    @cached_property
    def backward(self) -> tuple[Array, Array]:
        """By component of the next anchor, the drift's regression on a point, and the rest's root."""
        anchor, gained = self.spread
        gains = gained[:, :, None] * np.linalg.inv(anchor.covariances)
        values, vectors = np.linalg.eigh((np.eye(anchor.dimension) - gains) * gained[:, None, :])
        return gains, vectors * np.sqrt(np.maximum(values, 0))[:, None, :]

    def state(self) -> State:
        terms = None if self.terms is None else pack(self.terms)
        return {"start": self.start, "end": self.end, "density": self.density.state(), "terms": terms}

    @classmethod
    def restored(cls, walk: Walk, state: State) -> Self:
        terms = None if state["terms"] is None else [*unpack(state["terms"])]
        return cls(walk, state["start"], state["end"], Mixture(**state["density"]), terms)


def is_exact(
    anchor: Mixture, likelihood: Likelihood, folded: Mixture, generator: np.random.Generator
) -> bool:
    """Whether `folded` is anchor × likelihood even far into its tails."""
    probes = Mixture.gaussian(*folded.moments()).widened(_PROBE_WIDTH).sample(_PROBES, generator)
    return bool(np.std(anchor.log_density(probes) + likelihood(probes) - folded.log_density(probes)) < _EXACT)


def remembered(folds: Sequence[Fold]) -> list[Fold]:
    """Those worth keeping: the recent inexact ones and all after them, and one before to give the anchor."""
    components = np.cumsum([len(fold.spread[0]) for fold in reversed(folds)])
    recent = list(folds[-min(max(int(np.searchsorted(components, _MOST_COMPONENTS)), 1), _MOST_FOLDS) :])
    first = next((index for index, fold in enumerate(recent) if index and fold.terms), len(recent))
    return recent[first - 1 :]


def unfold(folds: Sequence[Fold], scorer: Scorer, points: Array, generator: np.random.Generator) -> Array:
    """An estimate of log r, up to a constant. The first half of the points fail; the rest are ordinary."""
    log_ratios, joint = np.zeros(points.shape[1]), folds[-1].spread[0].log_joint(points)
    for steps, (fold, earlier) in enumerate(pairwise(reversed(folds))):
        if steps % 3 == 0 and _ordinary(points, fold.walk):
            break
        points = _step_back(fold, points, joint, generator)
        joint = earlier.spread[0].log_joint(points)
        if fold.terms:
            true = log_sum(joint) + Likelihood(scorer, fold.terms)(points)
            log_ratios += true - fold.density.log_density(points)
    return log_ratios


def _step_back(fold: Fold, points: Array, joint: Array, generator: np.random.Generator) -> Array:
    """Where each point was before the drift. Both halves get the same luck, so that it cancels."""
    half, (gains, roots) = points.shape[1] // 2, fold.backward
    shares = np.cumsum(relative(joint - joint.max(axis=0)), axis=0)
    components = (shares[:-1] < np.tile(generator.random(half), 2) * shares[-1]).sum(axis=0)
    noise = np.tile(generator.standard_normal((len(points), half)), 2)
    pull = np.einsum("nij,jn->in", gains[components], points - fold.spread[0].means[components].T)
    return np.asarray(points - pull - np.einsum("nij,jn->in", roots[components], noise))


def _ordinary(points: Array, walk: Walk) -> bool:
    """Whether the moving coordinates of the failing points are usual ones, given their fixed coordinates."""
    fixed = np.setdiff1d(np.arange(len(walk)), walk.moving)
    failing, bulk = np.split(points[[*fixed, *walk.moving]], 2, axis=1)
    mean, covariance = moments(bulk, np.full(bulk.shape[1], 1 / bulk.shape[1]))
    white = np.linalg.inv(cholesky(covariance))[len(fixed) :] @ (failing - mean[:, None])
    return bool(np.mean(white**2, axis=1).sum() - len(white) < _ORDINARY)
