"""The interface that the particle and Kalman filters share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from shm_daemon.arrays import Array, Indices, State
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.evidence import Likelihood, Scorer, Term, pack, unpack

Correction = Callable[[Array, np.random.Generator], Array]
"""From points, the first half failing and the rest not, to an estimate of log(true density / stand-in)."""


class UnusableError(Exception):
    """The filter could not use a term, and is as it was. The text says why."""


@dataclass(frozen=True)
class Bookmark:
    """The posterior at one age as a formula, anchor × terms, from which a filter can start again."""

    age: float
    anchor: Mixture
    terms: Sequence[Term]
    log_evidence: float
    """Of the readings that the anchor stands for, and so not of `terms`."""

    def state(self) -> State:
        return {
            "age": self.age,
            "anchor": self.anchor.state(),
            "terms": pack(self.terms),
            "log_evidence": self.log_evidence,
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(state["age"], Mixture(**state["anchor"]), [*unpack(state["terms"])], state["log_evidence"])


@dataclass(frozen=True)
class Posterior:
    """A read-only view of a filter: weighted points, and the density that they follow."""

    age: float
    points: Array
    weights: Array
    families: Indices
    anchor: Mixture
    terms: Sequence[Term]
    scorer: Scorer
    revision: int
    """While this stays the same, the density changes only by terms added at the end."""
    exact: bool = False
    """The anchor is the posterior itself, and a Gaussian."""
    correction: Correction | None = None
    """Present where anchor × terms is only a stand-in for the true density."""


class Diagnostics(NamedTuple):
    ess: float | None
    resamples: int
    acceptance: float | None
    log_evidence: float
    history_error: float = 0.0
    """The deviation that compression has added to the log-likelihood over the posterior."""


class Filter(Protocol):
    age: float

    def advance(self, age: float, exactly: bool) -> None:
        """Lets the parameters drift up to `age`. Unless `exactly`, a negligible step may wait."""

    def cloud(self) -> tuple[Array, Array]:
        """Points and weights with the posterior's mean and covariance."""

    def likeliest(self) -> Array:
        """(coordinates, 1): the point of highest density."""

    def absorb(self, term: Term, log_likelihood: Array | None = None) -> float:
        """Multiplies a term in, given its values on the `cloud` if known. Returns the share that went in."""

    def retract(self, term: Term) -> None:
        """Divides out an inspection that was absorbed when the parameters were as they are now."""

    def bookmark(self) -> Bookmark: ...

    def resume(self, bookmark: Bookmark) -> None: ...

    def posterior(self, generator: np.random.Generator) -> Posterior:
        """Leaves the filter and its own generator untouched."""

    def diagnostics(self) -> Diagnostics: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Density:
    """The unnormalised log density, anchor × terms."""

    def __init__(self, anchor: Mixture, scorer: Scorer, terms: Sequence[Term]) -> None:
        self._anchor, self._likelihood = anchor, Likelihood(scorer, terms)

    def __call__(self, points: Array) -> Array:
        return self._anchor.log_density(points) + self._likelihood(points)
