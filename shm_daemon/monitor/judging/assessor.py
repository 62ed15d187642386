"""One model's numbers at one time. Nothing here changes the filter or uses its generator."""

from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from shm_daemon.arrays import Array, Indices, State
from shm_daemon.inference.densities import marginals
from shm_daemon.inference.densities.weights import quantiles, resample
from shm_daemon.inference.filter import Posterior
from shm_daemon.inference.folded.tape import Tape
from shm_daemon.monitor.judging.limits import LimitEvents, Series
from shm_daemon.monitor.learning.binding import Binding
from shm_daemon.monitor.records.inputs import KnownInputs
from shm_daemon.monitor.results import ReliabilityRow, Time
from shm_daemon.reliability.estimator import Kept, estimate
from shm_daemon.reliability.probability import FLOOR, Event, Probability

_SCANNED = 400


@dataclass
class Memory:
    """What one assessment leaves for the next, by limit and horizon."""

    samples: dict[str, Kept] = field(default_factory=dict)
    answers: dict[str, list[Any]] = field(default_factory=dict)
    """For limits that time does not change: the state of the filter, and the probability then."""
    orders: dict[str, Indices] = field(default_factory=dict)
    """Only saves sorting, so it is not checkpointed."""

    def copy(self) -> "Memory":
        return Memory(dict(self.samples), dict(self.answers))

    def state(self) -> State:
        return {"samples": {key: kept.state() for key, kept in self.samples.items()}, "answers": self.answers}

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(
            {key: Kept.restored(kept) for key, kept in state["samples"].items()}, dict(state["answers"])
        )


