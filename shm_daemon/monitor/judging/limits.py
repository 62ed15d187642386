"""A limit state as events: its expression along the parameters' path through a list of ages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.folded.tape import Tape
from shm_daemon.monitor.learning.binding import SURVIVAL, Binding
from shm_daemon.monitor.records.inputs import KnownInputs, MissingInputError
from shm_daemon.reliability.course import Course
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


class LimitEvents:
    """One limit, seen from the time `now`."""

    def __init__(self, name: str, binding: Binding, tape: Tape, inputs: KnownInputs, now: int) -> None:
        self.name, self.limit, self.reads = name, binding.spec.limits[name], binding.reads[SURVIVAL + name]
        self._binding, self._tape, self._inputs, self._now = binding, tape, inputs, now
        self._context = binding.spec.plugin.context
        self.age = self._context.age(now)
        self._renewed = binding.layout.last_repair(self.age)
        self.drifting = binding.moves(SURVIVAL + name)
        self.changes = self.drifting or self.reads.clock or bool(self.reads.known)
        settings = self.limit.settings
        self.conditional = self.limit.is_margin and (settings.period == "annual" or settings.survived)

    def events(self, horizon: float) -> tuple[Event, Event | None]:
        """Failure at a horizon and, where the period is conditional, the survival that it is given."""
        then, period = self.age + horizon, self.limit.settings.period
        if period == "instant" or not self.limit.is_margin or not (self.changes or self.conditional):
            at = self.series([self.moment(then)], span=False)
            return Event(
                lambda *latent: at.function(*latent)[0], at.noise_size, not self.limit.is_margin, at.jumps
            ), None
        if not self.conditional:
            return self._lowest(self.past(then)), None
        start, end = (then, then + 1) if period == "annual" else (self.age, then)
        before = self.past(start)
        whole = self.series([*before, *map(self.moment, grid(start, end, self.drifting)[1:])], span=True)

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

    def past(self, end: float) -> list[Moment]:
        """The moments to check from the last repair up to `end`."""
        ages = {*grid(self._renewed, end, self.drifting).tolist(), self.age}
        if self.drifting:
            ages |= {waypoint.age for waypoint in self._tape.trail} | {self._tape.filter.age}
        moments = [
            (self._context.age(time), known) for time, known in self._inputs.peaks.of(self.reads.inputs)
        ]
        for age in ages:
            try:
                moments.append(self.moment(age))
            except MissingInputError:
                if age >= self.age:
                    raise
        return sorted((moment for moment in moments if self._renewed <= moment[0] <= end), key=lambda m: m[0])

    def series(self, moments: Sequence[Moment], span: bool) -> Series:
        binding, layout = self._binding, self._binding.layout
        ages = np.array([age for age, _ in moments])
        if self.reads.recalled:
            moments = [(age, {**inputs, **binding.plugin.recall(age)}) for age, inputs in moments]
        known = {name: np.array([[numbers[name]] for _, numbers in moments]) for name in self.reads.known}
        known |= {"age": ages[:, None], "service_age": ages[:, None] - self._renewed}
        columns = {name: layout.column(name, self.age) for name in self.reads.parameters}
        paths = _Paths(binding, self._tape, list(columns.values()), ages)
        walkers = [column for column in columns.values() if span and layout.walk.drift[column] > 0]
        gaps = len(ages) - 1 if walkers else 0

        def evaluate(states: dict[int, Array], count: int) -> Array:
            scope = binding.vocabulary.scope(
                known, lambda name: layout.marginals[name].value(states[columns[name]])
            )
            values: Any = self.limit.expression.evaluate(scope)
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
            variances = (rate[:-1] + rate[1:]) / 2 * np.diff(ages)[:, None]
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

    def __init__(self, binding: Binding, tape: Tape, columns: list[int], ages: Array) -> None:
        layout = binding.layout
        self._tracked = layout.tracked
        self._loose, loose_walk, self._root = layout.loose(tuple(columns))
        self._loose_course = Course(loose_walk, 0.0, ages)
        moving = any(self._tracked[position] in columns for position in layout.tracked_walk.moving)
        self._course = Course(layout.tracked_walk, tape.filter.age, ages if moving else ages[:0], tape.trail)
        self._moving = moving
        self._ends = [*accumulate([len(self._loose), self._loose_course.noise_size, self._course.noise_size])]
        self.noise_size = self._ends[-1]
        self.jumps = self._loose_course.jumps(self._ends[0]) | self._course.jumps(self._ends[1])

    def states(self, points: Array, noise: Array) -> dict[int, Array]:
        first, second, third = self._ends
        tracked = self._course.states(points, noise[second:third]) if self._moving else list(points)
        loose = self._loose_course.states(np.dot(self._root, noise[:first]), noise[first:second])
        return dict(zip([*self._tracked, *self._loose], [*tracked, *loose], strict=True))
