"""The `baseline` model. `docs/baseline.md` explains the method."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from shm_daemon.plugin import (
    DAY,
    SECOND,
    YEAR,
    ChannelInfo,
    Context,
    Duration,
    Estimate,
    Findings,
    InputError,
    Instant,
    Model,
    Notice,
    Record,
    Settings,
    State,
)
from shm_plugins.behaviour.archive import Archive
from shm_plugins.behaviour.detector import Detector
from shm_plugins.behaviour.learning import learn
from shm_plugins.behaviour.moments import Moment, Moments
from shm_plugins.behaviour.tracker import Forecast
from shm_plugins.behaviour.watch import Watch

_FEWEST = 50
"""Readings that a channel needs before it can be learned."""
_BLOCK_SECONDS = 60


class BaselineSettings(Settings):
    channels: list[str] = Field(min_length=1)
    """The responses to watch, such as frequencies or displacements."""
    depends_on: list[str] = Field(default_factory=list)
    """The conditions that move them, such as a temperature or a water level."""
    learn_until: Instant | None = None
    """The structure is taken to be sound until then. By default, a year after the first reading."""
    max_age: Duration | None = None
    """How long a condition's reading counts. By default five of its intervals, and at least six hours."""
    suffix: str = Field("_compensated", min_length=1)
    """Added to a channel's name for its value with the conditions removed."""

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [*self.channels, *self.depends_on]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"'{name}' is listed twice in channels and depends_on. Keep one.")
        return self


