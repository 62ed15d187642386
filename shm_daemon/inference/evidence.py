"""Terms of the likelihood, and their sum over many particles."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from shm_daemon.arrays import Array, State

LogFunction = Callable[[Array], Array]
"""From (coordinates, points) to a log density or log-likelihood at each."""

_CHUNK = 40_000
"""Likelihoods computed at once: few enough to stay in the processor's cache."""


class Keep(IntEnum):
    """What may happen to a term as it grows old."""

    COMPRESSED = 0
    EXACT = 1
    FOLDED = 2


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    """One factor of the likelihood, raised to the power `weight`."""

    source: str
    row: Array
    """The age, and then whatever the source needs."""
    keep: Keep = Keep.COMPRESSED
    weight: float = 1.0

    @property
    def age(self) -> float:
        return float(self.row[0])

    def same_reading(self, other: "Term") -> bool:
        return self.source == other.source and np.array_equal(self.row, other.row)


class Scorer(Protocol):
    """The model, as a filter sees it."""

    def log_likelihood(self, source: str, rows: Array, points: Array) -> Array:
        """(rows, points); NaN where the model breaks down."""

    def residual(self, term: Term, points: Array) -> Array:
        """(points,): a normal reading's error, in deviations."""

    def moves(self, source: str) -> bool:
        """Whether the source's likelihood depends on a coordinate that drifts or jumps."""


class Likelihood:
    """The weighted sum of terms as a function of points. A breakdown of the model counts as impossible."""

    def __init__(self, scorer: Scorer, terms: Sequence[Term]) -> None:
        self._scorer = scorer
        self._count = len(terms)
        positions: dict[tuple[str, int], list[int]] = {}
        for position, term in enumerate(terms):
            positions.setdefault((term.source, len(term.row)), []).append(position)
        self._batches = [
            (
                source,
                group,
                np.array([terms[i].row for i in group]),
                np.array([terms[i].weight for i in group]),
            )
            for (source, _), group in positions.items()
        ]

    def __call__(self, points: Array) -> Array:
        total = np.zeros(points.shape[1])
        for source, _, rows, weights in self._batches:
            width = max(_CHUNK // len(rows), 100)
            for start in range(0, len(total), width):
                part = slice(start, start + width)
                total[part] += np.dot(weights, self._scorer.log_likelihood(source, rows, points[:, part]))
        return possible(total)

    def by_term(self, points: Array) -> Array:
        """(terms, points), without the weights."""
        table = np.empty((self._count, points.shape[1]))
        for source, group, rows, _ in self._batches:
            table[group] = self._scorer.log_likelihood(source, rows, points)
        return possible(table)


def possible(log_likelihood: Array) -> Array:
    if math.isfinite(np.vdot(log_likelihood, log_likelihood)):  # the quickest test for any NaN or infinity
        return log_likelihood
    return np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf)


def pack(terms: Sequence[Term]) -> State:
    sources = list(dict.fromkeys(term.source for term in terms))
    heads = [(sources.index(term.source), len(term.row), term.keep, term.weight) for term in terms]
    rows = np.concatenate([np.empty(0), *(term.row for term in terms)])
    return {"sources": sources, "heads": np.array(heads, dtype=float).reshape(-1, 4), "rows": rows}


def unpack(state: State) -> Iterable[Term]:
    end = 0
    for source, length, keep, weight in state["heads"].tolist():
        start, end = end, end + int(length)
        yield Term(state["sources"][int(source)], state["rows"][start:end].copy(), Keep(int(keep)), weight)
