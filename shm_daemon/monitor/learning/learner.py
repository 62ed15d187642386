"""One model's posterior: decides what goes into its filter, and says when the model looks wrong."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from shm_daemon.arrays import Array, State
from shm_daemon.errors import InputError
from shm_daemon.inference.evidence import Keep, Term, pack, unpack
from shm_daemon.inference.filter import Filter, UnusableError
from shm_daemon.inference.folded.tape import Tape
from shm_daemon.inference.kalman import KalmanFilter
from shm_daemon.inference.particle import ParticleFilter
from shm_daemon.monitor.learning.binding import EVIDENCE, SURVIVAL, Binding, per_point
from shm_daemon.monitor.learning.screening import MEMORY, Score, Watch, score_reading
from shm_daemon.plugin import Evidence, Notice, Scatter

_MANY_UNDEFINED = 0.05
_KALMAN_CANNOT = 'the Kalman filter cannot use it; set filter = "particle"'


class Held(NamedTuple):
    term: Term
    ticket: int
    number: int
    """The channel's count of readings when it came."""


@dataclass(frozen=True)
class Hooks:
    notify: Callable[[Notice], None]
    settle: Callable[[int, str | None], None]
    """Told a held reading's ticket when its fate is known, with its flag or None if it was used."""


class Learner:
    def __init__(self, binding: Binding, generator: np.random.Generator, hooks: Hooks) -> None:
        self.binding, self._generator, self._hooks = binding, generator, hooks
        self._spec, self._layout = binding.spec, binding.layout
        self.tape = self._new_tape()
        self.watches = {channel: Watch() for channel in self._spec.observations}
        self.held: list[Held] = []
        self.undefined: list[str] = []
        """The channels for which the model often gives no number."""
        self.recorder: list[Term] | None = None
        """If set, it collects every term in use, uncompressed, for an offline analysis."""

    def _new_filter(self, generator: np.random.Generator) -> Filter:
        walk, particles = self._layout.tracked_walk, self._spec.particles
        if self._spec.filter == "kalman":
            return KalmanFilter(walk, self.binding, particles)
        return ParticleFilter(walk, self.binding, particles, generator)

    def _new_tape(self) -> Tape:
        looks_back = any(
            limit.is_margin and limit.settings.period != "instant" for limit in self._spec.limits.values()
        )
        return Tape(self._new_filter(self._generator), self._layout.tracked_walk, self.binding, looks_back)

    def observe(
        self,
        channel: str,
        age: float,
        reading: float | str,
        inputs: Mapping[str, float],
        inspection: bool,
        ticket: int,
    ) -> tuple[Score, bool]:
        """The reading's score, and whether it is held. Raises `UnusableError` if it cannot be used."""
        if reason := self.binding.plugin.waiting():
            raise UnusableError(reason.rstrip("."))
        try:
            value, code = self._spec.observations[channel].error.encode(reading)
        except InputError as error:
            raise UnusableError(str(error).rstrip(".")) from None
        if code and self._spec.filter == "kalman":
            raise UnusableError(f"it is a bound, and {_KALMAN_CANNOT}")
        term = self.binding.term(
            channel, age, inputs, (value, code), Keep.EXACT if inspection else Keep.COMPRESSED
        )
        late = self.tape.is_late(term)
        if not late:
            self.tape.prepare(term)
        score, log_likelihood = self._score(term, late)
        watch = self.watches[channel]
        had_mismatch = watch.mismatch
        hold = score.surprise is not None and watch.see(score.surprise, inspection)
        if hold:
            self.held.append(Held(term, ticket, watch.count))
        else:
            self._absorb(term, None if late else log_likelihood)
        if self.held:
            self._review_held(channel, watch.in_run and score.surprise is not None)
        if score.surprise is not None and (watch.mismatch or had_mismatch):
            self._report_fit(channel, score.surprise)
        return score, hold

    def _score(self, term: Term, late: bool) -> tuple[Score, Array]:
        points, weights = self.tape.filter.cloud()
        sampled = self._spec.filter == "particle"
        if late:
            points, weights = self._drifted_back(term.age)
        error = self._spec.observations[term.source].error
        comparison = self.binding.compare(term.source, term.row[None], points)
        if isinstance(error, Scatter):
            residuals = error.residual(comparison)
            log_likelihood = per_point(error.score(comparison, residuals), points)
            score = score_reading(
                error, comparison, per_point(residuals, points), points, weights, sampled or late
            )
        else:
            score, log_likelihood = Score(None), per_point(error.log_likelihood(comparison), points)
        self._report_undefined(term.source, log_likelihood, weights)
        return score, log_likelihood

    def _drifted_back(self, age: float) -> tuple[Array, Array]:
        """Roughly where the parameters were at an earlier age: enough to tell whether a reading is wild."""
        posterior, walk = self.tape.filter.posterior(self._generator), self._layout.tracked_walk
        points = posterior.points.copy()
        noise = self._generator.standard_normal((walk.noise_size, points.shape[1]))
        points[walk.moving] += walk.increment(age, posterior.age, noise)
        return points, posterior.weights

    def _absorb(self, term: Term, log_likelihood: Array | None = None) -> None:
        channel = term.source if term.source in self.watches else None
        approximate = term.age < self.tape.reach and self.tape.is_late(term)
        share = self.tape.add(term) if log_likelihood is None else self.tape.append(term, log_likelihood)
        if self.recorder is not None:
            self.recorder.append(term)
        if approximate:
            summary = "A reading came too late to be put in its place, and was used as if made more recently."
            self._hooks.notify(Notice("late_record", True, summary, channel, once=True))
        if share < 1:
            summary = f"Evidence lies too far from the model to be used in full (weight {share:.2g})."
            self._hooks.notify(Notice("model_mismatch", True, summary, channel))
            if channel:
                self.watches[channel].mismatch = True

    def _review_held(self, channel: str, run: bool) -> None:
        for held in [held for held in self.held if held.term.source == channel]:
            if run or held.number <= self.watches[channel].count - MEMORY:
                self.held.remove(held)
                flag = None if run else "outlier"
                try:
                    if run:
                        self._absorb(held.term)
                except UnusableError as error:
                    flag = f"unusable: {error}"
                self._hooks.settle(held.ticket, flag)
                self._close_held_alert(channel, "was used: more like it followed" if run else "stands alone")

    def _close_held_alert(self, channel: str, fate: str) -> None:
        if not any(held.term.source == channel for held in self.held):
            self._hooks.notify(Notice("held_reading", False, f"The held reading {fate}.", channel))

    def _report_fit(self, channel: str, surprise: float) -> None:
        if self.watches[channel].mismatch:
            summary = (
                f"Readings of {channel} disagree with the model (the latest by {surprise:+.1f} deviations). "
                "The structure or the sensor has changed, or the model is wrong: distrust its numbers."
            )
            self._hooks.notify(Notice("model_mismatch", True, summary, channel))
        else:
            self._hooks.notify(
                Notice("model_mismatch", False, "Readings agree with the model again.", channel)
            )

    def _report_undefined(self, source: str, log_likelihood: Array, weights: Array) -> None:
        share = 0.0 if weights.dot(log_likelihood) < np.inf else float(weights @ ~(log_likelihood < np.inf))
        if share > _MANY_UNDEFINED:
            summary = f"The model gives no number for {source} in {share:.0%} of cases; they were ruled out."
            self.undefined = sorted({*self.undefined, source})
            self._hooks.notify(Notice("model_undefined", True, summary, source))
        elif share == 0 and source in self.undefined:
            self.undefined.remove(source)
            self._hooks.notify(Notice("model_undefined", False, "The model gives numbers again.", source))

    def _remove(self, terms: list[Term]) -> None:
        self.tape.remove(terms)
        if self.recorder is not None:
            self.recorder[:] = [term for term in self.recorder if term not in terms]

    def take_evidence(self, evidence: Evidence, age: float, inputs: Mapping[str, float]) -> None:
        term = self.binding.term(EVIDENCE + evidence.kind, age, inputs, evidence.data, Keep.FOLDED)
        late = self.tape.is_late(term)
        self._absorb(term)
        if not late:
            scope = self.binding.scope(term.source, term.row[None], self.tape.filter.likeliest())
            for notice in self.binding.plugin.review(evidence, scope):
                self._hooks.notify(notice)

    def survive(self, limit: str, age: float, inputs: Mapping[str, float]) -> None:
        source = SURVIVAL + limit
        if self._spec.filter == "kalman":
            raise UnusableError(_KALMAN_CANNOT)
        tracked = len(self._layout.tracked)
        self._layout.observe(self.binding.reads[source].parameters)
        if len(self._layout.tracked) > tracked:
            self._refit(np.inf)
        if not (self.binding.moves(source) or self.binding.reads[source].known):
            # Each statement covers the whole time since the last repair, so only the latest may count.
            since = self._layout.last_repair(np.nextafter(age, -1))
            same = [
                term
                for term in self.tape.remembered
                if term.source == source and self._layout.last_repair(np.nextafter(term.age, -1)) == since
            ]
            if any(term.age >= age for term in same):
                return
            if same:
                self._remove(same)
        self._absorb(self.binding.term(source, age, inputs, (), Keep.EXACT))

    def repair(self, age: float, undo: bool = False) -> None:
        if age < self.tape.reach:
            raise UnusableError(
                "too many readings have been used since that date to put it in its place. "
                "Replay a recording that has it in order, or date it later"
            )
        (self._layout.remove_repair if undo else self._layout.add_repair)(age)
        self._refit(age)

    def _refit(self, since: float) -> None:
        self.tape.refit(self._new_filter(self._generator), self._layout.tracked_walk, since)

    def withdraw(self, source: str, age: float, value: float | None) -> bool:
        """Whether anything matched."""

        def matches(term: Term) -> bool:
            if term.source != source or term.age != age:
                return False
            return value is None or (source in self.watches and np.isclose(term.row[-2], value, 1e-9, 0))

        used, held = (
            [*filter(matches, self.tape.remembered)],
            [held for held in self.held if matches(held.term)],
        )
        if used:
            self._remove(used)
        for entry in held:
            self.held.remove(entry)
            self._hooks.settle(entry.ticket, "withdrawn")
            self._close_held_alert(source, "was withdrawn")
        if used and source in self.watches:
            self.watches[source] = Watch(self.watches[source].count)
            self._report_fit(source, 0.0)
        return bool(used or held)

    def supposing(self, term: Term) -> Tape:
        """The filter as it would be with one more term. This one is left as it is."""
        twin = self.tape.copy(self._new_filter(np.random.default_rng(0)))
        twin.add(term)
        return twin

    def state(self) -> State:
        return {
            "layout": self._layout.state(),
            "tape": self.tape.state(),
            "generator": self._generator.bit_generator.state,
            "watches": {channel: asdict(watch) for channel, watch in self.watches.items()},
            "undefined": self.undefined,
            "held": pack([held.term for held in self.held]),
            "tickets": [[held.ticket, held.number] for held in self.held],
        }

    def restore(self, state: State) -> None:
        self._layout.restore(state["layout"])
        self.tape, self.undefined = self._new_tape(), list(state["undefined"])
        self.tape.restore(state["tape"])
        self._generator.bit_generator.state = state["generator"]
        self.watches = {channel: Watch(**watch) for channel, watch in state["watches"].items()}
        self.held = [
            Held(term, *rest) for term, rest in zip(unpack(state["held"]), state["tickets"], strict=True)
        ]
