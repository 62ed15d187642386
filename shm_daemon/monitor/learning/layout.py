"""Which normal coordinate stands for which parameter."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.config.model import ModelSpec
from shm_daemon.inference.densities.marginals import linearised, summarise
from shm_daemon.inference.densities.mixture import cholesky
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.evidence import Coordinates


@dataclass(frozen=True)
class Columns:
    """What has happened to shape a layout."""

    observed: tuple[str, ...]
    """The parameters that evidence can read."""
    repairs: tuple[float | None, ...] = ()
    """Ages, in order of arrival; None for one that was withdrawn."""
    tracked: tuple[int, ...] = ()
    """In the filter's order, which only grows."""
    by_value: tuple[str, ...] = ()
    """The parameters whose coordinate is their value, scaled. Their prior enters as a term."""


class Layout:
    """Each uncertain parameter has a column, and each repair adds fresh ones for those that it renews.

    The filter holds only the `tracked` columns, which evidence can reach. The others still follow their
    prior exactly, and are drawn when an assessment needs them. A layout never changes.
    """

    def __init__(self, spec: ModelSpec, columns: Columns) -> None:
        self._spec, self.repairs = spec, columns.repairs
        self.marginals = {name: prior.marginal() for name, prior in spec.priors.items()}
        self.prior_summaries = {name: summarise(marginal) for name, marginal in self.marginals.items()}
        self.prior_terms = {}
        for name in columns.by_value:
            self.marginals[name], self.prior_terms[name] = linearised(self.marginals[name])
        self._arrange()
        reached = self._related([i for i, name in enumerate(self.names) if name in columns.observed])
        self.tracked = [*columns.tracked, *(column for column in reached if column not in columns.tracked)]
        self.tracked_walk = self.walk.part(self.tracked)
        self.columns = replace(columns, tracked=tuple(self.tracked))

    def with_repair(self, age: float) -> "Layout":
        return Layout(self._spec, replace(self.columns, repairs=(*self.repairs, age)))

    def without_repair(self, age: float) -> "Layout":
        repairs = tuple(None if own == age else own for own in self.repairs)
        return Layout(self._spec, replace(self.columns, repairs=repairs))

    def observing(self, names: Collection[str]) -> "Layout":
        return Layout(
            self._spec, replace(self.columns, observed=tuple(sorted({*self.columns.observed, *names})))
        )

    def _arrange(self) -> None:
        priors, order = self._spec.priors, list(self._spec.priors)
        renewed = [name for name in order if priors[name].renewed]
        columns = [(name, 0) for name in order]
        columns += [(name, number + 1) for number in range(len(self.repairs)) for name in renewed]
        self.names = [name for name, _ in columns]
        generations = np.array([generation for _, generation in columns], dtype=int)
        positions = [order.index(name) for name in self.names]
        scales = np.array([self.marginals[name].scale or 1.0 for name in self.names])
        jumps = [priors[name].jumps for name in self.names]
        self.walk = Walk(
            correlation=self._spec.correlation[np.ix_(positions, positions)]
            * (generations == generations[:, None]),
            drift=(np.array([priors[name].drift for name in self.names]) / scales) ** 2,
            jump_rate=np.array([jump.per_year if jump else 0.0 for jump in jumps]),
            jump_variance=(np.array([jump.sd if jump else 0.0 for jump in jumps]) / scales) ** 2,
            birth=np.array([0.0, *(np.inf if age is None else age for age in self.repairs)])[generations],
        )
        self._loose: dict[tuple[int, ...], tuple[list[int], Walk, Array]] = {}
        self.starts = sorted(age for age in self.repairs if age is not None)
        self._lives: dict[str, list[tuple[float, int]]] = {
            name: sorted(
                (self.walk.birth[column], column) for column, own in enumerate(self.names) if own == name
            )
            for name in order
        }

    def loose(self, columns: tuple[int, ...]) -> tuple[list[int], Walk, Array]:
        """The untracked columns that these need, with their walk and the root of their correlation."""
        if columns not in self._loose:
            needed = self._related([column for column in columns if column not in self.tracked])
            walk = self.walk.part(needed)
            self._loose[columns] = (needed, walk, cholesky(walk.correlation))
        return self._loose[columns]

    def _related(self, columns: Sequence[int]) -> list[int]:
        """These columns and all that correlations join to them."""
        found = set(columns)
        while more := set(np.flatnonzero(self.walk.correlation[sorted(found)].any(axis=0)).tolist()) - found:
            found |= more
        return sorted(found)

    def column(self, name: str, age: float) -> int:
        """The column in force at an age, counting a repair at that very age."""
        return next(column for birth, column in reversed(self._lives[name]) if birth <= age)

    def last_repair(self, age: float) -> float:
        return max((start for start in self.starts if start <= age), default=0.0)

    def observed_columns(self, name: str, age: float | None) -> list[int]:
        """The column that a reading at an age sees; with None, all that any reading can."""
        lives = [(birth, column) for birth, column in self._lives[name] if birth < np.inf]
        if age is None:
            return [column for _, column in lives]
        return [next((column for birth, column in reversed(lives) if birth < age), lives[0][1])]

    def observed_value(self, name: str, points: Coordinates, ages: Array) -> Any:
        """A parameter at the filter's points, for readings at (times, 1) ages.

        A reading with a repair's own time is taken as the one that prompted the repair.
        """
        (_, first), *later = self._lives[name]
        state = points[self.tracked.index(first)]
        for birth, column in later:
            if (after := ages > birth).any():
                fresh = points[self.tracked.index(column)]
                state = fresh if after.all() else np.where(after, fresh, state)
        return self.marginals[name].value(state)

    def observed_service_age(self, ages: Array) -> Array:
        if not self.starts:
            return ages
        starts = np.array([0.0, *self.starts])
        return np.asarray(ages - starts[np.maximum(np.searchsorted(starts, ages) - 1, 0)])