class Assessor:
    """`memory` is updated in place."""

    def __init__(
        self,
        binding: Binding,
        tape: Tape,
        inputs: KnownInputs,
        now: int,
        seed: list[int],
        memory: Memory,
    ) -> None:
        self._binding, self._tape, self._inputs = binding, tape, inputs
        self.now, self._seed, self._memory = now, seed, memory
        self.probably_passed: list[str] = []
        """The limits conditional on a survival that is itself unlikely."""
        self._found: dict[tuple[str, float], Probability] = {}

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @cached_property
    def _posterior(self) -> Posterior:
        return self._tape.filter.posterior(self._generator)

    def limit(self, name: str) -> LimitEvents:
        return LimitEvents(name, self._binding, self._tape, self._inputs, self.now)

    def probability(self, limit: LimitEvents, horizon: float, slot: str | None = None) -> Probability:
        """`slot` names the importance sample to use, if not the horizon's own."""
        horizon = horizon if limit.changes else 0.0
        if (limit.name, horizon) not in self._found:
            failure, survival = limit.events(horizon)
            key = f"{limit.name}/{slot or horizon}"
            if survival is not None and (
                not limit.changes or (limit.limit.settings.survived and not horizon)
            ):
                found = Probability(0.0)  # what has not failed yet cannot start to
            else:
                found = self._estimate(limit, failure, horizon, key)
                if survival is not None:
                    standing = self._estimate(limit, survival, horizon, key + "/survival", rough=True)
                    found = found.given(standing)
                    if standing.value < 0.5 and not horizon:
                        self.probably_passed.append(limit.name)
            self._found[limit.name, horizon] = found
        return self._found[limit.name, horizon]

    def _estimate(
        self, limit: LimitEvents, event: Event, horizon: float, key: str, rough: bool = False
    ) -> Probability:
        if not limit.reads.parameters:
            value = event.function(np.zeros((len(self._binding.layout.tracked), 1)), np.zeros((0, 1))).item()
            undefined = float(np.isnan(value))
            return Probability(undefined or (value if event.graded else float(value < 0)), 0.0, undefined)
        memory, posterior = self._memory, self._posterior
        basis = [posterior.revision, len(posterior.terms)]
        if not limit.changes and memory.answers.get(key, [None])[0] == basis:
            return Probability(*memory.answers[key][1])
        parts = []
        for number, (chance, case) in enumerate(event.cases()):
            kept = memory.samples.pop(name := f"{key}/{number}", None)
            part, kept = estimate(case, posterior, limit.age + horizon, self._generator, kept, rough)
            parts.append((chance, part))
            if kept:
                memory.samples[name] = kept
        found = Probability.total(parts)
        if not limit.changes:
            memory.answers[key] = [basis, astuple(found)]
        return found

    def worst_ahead(self, limit: LimitEvents) -> tuple[Probability, float]:
        """The highest probability within `alert_ahead_years`, and its horizon."""
        settings = limit.limit.settings
        ahead = settings.alert_ahead_years
        found = {horizon: self.probability(limit, horizon) for horizon in (0.0, ahead)}
        if ahead and limit.changes and not (limit.limit.is_margin and settings.period == "cumulative"):
            peak = self._likely_peak(limit, ahead)
            if peak not in found:
                found[peak] = self.probability(limit, peak, "peak")
        horizon = max(found, key=lambda horizon: found[horizon].value)
        return found[horizon], horizon

    def _likely_peak(self, limit: LimitEvents, ahead: float) -> float:
        """A cheap scan for where the probability peaks, so that only that horizon is worked out in full."""
        turn = min(ahead, 1.0)
        parts = (np.linspace(0, ahead, 25), np.linspace(0, turn, 13), ahead - np.linspace(0, turn, 13))
        horizons = np.unique(np.round(np.concatenate(parts), 9))
        moments = [limit.moment(limit.age + horizon) for horizon in horizons]
        values = self.sample(limit.series(moments, span=False), _SCANNED)
        if not limit.limit.is_margin:
            danger = np.nan_to_num(values, nan=1).mean(axis=1)
        elif (failed := ~(values >= 0)).mean(axis=1).max() > 0.05:
            danger = failed.mean(axis=1)
            if limit.conditional:
                standing = 1 - np.maximum.accumulate(failed, axis=0).mean(axis=1)
                danger = 1 - np.interp(horizons + 1, horizons, standing) / np.maximum(standing, 1e-9)
        else:
            low, middle = np.quantile(np.nan_to_num(values, nan=-1e300), [0.05, 0.5], axis=1)
            danger = -middle / np.maximum(middle - low, 1e-300)
        best = len(danger) - 1 - int(np.argmax(danger[::-1]))
        return ahead if best == len(danger) - 1 else float(horizons[best])

    def sample(self, series: Series, count: int) -> Array:
        """The series on equally weighted draws from the posterior."""
        posterior = self._posterior
        points = posterior.points[:, resample(posterior.weights, count, self._generator)]
        return series.function(points, self._generator.standard_normal((series.noise_size, count)))

    def row(self, limit: LimitEvents, horizon: float, found: Probability) -> ReliabilityRow:
        return ReliabilityRow(
            time=Time(self.now),
            model=self._binding.spec.name,
            limit_state=limit.name,
            period=limit.limit.settings.period,
            horizon_years=horizon,
            probability=found.reported,
            beta=found.beta,
            cov=min(found.cov, 1.0) if found.error or limit.reads.parameters else 0.0,
            below_floor=found.value < FLOOR,
        )

    def parameters(self) -> dict[str, Array]:
        """Each uncertain parameter's mean, deviation and three quantiles."""
        return {name: self._summary(name) for name in self._binding.spec.priors}

    def _summary(self, name: str) -> Array:
        layout, posterior = self._binding.layout, self._posterior
        age = self._binding.spec.plugin.context.age(self.now)
        column, marginal = layout.column(name, age), layout.marginals[name]
        walk = layout.walk.part([column]) if column in layout.walk.moving else None
        since = posterior.age if column in layout.tracked else 0.0
        count = len(posterior.weights)
        if column not in layout.tracked and walk is None:
            return layout.prior_summaries[name]
        if column not in layout.tracked:
            mean, variance = 0.0, 1.0
        elif not posterior.terms and len(posterior.anchor) == 1:
            position = layout.tracked.index(column)
            mean, variance = (
                posterior.anchor.means[0, position],
                posterior.anchor.covariances[0, position, position],
            )
        else:
            return self._sampled(
                name, posterior.points[layout.tracked.index(column)], posterior.weights, since, age
            )
        if walk is None or not len(walk.jumping):
            drift = walk.variance(since, age).item() if walk else 0.0
            return marginals.summarise(marginal, mean, np.sqrt(variance + drift))
        states = mean + np.sqrt(variance) * ndtri((np.arange(count) + 0.5) / count)
        return self._sampled(name, states, np.full(count, 1 / count), since, age)

    def _sampled(self, name: str, states: Array, weights: Array, since: float, age: float) -> Array:
        layout = self._binding.layout
        column = layout.column(name, age)
        if age > since and column in layout.walk.moving:
            walk = layout.walk.part([column])
            noise = self._generator.standard_normal((walk.noise_size, len(states)))
            states = states + walk.increment(since, age, noise)[0]
        values = layout.marginals[name].value(states)
        # Particles keep their places between resamplings, so the last order usually sorts them still.
        order = self._memory.orders.get(name)
        if order is None or len(order) != len(values) or (np.diff(values[order]) < 0).any():
            order = self._memory.orders[name] = np.argsort(values)
        mean = weights @ values
        spread = np.sqrt(weights @ (values - mean) ** 2)
        return np.array([mean, spread, *quantiles(values, weights, marginals.QUANTILES, order)])
