"""Which normal coordinate stands for which parameter."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.config.model import ModelSpec
from shm_daemon.inference.densities.marginals import summarise
from shm_daemon.inference.densities.mixture import cholesky
from shm_daemon.inference.densities.walk import Walk


class Layout:
    """Each uncertain parameter has a column, and each repair adds fresh ones for those that it renews.

    The filter holds only the `tracked` columns, which evidence can reach. The others still follow their
    prior exactly, and are drawn when an assessment needs them.
    """

    def __init__(self, spec: ModelSpec, observed: Collection[str]) -> None:
        self._spec = spec
        self.marginals = {name: prior.marginal() for name, prior in spec.priors.items()}
        self.prior_summaries = {name: summarise(marginal) for name, marginal in self.marginals.items()}
        self.repairs: list[float | None] = []
        """Ages, in order of arrival; None for one that was withdrawn."""
        self.tracked: list[int] = []
        self._observed = set(observed)
        self._arrange()

    def add_repair(self, age: float) -> None:
        self.repairs.append(age)
        self._arrange()

    def remove_repair(self, age: float) -> None:
        self.repairs[self.repairs.index(age)] = None
        self._arrange()

    def observe(self, names: Collection[str]) -> None:
        self._observed |= set(names)
        self._arrange()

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
        self._starts = sorted(age for age in self.repairs if age is not None)
        self._lives: dict[str, list[tuple[float, int]]] = {
            name: sorted(
                (self.walk.birth[column], column) for column, own in enumerate(self.names) if own == name
            )
            for name in order
        }
        reached = self._related([column for column, name in enumerate(self.names) if name in self._observed])
        self.tracked += [column for column in reached if column not in self.tracked]
        self.tracked_walk = self.walk.part(self.tracked)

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
        return max((start for start in self._starts if start <= age), default=0.0)

    def observed_value(self, name: str, points: Array, ages: Array) -> Any:
        """A parameter at the filter's points, for readings at (times, 1) ages.

        A reading with a repair's own time is taken as the one that prompted the repair.
        """
        (_, first), *later = self._lives[name]
        state = points[self.tracked.index(first)]
        for birth, column in later:
            after, fresh = ages > birth, points[self.tracked.index(column)]
            state = fresh if after.all() else np.where(after, fresh, state) if after.any() else state
        return self.marginals[name].value(state)

    def observed_service_age(self, ages: Array) -> Array:
        starts = np.array([0.0, *self._starts])
        return np.asarray(ages - starts[np.maximum(np.searchsorted(starts, ages) - 1, 0)])

    def state(self) -> State:
        return {"repairs": self.repairs, "tracked": self.tracked, "observed": sorted(self._observed)}

    def restore(self, state: State) -> None:
        self.repairs, self.tracked = list(state["repairs"]), list(state["tracked"])
        self._observed = set(state["observed"])
        self._arrange()
