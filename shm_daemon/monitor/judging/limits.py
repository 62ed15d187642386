"""A limit state as events: its expression along the parameters' path through a list of ages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.algebra import Affine, has_form
from shm_daemon.inference.evidence import Term
from shm_daemon.inference.posterior import Posterior, Scored
from shm_daemon.inference.ranges import Range
from shm_daemon.monitor.learning.binding import SURVIVAL, Binding, per_point
from shm_daemon.monitor.records.inputs import KnownInputs, MissingInputError
from shm_daemon.reliability.course import Course
from shm_daemon.reliability.failure import CERTAIN, Failure
from shm_daemon.reliability.periods import grid, lowest_between
from shm_daemon.reliability.probability import Event, survival_margin

_NUDGE = 1e-3
_CHUNK = 60_000

Moment = tuple[float, dict[str, float]]
"""An age, and the known numbers then."""


@dataclass(frozen=True)
class Series:
    """`function` gives (ages, points): the value at each age or, for a span, the worst since the last."""

    function: Callable[[Array, Array], Array]
    noise_size: int
    jumps: dict[int, float]


Snapshot = Callable[[bool], Posterior]
"""Gives the posterior, with its trail if asked to look back."""


@dataclass(frozen=True)
class Case:
    """All that an assessment reads."""

    binding: Binding
    snapshot: Snapshot
    survivals: Sequence[Term]
    inputs: KnownInputs
    now: int
    doubt: str | None = None
    """What undermines every number of the model."""


class LimitEvents:
    """One limit, seen from the time `now`.

    Where a trail leaves readings out, the walk between its waypoints is taken as unwatched, which errs
    toward failure. `hopeful` errs the other way, so that the two together show whether it matters.
    """

    def __init__(self, name: str, case: Case, hopeful: bool = False) -> None:
        binding, now = case.binding, case.now
        self.name, self.limit, self.reads = name, binding.spec.limits[name], binding.reads[SURVIVAL + name]
        self._binding, self._inputs, self._now, self._hopeful = binding, case.inputs, now, hopeful
        self._context = binding.spec.plugin.context
        self.age = self._context.age(now)
        self._renewed = binding.layout.last_repair(self.age)
        self.drifting = binding.moves(SURVIVAL + name)
        self.changes = self.drifting or self.reads.clock or bool(self.reads.known)
        settings = self.limit.settings
        self.conditional = self.limit.is_margin and (settings.period == "annual" or settings.survived)
        stated = [
            t.age for t in case.survivals if t.source == SURVIVAL + name and self._renewed < t.age <= self.age
        ]
        cumulative = self.limit.is_margin and settings.period == "cumulative" and self.changes
        self.stood_until = (
            self.age if settings.survived else max(stated, default=None) if cumulative else None
        )
        """For a cumulative margin, the age until which it is known not to have been reached."""
        layout = binding.layout
        self._columns = {name: layout.column(name, self.age) for name in self.reads.parameters}
        self._tracked = {layout.tracked.index(c): c for c in self._columns.values() if c in layout.tracked}
        spans = self.limit.is_margin and settings.period != "instant"
        self.looks_back = spans and not self._tracked.keys().isdisjoint(binding.walk.moving.tolist())
        self.posterior = case.snapshot(self.looks_back)

    @property
    def is_known(self) -> bool:
        """It reads no parameter that evidence can reach."""
        return not self._tracked

    @property
    def past_is_rough(self) -> bool:
        trail = self.posterior.trail
        return trail is not None and (trail.skipped is None or bool(trail.skipped.any()))

    def failures(self, horizon: float) -> tuple[Failure, Failure | None]:
        """As `events`, for the estimators. What the margin is linear in is integrated in closed form."""
        if self.limit.is_margin and self._is_one_moment and (closed := self._closed_form(self.age + horizon)):
            return closed, None
        reads = not self.posterior.integrated.isdisjoint(self._tracked)
        failure, survival = self.events(horizon)
        return Failure.of(failure, self.posterior, reads), Failure.of(
            survival, self.posterior, reads
        ) if survival else None

    def certainty(self, horizon: float) -> float | None:
        """0 or 1, if the margin can be proved to keep its sign whatever the parameters are."""
        then, marginals = self.age + horizon, self._binding.layout.marginals
        moments = [self.moment(then)]
        if not self._is_one_moment:
            ahead = grid(then, then + (self.limit.settings.period == "annual"), self.drifting)
            moments = [*self.past(then), *map(self.moment, ahead)]

        def whole_range(name: str) -> Range:
            return Range(*marginals[name].value(np.array([-np.inf, np.inf])))

        scope, found = self._binding.vocabulary.scope(self._known(moments), whole_range), list[Range]()
        if not self.limit.is_margin or not has_form(
            lambda: found.append(Range.of(self.limit.expression.evaluate(scope)))
        ):
            return None
        if np.all(found[0].low >= 0):
            return 0.0
        return (
            1.0 if np.any(found[0].high < 0) and not self.conditional and self.stood_until is None else None
        )

    @property
    def _is_one_moment(self) -> bool:
        instant = self.limit.settings.period == "instant"
        return instant or not self.limit.is_margin or not (self.changes or self.conditional)

    def _closed_form(self, age: float) -> Failure | None:
        """The margin's mean over its deviation, given the other columns. None if it is linear in none."""
        layout, posterior, known = self._binding.layout, self.posterior, self._known([self.moment(age)])
        integrated = {column: j for j, column in self._tracked.items() if j in posterior.integrated}
        linear = self._binding.linear_columns(
            self.name,
            tuple(self._columns.values()),
            tuple(integrated),
            lambda states: self._evaluate(known, states),
        )
        if not linear:
            return None
        ages, others = np.array([age]), [column for column in self._columns.values() if column not in linear]
        paths = _Paths(self._binding, posterior, others, ages)
        since, fresh = layout.walk.variance(posterior.age, age), 1 + layout.walk.variance(0, age)
        spare = {column: (since if column in integrated else fresh)[column] for column in linear}

        def index(scored: Scored, noise: Array) -> Array:
            means = posterior.coordinates(scored)
            states: dict[int, Any] = paths.states(means, noise)
            states |= {c: Affine(means[integrated[c]] if c in integrated else 0.0, {c: 1.0}) for c in linear}
            margin = Affine.of(self._evaluate(known, states))
            slopes = {column: np.ravel(slope) for column, slope in margin.slopes.items()}
            variance = posterior.variance(
                scored, {j: slopes[c] for c, j in integrated.items() if c in slopes}
            )
            for column, slope in slopes.items():
                variance = variance + spare[column] * slope**2
            mean = per_point(margin.constant, len(scored))
            if variance.all():
                return np.asarray(mean / np.sqrt(variance))
            return np.where(
                variance == 0, np.where(mean >= 0, CERTAIN, -CERTAIN) + mean, mean / np.sqrt(variance)
            )

        return Failure(index, paths.noise_size, True, paths.jumps)

    def events(self, horizon: float) -> tuple[Event, Event | None]:
        """Failure at a horizon and, where the period is conditional, the survival that it is given."""
        then, period = self.age + horizon, self.limit.settings.period
        if self._is_one_moment:
            at = self.series([self.moment(then)], span=False)
            return Event(
                lambda *latent: at.function(*latent)[0], at.noise_size, not self.limit.is_margin, at.jumps
            ), None
        if period == "annual":
            start, end = then, then + 1
            later = [*map(self.moment, grid(start, end, self.drifting)[1:])]
        elif self.stood_until is None:
            return self._lowest(self.past(then)), None
        else:
            start, end = self.stood_until, then
            later = [moment for moment in self.past(end, start) if moment[0] > start]
        before = self.past(start)
        whole = self.series([*before, *later], span=True)

        def first_failure(points: Array, noise: Array) -> Array:
            margins = whole.function(points, noise)
            within = margins[len(before) - 1 if end == start else len(before) :].min(axis=0)
            standing = survival_margin(margins[: len(before)].min(axis=0))
            return np.asarray(np.maximum(np.nan_to_num(within, nan=-np.inf), standing))

        return Event(first_failure, whole.noise_size, jumps=whole.jumps), self._lowest(before).opposite()

    def _lowest(self, moments: Sequence[Moment]) -> Event:
        series = self.series(moments, span=True)
        return Event(
            lambda *latent: series.function(*latent).min(axis=0), series.noise_size, jumps=series.jumps
        )

    def moment(self, age: float) -> Moment:
        if age <= self.age:
            time = self._now if age == self.age else self._context.time(age)
            known = {channel: self._inputs.at(channel, time) for channel in self.reads.inputs}
        else:
            known = {channel: self._inputs.future(channel, age, self._now) for channel in self.reads.inputs}
        return age, known

    def past(self, end: float, start: float | None = None) -> list[Moment]:
        """The moments to check up to `end`, from `start` or else from the last repair."""
        start = self._renewed if start is None else start
        ages = {*grid(start, end, self.drifting).tolist(), self.age}
        if trail := self.posterior.trail:
            if self._hopeful:
                ages = {age for age in ages if not self._unseen(age)}
            ages |= {
                self.posterior.age,
                *([] if self._hopeful and trail.skipped is None else trail.ages.tolist()),
            }
        moments = [
            (self._context.age(time), known) for time, known in self._inputs.peaks.of(self.reads.inputs)
        ]
        for age in ages:
            try:
                moments.append(self.moment(age))
            except MissingInputError:
                if age >= self.age:
                    raise
        return sorted((moment for moment in moments if start <= moment[0] <= end), key=lambda m: m[0])

    def _unseen(self, age: float) -> int:
        """How many times of reading the trail leaves out of the gap that starts at an age, or holds it."""
        trail = self.posterior.trail
        if trail is None or age >= self.posterior.age:
            return 0
        return (
            1
            if trail.skipped is None
            else int(trail.skipped[np.searchsorted(trail.ages, age, side="right") - 1])
        )

    def _known(self, moments: Sequence[Moment]) -> dict[str, Array]:
        ages = np.array([[age] for age, _ in moments])
        if self.reads.recalled:
            moments = [(age, {**inputs, **self._binding.plugin.recall(age)}) for age, inputs in moments]
        known = {name: np.array([[numbers[name]] for _, numbers in moments]) for name in self.reads.known}
        return known | {"age": ages, "service_age": ages - self._renewed}

    def _evaluate(self, known: dict[str, Array], states: Mapping[int, Any]) -> Any:
        marginals = self._binding.layout.marginals
        scope = self._binding.vocabulary.scope(
            known, lambda name: marginals[name].value(states[self._columns[name]])
        )
        return self.limit.expression.evaluate(scope)

    def series(self, moments: Sequence[Moment], span: bool) -> Series:
        layout, known = self._binding.layout, self._known(moments)
        ages = known["age"].ravel()
        paths = _Paths(self._binding, self.posterior, list(self._columns.values()), ages)
        walkers = [column for column in self._columns.values() if span and layout.walk.drift[column] > 0]
        gaps = len(ages) - 1 if walkers else 0
        unwatched = np.diff(ages) / [1 + self._hopeful * self._unseen(age) for age in ages[:-1].tolist()]

        def evaluate(states: dict[int, Array], count: int) -> Array:
            values = self._evaluate(known, states)
            if not self.limit.is_margin:
                values = np.where((values > -1e-9) & (values < 1 + 1e-9), np.clip(values, 0, 1), np.nan)
            shape = (len(ages), count)
            return np.asarray(values) if np.shape(values) == shape else np.broadcast_to(values, shape)

        def part(points: Array, noise: Array) -> Array:
            states, count = paths.states(points, noise), noise.shape[1]
            values = evaluate(states, count)
            if not gaps or not self.limit.is_margin:
                return values
            rate = np.zeros(values.shape)
            for column in walkers:
                slope = (evaluate(states | {column: states[column] + _NUDGE}, count) - values) / _NUDGE
                rate += layout.walk.drift[column] * np.nan_to_num(slope, posinf=0, neginf=0) ** 2
            variances = (rate[:-1] + rate[1:]) / 2 * unwatched[:, None]
            return np.vstack([values[:1], lowest_between(values, variances, noise[-gaps:])])

        def function(points: Array, noise: Array) -> Array:
            width = max(_CHUNK // len(ages), 100)
            if noise.shape[1] <= width:
                return part(points, noise)
            starts = range(0, noise.shape[1], width)
            return np.hstack([part(points[:, i : i + width], noise[:, i : i + width]) for i in starts])

        return Series(function, paths.noise_size + gaps, paths.jumps)


class _Paths:
    """The wanted columns at each age: tracked ones from the filter's points, the others from the prior."""

    def __init__(self, binding: Binding, posterior: Posterior, columns: list[int], ages: Array) -> None:
        layout = binding.layout
        self._tracked = layout.tracked
        self._loose, loose_walk, self._root = layout.loose(tuple(columns))
        self._loose_course = Course(loose_walk, 0.0, ages)
        moving = any(self._tracked[position] in columns for position in layout.tracked_walk.moving)
        self._course = Course(
            layout.tracked_walk, posterior.age, ages if moving else ages[:0], posterior.trail
        )
        self._moving = moving
        self._ends = [*accumulate([len(self._loose), self._loose_course.noise_size, self._course.noise_size])]
        self.noise_size = self._ends[-1]
        self.jumps = self._loose_course.jumps(self._ends[0]) | self._course.jumps(self._ends[1])

    def states(self, points: Array, noise: Array) -> dict[int, Array]:
        first, second, third = self._ends
        tracked = self._course.states(points, noise[second:third]) if self._moving else points
        loose = self._loose_course.states(np.dot(self._root, noise[:first]), noise[first:second])
        return dict(zip([*self._loose, *self._tracked], [*loose, *tracked], strict=False))
