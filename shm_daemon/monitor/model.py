"""One model at work: its plugin, what it has learned, its assessments and its limits' alerts."""

import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from shm_daemon.arrays import State
from shm_daemon.config.structure import Structure
from shm_daemon.config.validation import KeyedError
from shm_daemon.inference.filter import UnusableError
from shm_daemon.inference.folded.tape import Tape
from shm_daemon.monitor.judging.assessor import Assessor, Memory
from shm_daemon.monitor.judging.limit_alerts import LimitAlerts, breach
from shm_daemon.monitor.judging.limits import LimitEvents
from shm_daemon.monitor.judging.outlook import look_ahead
from shm_daemon.monitor.learning.binding import SURVIVAL, Binding
from shm_daemon.monitor.learning.learner import Hooks, Learner
from shm_daemon.monitor.learning.linearity import require_linear_gaussian
from shm_daemon.monitor.records.inputs import KnownInputs, MissingInputError
from shm_daemon.monitor.results import FilterRow, LifeRow, ParameterRow, Time
from shm_daemon.plugin import Model, Notice, Value
from shm_daemon.reliability.probability import FLOOR

Rows = dict[str, list[Any]]


class RunningModel:
    def __init__(self, structure: Structure, name: str, seed: int, hooks: Hooks) -> None:
        self.name, self.spec = name, structure.models[name]
        self._structure, self._notify = structure, hooks.notify
        self._seed = (seed, zlib.crc32(name.encode()))
        self.plugin: Model[Any] = self.spec.plugin.create()
        self.binding = Binding(self.spec, self.plugin)
        if self.spec.filter == "kalman":
            require_linear_gaussian(self.binding)
        self._horizons = sorted({0.0, *structure.settings.forecast_years})
        self._require_futures()
        self.learner = Learner(self.binding, np.random.default_rng([*self._seed, 0]), hooks)
        self._assessments = 0
        self.memory = Memory()
        self.alerts = LimitAlerts(hooks.notify, structure.settings.assess_every)

    def _has_future(self, limit: str) -> bool:
        """Otherwise today's number would pass for a forecast."""
        reads = self.binding.reads[SURVIVAL + limit]
        return self.plugin.foresees or reads.clock or not reads.recalled

    def _require_futures(self) -> None:
        for name, limit in self.spec.limits.items():
            settings = limit.settings
            if (
                len(self._horizons) > 1
                or settings.alert_ahead_years
                or (limit.is_margin and settings.period == "annual")
            ):
                for channel in set(self.binding.reads[SURVIVAL + name].inputs) - set(self._structure.futures):
                    raise KeyedError(
                        f"limits.{name}",
                        f"its forecast needs the future value of '{channel}'. "
                        f'Set channels.{channel}.future to a number, a formula or "latest".',
                    )

    @property
    def input_channels(self) -> set[str]:
        return {channel for reads in self.binding.reads.values() for channel in reads.inputs}

    @property
    def channels(self) -> frozenset[str]:
        """All that it reads, in any way."""
        return self.plugin.consumes().union(self.spec.observations, self.input_channels)

    def known(
        self, source: str, time: int, values: Mapping[str, Value], inputs: KnownInputs
    ) -> dict[str, float]:
        """The inputs that a source reads: from the same record, else the latest before it."""
        return {
            channel: value if isinstance(value := values.get(channel), float) else inputs.at(channel, time)
            for channel in self.binding.reads[source].inputs
        }

    def _assessor(self, tape: Tape, inputs: KnownInputs, now: int, memory: Memory) -> Assessor:
        return Assessor(self.binding, tape, inputs, now, [*self._seed, 1, self._assessments], memory)

    def assess(self, now: int, inputs: KnownInputs, deliberate: bool, cause: Callable[[], str]) -> Rows:
        self._assessments += 1
        if reason := self.plugin.waiting():
            self._notify(Notice("missing_input", True, f"{self.name} is waiting: {reason}"))
            return {}
        assessor = self._assessor(self.learner.tape, inputs, now, self.memory)
        reliability, undefined, missing, timeless = [], [], [], []
        for name in self.spec.limits:
            events = assessor.limit(name)
            if events.conditional and self._timeless(events):
                timeless.append(name)
            horizons = self._horizons if self._has_future(name) else [0.0]
            try:
                found = [assessor.probability(events, horizon) for horizon in horizons]
                self.alerts.judge(assessor, events, deliberate, cause)
            except MissingInputError as error:
                missing.append(f"{name} is not assessed: {error}.")
                continue
            reliability += [assessor.row(events, *pair) for pair in zip(horizons, found, strict=True)]
            if any(each.undefined > max(min(0.01, 0.1 * each.value), FLOOR) for each in found):
                undefined.append(name)
        self._notify(
            Notice("missing_input", bool(missing), " ".join(missing) or "The inputs are known again.")
        )
        summary = f"{', '.join(undefined)}: the model often gives no valid number, which counts as failure."
        self._notify(Notice("limit_undefined", bool(undefined), summary if undefined else "All are defined."))
        summary = (
            f"{', '.join(assessor.probably_passed)}: its numbers assume survival so far, "
            "but it has more likely than not been reached already."
        )
        passed = bool(assessor.probably_passed)
        self._notify(
            Notice("limit_passed", passed, summary if passed else "Survival so far is likely again.")
        )
        if timeless:
            summary = (
                f"{', '.join(timeless)}: the margin does not change with time, so having survived it "
                "cannot fail. For a load that recurs, write the year's chance as `probability`."
            )
            self._notify(Notice("limit_timeless", True, summary))
        summaries = {name: values.tolist() for name, values in assessor.parameters().items()}
        summaries |= {
            name: tuple(vars(estimate).values()) for name, estimate in self.plugin.estimates().items()
        }
        return {
            "reliability": reliability,
            "parameters": [ParameterRow(Time(now), self.name, name, *row) for name, row in summaries.items()],
            "filter": [FilterRow(Time(now), self.name, *self.learner.tape.filter.diagnostics())],
        }

    def _timeless(self, limit: LimitEvents) -> bool:
        """Whether every future moment is just like the present."""
        reads, futures = limit.reads, self._structure.futures
        steady = all(
            channel in futures and futures[channel].text.strip() == "latest" for channel in reads.inputs
        )
        return steady and not (limit.drifting or reads.clock or reads.recalled)

    def weigh_held(self, now: int, inputs: KnownInputs, description: str) -> None:
        """Says at once if the reading just held would have raised a limit's alert."""
        quiet = [
            name
            for name, limit in self.spec.limits.items()
            if limit.alert_beta is not None and name not in self.alerts.breached
        ]
        if not quiet:
            return
        term = self.learner.held[-1].term
        try:
            assessor = self._assessor(self.learner.supposing(term), inputs, now, self.memory.copy())
        except UnusableError:
            return
        for name in quiet:
            with suppress(MissingInputError):
                if outcome := breach(assessor, assessor.limit(name)):
                    summary = f"{description} is held as an outlier. If it is true: {outcome}"
                    self._notify(Notice("held_reading", True, summary, term.source))
                    return

    def forecast(self, now: int, inputs: KnownInputs) -> Rows:
        """The long view of each limit whose future inputs are known."""
        if self.plugin.waiting():
            return {}
        assessor = self._assessor(self.learner.tape, inputs, now, self.memory.copy())
        rows: Rows = {"forecasts": [], "life": []}
        for name in filter(self._has_future, self.spec.limits):
            limit = assessor.limit(name)
            try:
                outlook = look_ahead(assessor, limit, self._horizons)
            except MissingInputError:
                continue
            rows["forecasts"] += [assessor.row(limit, *point) for point in outlook.curve.items()]
            alert_time = None if outlook.alert_time is None else Time(outlook.alert_time)
            rows["life"].append(LifeRow(Time(now), self.name, name, alert_time, *outlook.life))
        return rows

    def state(self) -> State:
        return {
            "plugin": self.plugin.state(),
            "learner": self.learner.state(),
            "assessments": self._assessments,
            "memory": self.memory.state(),
            "breached": self.alerts.breached,
        }

    def restore(self, state: State) -> None:
        self.plugin.restore(state["plugin"])
        self.learner.restore(state["learner"])
        self._assessments, self.alerts.breached = state["assessments"], state["breached"]
        self.memory = Memory.restored(state["memory"])