class Baseline(Model[BaselineSettings]):
    """Learns how channels follow the weather, and gives the probability that they have stopped doing so."""

    settings_type = BaselineSettings
    default_filter = "kalman"
    actions = frozenset({"accept"})
    foresees = False

    def __init__(self, settings: BaselineSettings, context: Context) -> None:
        super().__init__(settings, context)
        if settings.learn_until is not None and settings.learn_until <= context.built:
            raise InputError("learn_until is before the structure was built. Give the end of a sound period.")
        self._moments = Moments(len(settings.channels), len(settings.depends_on), settings.max_age)
        self._archive: Archive | None = Archive(len(settings.channels))
        self._watch: Watch | None = None
        """It takes the archive's place when learning ends."""
        self._until = settings.learn_until
        self._learned: list[int] = []
        self._overdue = False

    def consumes(self) -> frozenset[str]:
        return frozenset([*self.settings.channels, *self.settings.depends_on])

    def produces(self) -> Mapping[str, ChannelInfo]:
        return {
            name + self.settings.suffix + part: ChannelInfo(self.context.channel(name).unit)
            for name in self.settings.channels
            for part in ("", "_sd")
        }

    def default_limits(self) -> Mapping[str, Mapping[str, Any]]:
        return {"changed": {"probability": "change", "alert_above_probability": 0.95}}

    def recall(self, age: float) -> Mapping[str, float]:
        if not (watch := self._watch):
            return {"change": 0.0, "learning": 1.0, "unfamiliar": 0.0}
        unfamiliar = float(watch.unfamiliar[0] > 0)
        return {"change": watch.detector.probability, "learning": 0.0, "unfamiliar": unfamiliar}

    def waiting(self) -> str | None:
        if not (self._archive and self._overdue) or self._archive.counts.max() >= _FEWEST:
            return None
        return f"it goes on learning until a channel has {_FEWEST} readings in known conditions."

    def caveat(self) -> str | None:
        return None if self._watch else "It is still learning what is normal, so it cannot see a change yet."

    def process(self, record: Record) -> Findings:
        findings = Findings()
        if record.action and record.action.kind == "accept":
            if self._watch:
                self._watch.detector.accept()
                findings.notices.append(Notice("new_behaviour", False, "It was accepted as the new normal."))
            return findings
        for index, name in enumerate(self.settings.depends_on):
            for time, value in self._readings(record, name, findings):
                self._moments.add_condition(index, time, value)
        fresh = []
        for index, name in enumerate(self.settings.channels):
            for time, value in self._readings(record, name, findings):
                self._moments.add_reading(index, time, value)
                fresh.append(name)
        if fresh:
            self._receive(record.time, fresh, findings)
        forecasts = {moment.time: self._take(moment, findings) for moment in self._moments.ready()}
        if fresh and (watch := self._watch):
            findings.unused |= dict.fromkeys(set(fresh) - set(watch.names), "not_learned")
            ahead = forecasts.get(record.time)
            if ahead is None and (conditions := self._moments.conditions(record.time)) is not None:
                ahead = watch.forecast(record.time, conditions)
            if ahead is not None:
                findings.predictions = {n: pair for n, pair in watch.predictions(ahead).items() if n in fresh}
        return findings

    def finish(self) -> Findings:
        findings = Findings()
        for moment in self._moments.ready(closing=True):
            self._take(moment, findings)
        return findings

    def _readings(self, record: Record, name: str, findings: Findings) -> Iterator[tuple[int, float]]:
        """A block gives its mean over each minute."""
        value = record.values.get(name)
        if isinstance(value, str):
            findings.unused[name] = "not_a_number"
        elif isinstance(value, np.ndarray):
            rate = self.context.channel(name).rate or 1.0
            length = max(round(_BLOCK_SECONDS * rate), 1)
            for start in range(0, len(value), length):
                if not np.isnan(piece := value[start : start + length]).all():
                    yield record.time + round(start / rate * SECOND), float(np.nanmean(piece))
        elif value is not None:
            yield record.time, value

    def _receive(self, time: int, names: list[str], findings: Findings) -> None:
        """Says what is known of new readings at once, since they may have to wait for others."""
        if self._until is None:
            self._until = time + YEAR
        self._overdue |= time >= self._until
        if self._archive and time >= self._until and not self._moments.waits_before(self._until):
            self._learn(findings)
        for name, covariate in zip(self.settings.depends_on, self._moments.covariates, strict=True):
            if lost := covariate.is_lost(time):
                findings.unused |= dict.fromkeys(names, "conditions_unknown")
            summary = (
                f"{name} has no recent reading, so no change can be seen." if lost else f"{name} is back."
            )
            findings.notices.append(Notice("conditions_unknown", lost, summary, name))

    def _learn(self, findings: Findings) -> None:
        assert self._archive
        if self._archive.counts.max() < _FEWEST:
            return
        times, values, conditions = self._archive.arrays()
        # A channel may be a few readings behind the first one to have enough.
        self._learned = np.flatnonzero((~np.isnan(values)).sum(axis=0) >= _FEWEST // 2).tolist()
        origin = int(times[-1])
        tracker = learn((times - origin) / DAY, values[:, self._learned], conditions)
        watch = self._start_watch(Detector.start(tracker), origin, [0, 0])
        for name in sorted(set(self.settings.channels) - set(watch.names)):
            summary = (
                f"{name} had too few readings to be learned, and is not watched. Move learn_until later."
            )
            findings.notices.append(Notice("not_learned", True, summary, name))

    def _start_watch(self, detector: Detector, origin: int, unfamiliar: list[int]) -> Watch:
        settings, self._archive = self.settings, None
        names = [settings.channels[index] for index in self._learned]
        self._watch = Watch(
            self.context, names, settings.depends_on, settings.suffix, detector, origin, unfamiliar
        )
        return self._watch

    def _take(self, moment: Moment, findings: Findings) -> Forecast | None:
        if self._archive and self._until is not None and moment.time >= self._until:
            self._learn(findings)
        if self._archive:
            self._archive.add(moment)
        elif self._watch and not np.isnan(values := moment.values[self._learned]).all():
            return self._watch.take(moment._replace(values=values), findings)
        return None

    def estimates(self) -> Mapping[str, Estimate]:
        return self._watch.estimates() if self._watch else {}

    def state(self) -> State:
        watch = self._watch
        origin, unfamiliar = (watch.origin, watch.unfamiliar) if watch else (None, None)
        return {
            "moments": self._moments.state(),
            "archive": self._archive and self._archive.state(),
            "detector": watch and watch.detector.state(),
            "progress": [self._until, origin, self._learned, self._overdue, unfamiliar],
        }

    def restore(self, state: State) -> None:
        self._moments.restore(state["moments"])
        self._until, origin, self._learned, self._overdue, unfamiliar = state["progress"]
        if state["detector"]:
            self._start_watch(Detector.restored(state["detector"]), origin, unfamiliar)
        elif self._archive:
            self._archive.restore(state["archive"])
