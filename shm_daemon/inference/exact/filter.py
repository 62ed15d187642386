"""A Rao-Blackwellised particle filter, with resample-move on the exact marginal likelihood.

Each particle is a value of the sampled coordinates, and carries a Kalman filter for the linear ones. A
reading multiplies its weight by that filter's predictive density. When the weights grow uneven, the reading
goes in by tempering, and the particles are renewed against the density of the whole history. Where nothing
is sampled there is one particle, and this is the Kalman filter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Array, Mask
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.trail import MOST_WAYPOINTS, Trail
from shm_daemon.inference.densities.weights import effective_size
from shm_daemon.inference.evidence import Kind, Prediction, Term, UnusableError, possible
from shm_daemon.inference.exact.density import Covered, ExactDensity
from shm_daemon.inference.exact.frame import Frame, Knot, Role, find_frame
from shm_daemon.inference.exact.history import History, Series
from shm_daemon.inference.exact.kalman import condition
from shm_daemon.inference.exact.summary import Summary
from shm_daemon.inference.filter import TOO_LATE, Absorbed, Filter, Foresight, Setting
from shm_daemon.inference.posterior import Diagnostics, Gaussians, Posterior, Scored
from shm_daemon.inference.sampling.population import Population
from shm_daemon.inference.sampling.rejuvenation import approximate, defended
from shm_daemon.inference.sampling.second_opinion import second_opinion
from shm_daemon.inference.sampling.tempering import Tempered, temper, temper_from

KEPT = 10_000
"""Of the rows that a summary stands for, at least this many are also kept, to be reordered or withdrawn."""
_BLOCK = 256
"""Rows between extensions of the summary."""
_MOST_KNOTS = 12
"""Each is one more coordinate to sample. With more, the folding filter takes over."""
_LONG_WAY = 3
"""Tempering steps after which the particles may have passed a better explanation by."""
_LOST = "The particles could not be brought to where the readings lead."


@dataclass(frozen=True, slots=True)
class Record:
    """The evidence. The `origin` stands for rows that are no longer in the history."""

    history: History
    examples: tuple[Array, ...]
    """A row of each series."""
    knots: tuple[Knot, ...]
    origin: Summary
    covered: Covered
    revision: int
    count: int
    """Of all the terms ever taken."""


@dataclass(frozen=True, slots=True)
class Search:
    """How the sampling has gone."""

    draws: int = 0
    checked_at: int = 0
    """The count of terms at the last second opinion."""
    rivals: Mixture | None = None
    lost: bool = False


@dataclass(frozen=True, slots=True)
class ExactState:
    record: Record
    population: Population
    gaussians: Gaussians
    age: float
    search: Search


class ExactFilter:
    """`overflow` gives the filter that takes over from one with too many knots."""

    def __init__(
        self,
        setting: Setting,
        overflow: Callable[["ExactFilter"], Filter],
        state: ExactState | None = None,
        density: ExactDensity | None = None,
    ) -> None:
        self.setting, self._overflow = setting, overflow
        record = state.record if state else Record(History(), (), (), Summary(), Covered(Summary()), 0, 0)
        self._density = density or self._density_of(record, self._frame_for(record))
        if state is None:
            prior = self._density.score(np.empty((0, 1)))
            population = Population.drawn(prior.points, prior.log_density, np.zeros(1))
            state = ExactState(record, population, prior.gaussians, 0.0, Search())
        self.state = state

    @property
    def reach(self) -> float:
        return self.state.record.origin.age

    def _frame_for(self, record: Record) -> Frame:
        pairs = zip(record.history.series, record.examples, strict=True)
        examples = [(Term(series.source, row), series.normal) for series, row in pairs]
        return replace(find_frame(self.setting.model, examples), knots=record.knots)

    def _density_of(self, record: Record, frame: Frame) -> ExactDensity:
        return ExactDensity(self.setting.model, frame, record.history, record.covered, record.revision)

    @property
    def _particles(self) -> Scored:
        own = self.state.population
        return Scored(own.points, own.log_density, self.state.gaussians, self._density.mark, self.state.age)

    def _with(
        self, record: Record, density: ExactDensity, population: Population, scored: Scored, search: Search
    ) -> "ExactFilter":
        state = ExactState(record, population, scored.gaussians, scored.age, search)
        return ExactFilter(self.setting, self._overflow, state, density)

    def foresee(self, term: Term) -> Foresight:
        model, frame, record = self.setting.model, self._density.frame, self.state.record
        normal = model.is_normal(term)
        place = record.history.place(term.source, normal)
        if place == len(record.history.series):
            return self._opened(term, normal).foresee(term)
        particles, points = self._particles, self.state.population.points
        after: Scored | None = None
        if frame.roles[place] is Role.PLAIN:
            if knots := frame.missing_knots(model, term.source, max(term.age, self.reach)):
                too_many = len(frame.knots) + len(knots) > _MOST_KNOTS
                return (self._overflow(self) if too_many else self._knotted(knots)).foresee(term)
            prediction = model.predict(
                term, self._density.seen_by(place, points, term.row[:1]), len(particles)
            )
            after = particles
        else:
            # For a late reading this is only roughly where the walks were: enough to tell if it is wild.
            moves, age = frame.moves[place], max(term.age, particles.age)
            rows, log_slope = self._density.linearised(term.source, term.row[None], points)
            steps = frame.transitions(min(term.age, particles.age), np.array([age])) if moves else None
            gaussians, innovations = condition(particles.gaussians, rows, steps)
            errors, spreads = innovations
            prediction = Prediction(innovations.log_likelihood() + log_slope, errors[0], spreads[0])
            if not moves or term.age >= particles.age:
                after = Scored(points, particles.log_density, gaussians, (), age if moves else particles.age)
        return Foresight(
            self.state.population.weights,
            prediction,
            lambda: self.posterior().coordinates(particles),
            lambda: self._absorb(place, term, after, prediction.log_likelihood),
        )

    def _absorb(self, place: int, term: Term, after: Scored | None, values: Array) -> Absorbed:
        """`after` has the particles' Gaussians given the term, and is None if it came late."""
        old, search, before = self.state.record, self.state.search, self.state.population
        covered = (
            old.covered if after is not None or term.age >= old.covered.summary.age else Covered(old.origin)
        )
        history, revision = old.history.appended(place, term.row), old.revision + (after is None)
        record = Record(history, old.examples, old.knots, old.origin, covered, revision, old.count + 1)
        density = self._density.following(history, covered, revision)
        if after is None:
            after = density.score(before.points)
            values = after.log_density - before.log_density
        population = before.reweighted(possible(values))
        if not population.healthy:
            if len(before.weights) == 1:
                raise UnusableError("the model gives it no chance at all, whatever the parameters")
            scorer = _Scorer(density, self._density)
            generator = self.setting.generator(search.draws)
            tempered = temper(before, scorer.bridge, possible(values), self._fallback(density), generator)
            population, after = scorer.arrived(tempered)
            search = replace(search, draws=search.draws + 1, lost=tempered.power < 1)
        new = self._with(record, density, population, after, search)
        long_way = population.resamples - before.resamples >= _LONG_WAY
        if population.resamples and (long_way or record.count >= 2 * search.checked_at):
            new = new._checked()
        if record.count % _BLOCK == 0:
            new = new._tidied()
        return Absorbed(new)

    def _fallback(self, density: ExactDensity) -> Mixture:
        prior, rivals = density.prior, self.state.search.rivals
        parts = [(0.3, prior), (0.2, prior.widened(2.5))]
        return Mixture.blend(
            [*parts, (0.5, rivals)] if rivals and rivals.dimension == prior.dimension else parts
        )

    def _checked(self) -> "ExactFilter":
        """After a second opinion, which comes whenever the evidence has doubled or has led a long way."""
        state, density, scorer = self.state, self._density, _Scorer(self._density)
        generator = self.setting.generator(state.search.draws)
        opinion = second_opinion(state.population, scorer.log_density, density.prior, generator)
        search = Search(state.search.draws + 1, state.record.count, opinion.rivals, state.search.lost)
        if opinion.replacement is None:
            return self._with(state.record, density, state.population, self._particles, search)
        population, scored = scorer.arrived(opinion.replacement)
        search = replace(search, lost=opinion.replacement.power < 1)
        return self._with(state.record, density, population.after(state.population), scored, search)

    def _tidied(self) -> "ExactFilter":
        """With the summary brought up to date, and without the oldest rows that it stands for."""
        record, frame, model = self.state.record, self._density.frame, self.setting.model
        spare = [
            place
            for place, series in enumerate(record.history.series)
            if frame.roles[place] is Role.SUMMARISED and (frame.moves[place] or series.kind is Kind.SENSOR)
        ]
        if sum(record.history.counts[place] for place in spare) >= 2 * KEPT:
            ages = np.concatenate([record.history.series[place].rows[:, 0] for place in spare])
            cut = float(np.partition(ages, -KEPT)[-KEPT])
            old = record.history.where(lambda place, series: (series.rows[:, 0] < cut) & (place in spare))
            tables = [
                (old.series[place].source, frame.moves[place], old.series[place].rows) for place in spare
            ]
            knots = [] if frame.filters_walks else [k for k in record.origin.lacks(frame.knots) if k[1] < cut]
            origin = record.origin.extended(model, frame, tables, knots)
            history = record.history.where(
                lambda place, series: (series.rows[:, 0] >= cut) | (place not in spare)
            )
            record = replace(
                record, history=history, origin=origin, covered=Covered(origin), revision=record.revision + 1
            )
        record = replace(record, covered=self._density_of(record, frame).complete)
        state = replace(self.state, record=record)
        return ExactFilter(self.setting, self._overflow, state, self._density_of(record, frame))

    def _knotted(self, knots: list[Knot]) -> "ExactFilter":
        """With further knots, for which each particle draws from its own Kalman filter."""
        state, old, age = self.state, self.state.record, knots[0][1]
        if age < state.age:
            return self._reframed(old, knots)
        record = replace(old, knots=(*old.knots, *knots), revision=old.revision + 1)
        frame, generator = (
            replace(self._density.frame, knots=record.knots),
            self.setting.generator(state.search.draws),
        )
        density, population, scored = self._density_of(record, frame), state.population, self._particles
        if len(scored) == 1:
            scored = self.posterior().cloud[0]
            population = Population.drawn(scored.points, scored.log_density, np.zeros(len(scored))).after(
                population
            )
        points = np.vstack([scored.points, np.zeros((len(knots), len(scored)))])
        gaussians, log_density, since = scored.gaussians, scored.log_density, scored.age
        for row, knot in enumerate(knots, len(scored.points)):
            steps, since = frame.transitions(since, np.array([age])), age
            expected = condition(gaussians, density.pinned(knot, points), steps)[1]
            draws = expected.errors[0] + expected.spreads[0] * generator.standard_normal(len(scored))
            points[row] = np.nan_to_num(draws, posinf=0, neginf=0)
            gaussians, innovations = condition(gaussians, density.pinned(knot, points), steps)
            log_density = possible(log_density + innovations.log_likelihood())
        population = replace(population, points=points, log_density=log_density)
        search = replace(state.search, draws=state.search.draws + 1, rivals=None)
        return self._with(
            record, density, population, Scored(points, log_density, gaussians, (), age), search
        )

    def _opened(self, term: Term, normal: bool) -> "ExactFilter":
        """With a series for terms like this one, which may change what can be integrated."""
        state, old = self.state, self.state.record
        record = replace(old, history=old.history.opened(term, normal), examples=(*old.examples, term.row))
        frame = self._frame_for(record)
        if frame.linear != self._density.frame.linear:
            return self._reframed(record)
        record = replace(record, covered=Covered(old.origin), revision=old.revision + 1)
        return self._with(
            record, self._density_of(record, frame), state.population, self._particles, state.search
        )

    def _reframed(self, record: Record, further: Sequence[Knot] = ()) -> "ExactFilter":
        """With particles made from the prior, for a change other than a new term."""
        state, frame = self.state, self._frame_for(record)
        needed = [k for k in record.knots if not record.origin.lacks([k]) or _is_read(k, record, frame)]
        frame = replace(frame, knots=(*needed, *further))
        for place, series in enumerate(record.history.series):
            for age in np.unique(series.rows[:, 0]).tolist() if frame.is_knotted(place) else []:
                missing = frame.missing_knots(self.setting.model, series.source, max(age, self.reach))
                frame = replace(frame, knots=(*frame.knots, *missing))
        record = replace(
            record, knots=frame.knots, covered=Covered(record.origin), revision=record.revision + 1
        )
        record = replace(record, covered=self._density_of(record, frame).complete)
        density, generator = self._density_of(record, frame), self.setting.generator(state.search.draws)
        scorer, search = (
            _Scorer(density),
            replace(state.search, draws=state.search.draws + 1, lost=False, rivals=None),
        )
        if not frame.prior.dimension:
            scored = density.score(np.empty((0, 1)))
            population = Population.drawn(scored.points, scored.log_density, np.zeros(1))
            if not population.healthy:
                raise UnusableError("the model would give the other readings no chance at all")
            return self._with(record, density, population.after(state.population), scored, search)
        fallback = self._fallback(density)
        tempered = temper_from(
            defended(frame.prior, fallback), scorer.log_density, self.setting.particles, fallback, generator
        )
        population, scored = scorer.arrived(tempered)
        search = replace(search, lost=tempered.power < 1, rivals=approximate(tempered.rivals, generator))
        return self._with(record, density, population.after(state.population), scored, search)

    def remembered(self, source: str, age: float | None = None) -> list[Term]:
        series = zip(self.state.record.history.series, self._density.frame.moves, strict=True)
        earliest = self.reach if any(moves and each.source == source for each, moves in series) else 0.0
        return [term for term in self.state.record.history.terms(source, age) if term.age >= earliest]

    def without(self, terms: Sequence[Term]) -> "ExactFilter":
        def stays(_: int, series: Series) -> Mask:
            kept = np.ones(len(series.rows), dtype=bool)
            for term in terms:
                if term.source == series.source:
                    kept[np.flatnonzero(kept & (series.rows == term.row).all(axis=1))[:1]] = False
            return kept

        # What the terms ruled out is possible again, and no particle may be there.
        return self._reframed(replace(self.state.record, history=self.state.record.history.where(stays)))

    def refitted(self, setting: Setting, since: float) -> "ExactFilter":
        record = self.state.record
        if since < record.origin.latest:
            raise UnusableError(TOO_LATE)
        return ExactFilter(setting, self._overflow, self.state, self._density)._reframed(record)

    def at_origin(self) -> "ExactFilter | None":
        """Given only the rows that are no longer in the history, if there are any."""
        record = self.state.record
        if not record.origin.latest:
            return None
        history = record.history.where(lambda _, series: np.zeros(len(series.rows), dtype=bool))
        knots = tuple(knot for knot in record.knots if not record.origin.lacks([knot]))
        return self._reframed(replace(record, history=history, knots=knots))

    def posterior(self, looking_back: bool = False) -> Posterior:
        state, density, particles, trail = self.state, self._density, self._particles, None
        if looking_back and state.age > 0:
            density, trail = self._cut_at_waypoints()
            particles = density.score(particles.points)
        population = state.population
        return Posterior(
            age=state.age,
            walk=density.frame.walk,
            density=density,
            readout=density.frame.readout,
            particles=particles,
            weights=population.weights,
            families=population.families,
            size=self.setting.particles,
            trail=trail,
            rivals=state.search.rivals,
            settled=population.settled,
            doubt=_LOST if state.search.lost else None,
        )

    def _cut_at_waypoints(self) -> tuple[ExactDensity, Trail]:
        """The walks' values at past times of reading become further Gaussian states. If there are too many
        times, those are taken that lie evenly, and 1, 2, 4… readings back."""
        record, frame = self.state.record, self._density.frame
        seen = [
            each.rows[:, 0] for each, moves in zip(record.history.series, frame.moves, strict=True) if moves
        ]
        times = np.unique(np.maximum(np.concatenate([[self.reach], *seen]), self.reach))
        times = times[(times > 0) & (times < self.state.age)]
        chosen = np.arange(len(times))
        if len(times) > MOST_WAYPOINTS:
            evenly = np.linspace(0, len(times), MOST_WAYPOINTS // 3, endpoint=False)
            lately = len(times) - np.geomspace(1, len(times) / 8 + 1, MOST_WAYPOINTS - len(evenly))
            chosen = np.unique(np.concatenate([evenly, lately]).round().astype(int))
        skipped = np.diff([-1, *chosen, len(times)]) - 1
        skipped[0] += KEPT * (self.reach > 0)
        frame = replace(frame, cuts=tuple(times[chosen].tolist()))
        # No sample that an earlier density scored has these states.
        revision = -1 - record.revision - record.count
        density = ExactDensity(self.setting.model, frame, record.history, Covered(record.origin), revision)
        rows = len(frame.readout.integrated)
        gain = np.eye(rows)[len(frame.walk) :]
        return density, Trail(np.array([0.0, *frame.cuts]), skipped, gain[:, :1] * 0, gain, gain[:, :0])

    def likeliest(self) -> tuple[Array, float]:
        best = self._particles.take(np.array([self._particles.log_density.argmax()]))
        return self.posterior().coordinates(best), best.age

    def diagnostics(self) -> Diagnostics:
        own = self.state.population
        size = effective_size(own.weights) if len(own.weights) > 1 else self.setting.particles
        return Diagnostics(float(size), own.resamples, own.acceptance, own.log_mass)


def _is_read(knot: Knot, record: Record, frame: Frame) -> bool:
    series = enumerate(record.history.series)
    return any(frame.is_knotted(place) and knot[1] in each.rows[:, 0] for place, each in series)


class _Scorer:
    """A density as the sampler takes it. It keeps the last points, which usually become the particles."""

    def __init__(self, density: ExactDensity, earlier: ExactDensity | None = None) -> None:
        self._density, self._earlier = density, earlier
        self._last: Scored | None = None

    def log_density(self, points: Array) -> Array:
        self._last = self._density.score(points)
        return self._last.log_density

    def bridge(self, points: Array) -> tuple[Array, Array]:
        assert self._earlier
        before = self._earlier.score(points)
        self._last = self._density.update(before)
        return before.log_density, possible(self._last.log_density - before.log_density)

    def arrived(self, tempered: Tempered) -> tuple[Population, Scored]:
        points, last = tempered.population.points, self._last
        scored = last if last is not None and last.points is points else self._density.score(points)
        return replace(tempered.population, log_density=scored.log_density), scored
