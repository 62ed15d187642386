"""Joins a model's expressions to a filter: readings become terms, and terms become log-likelihoods.

A term's row is its age, the known numbers that its source reads, and then the data.
"""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.special import log1p

from shm_daemon.arrays import Array
from shm_daemon.config.model import ModelSpec
from shm_daemon.config.validation import at_key
from shm_daemon.errors import InputError
from shm_daemon.inference.evidence import Keep, Term
from shm_daemon.monitor.learning.layout import Layout
from shm_daemon.monitor.learning.scope import LazyScope, Reads, Vocabulary
from shm_daemon.plugin import Comparison, Model, Scatter
from shm_daemon.reliability.periods import grid

EVIDENCE, SURVIVAL = "evidence/", "survival/"
"""Prefixes of the sources that are not channels; no channel's name holds a slash."""


class Binding:
    def __init__(self, spec: ModelSpec, plugin: Model[Any]) -> None:
        self.spec, self.plugin = spec, plugin
        self.vocabulary = Vocabulary(spec, plugin)
        self._likelihoods = {EVIDENCE + kind: score for kind, score in plugin.likelihoods().items()}
        self.reads: dict[str, Reads] = {}
        for channel in spec.observations:
            with at_key(f"observe.{channel}"):
                self.reads[channel] = self._trace_observation(channel)
        for kind in plugin.likelihoods():
            self.reads[EVIDENCE + kind] = self._trace_evidence(kind)
        self.layout = Layout(spec, {name for reads in self.reads.values() for name in reads.parameters})
        for name, limit in spec.limits.items():
            with at_key(f"limits.{name}"):
                self.reads[SURVIVAL + name] = self.vocabulary.trace(limit.expression.evaluate)
        self._latest: tuple[Array | None, dict[str, Array]] = (None, {})

    def _trace_observation(self, channel: str) -> Reads:
        observation = self.spec.observations[channel]
        reads = self.vocabulary.trace(
            observation.of.evaluate, *(e.evaluate for e in observation.terms.values())
        )
        if channel in self.vocabulary.trace(observation.of.evaluate).inputs:
            raise InputError(f"`of` reads {channel} itself. It should say what the model expects there.")
        sd = observation.terms.get("sd")
        if sd and not sd.names and not 0 < sd.evaluate({}) < np.inf:
            raise InputError(f"sd must be above zero, not {sd.text}.")
        return reads

    def _trace_evidence(self, kind: str) -> Reads:
        if (example := self.plugin.example_evidence(kind)) is None:
            return self.vocabulary.trace(
                *map(itemgetter, [*self.plugin.parameters(), *self.plugin.recall(1.0)])
            )
        return self.vocabulary.trace(lambda scope: self._likelihoods[EVIDENCE + kind](example, scope))

    def term(self, source: str, age: float, inputs: Mapping[str, float], data: Any, keep: Keep) -> Term:
        reads = self.reads[source]
        known = {**inputs, **self.plugin.recall(age)} if reads.recalled else inputs
        head = [age, *(known[name] for name in reads.known)]
        return Term(source, np.array([*head, *data]) if len(data) < 3 else np.concatenate([head, data]), keep)

    def data(self, term: Term) -> Array:
        return term.row[1 + len(self.reads[term.source].known) :]

    def moves(self, source: str) -> bool:
        priors = [self.spec.priors[name] for name in self.reads[source].parameters]
        return any(prior.drift or prior.jumps for prior in priors)

    def scope(self, source: str, rows: Array, points: Array) -> LazyScope:
        ages, layout = rows[:, :1], self.layout
        known = {name: rows[:, i : i + 1] for i, name in enumerate(self.reads[source].known, 1)}
        # The particles often stay the same from one reading to the next, and some priors are slow.
        if points is not self._latest[0] or layout.repairs:
            self._latest = (points, {})
        values = self._latest[1]

        def look_up(name: str) -> Any:
            if name == "service_age":
                return layout.observed_service_age(ages)
            if name not in values:
                values[name] = layout.observed_value(name, points, ages)
            return values[name]

        known["age"] = ages
        return self.vocabulary.scope(known, look_up)

    def compare(self, channel: str, rows: Array, points: Array) -> Comparison:
        observation, scope = self.spec.observations[channel], self.scope(channel, rows, points)
        terms = {name: expression.evaluate(scope) for name, expression in observation.terms.items()}
        return Comparison(rows[:, -2:-1], rows[:, -1:], observation.of.evaluate(scope), terms)

    def residual(self, term: Term, points: Array) -> Array:
        error = self.spec.observations[term.source].error
        assert isinstance(error, Scatter)
        return per_point(error.residual(self.compare(term.source, term.row[None], points)), points)

    def log_likelihood(self, source: str, rows: Array, points: Array) -> Array:
        if observation := self.spec.observations.get(source):
            table = observation.error.log_likelihood(self.compare(source, rows, points))
            shape = (len(rows), points.shape[1])
            return table if table.shape == shape else np.broadcast_to(table, shape)
        score = self._survival if source.startswith(SURVIVAL) else self._evidence
        return np.array([per_point(score(source, row, points), points) for row in rows])

    def _evidence(self, source: str, row: Array, points: Array) -> Array:
        return self._likelihoods[source](self.data(Term(source, row)), self.scope(source, row[None], points))

    def _survival(self, source: str, row: Array, points: Array) -> Array:
        """The limit was not reached since the last repair; where the past is not known, at that age."""
        limit, age = self.spec.limits[source.removeprefix(SURVIVAL)], float(row[0])
        start = float(np.nextafter(self.layout.last_repair(np.nextafter(age, -1)), np.inf))
        if self.moves(source) or self.reads[source].known:
            ages = np.array([age])
        elif limit.is_margin:
            ages = grid(start, age, drifting=False)
        elif limit.settings.period == "annual":
            ages = start + np.arange(int(age - start + 1e-6))
        else:
            ages = np.array([age])
        rows = np.column_stack([ages, np.tile(row[1:], (len(ages), 1))])
        values = limit.expression.evaluate(self.scope(source, rows, points))
        each = np.where(values >= 0, 0.0, -np.inf) if limit.is_margin else log1p(-np.clip(values, 0, 1))
        return np.asarray(np.broadcast_to(each, (len(ages), points.shape[1])).sum(axis=0))


def per_point(values: Any, points: Array) -> Array:
    """One number a point, from a value for a single time that may not depend on the point at all."""
    flat: Array = np.asarray(values).ravel()
    return flat if len(flat) == points.shape[1] else np.full(points.shape[1], flat.item())
