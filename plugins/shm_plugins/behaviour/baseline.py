"""The `baseline` model. `docs/baseline.md` explains the method."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from shm_daemon.plugin import (
    DAY,
    SECOND,
    YEAR,
    Array,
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
    format_time,
)
from shm_plugins.behaviour.archive import Archive
from shm_plugins.behaviour.detector import Detector
from shm_plugins.behaviour.learning import learn
from shm_plugins.behaviour.moments import Moment, Moments
from shm_plugins.behaviour.tracker import FAST, MISFIT, Forecast

_FEWEST = 50
"""Readings that a channel needs before it can be learned."""
_UNFAMILIAR_SPELL = 3
_FAMILIAR_AFTER = 5 * DAY
_QUANTILE = 1.6449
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

    def __init__(self, settings: BaselineSettings, context: Context) -> None:
        super().__init__(settings, context)
        if settings.learn_until is not None and settings.learn_until <= context.built:
            raise InputError("learn_until is before the structure was built. Give the end of a sound period.")
        self._moments = Moments(len(settings.channels), len(settings.depends_on), settings.max_age)
        self._archive: Archive | None = Archive(len(settings.channels))
        self._detector: Detector | None = None
        self._until = settings.learn_until
        self._origin = 0
        """The time that the detector counts its days from."""
        self._learned: list[int] = []
        self._overdue = False
        self._unfamiliar = [0, 0]
        """The number of unfamiliar moments in the present spell, and the time of the last."""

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
        return {
            "change": self._detector.probability if self._detector else 0.0,
            "learning": float(self._detector is None),
            "unfamiliar": float(self._unfamiliar[0] > 0),
        }

    def waiting(self) -> str | None:
        if not (self._archive and self._overdue) or self._archive.counts.max() >= _FEWEST:
            return None
        return f"it goes on learning until a channel has {_FEWEST} readings in known conditions."

    def process(self, record: Record) -> Findings:
        findings = Findings()
        if record.action and record.action.kind == "accept":
            return self._accept()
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
        if fresh and self._detector:
            self._predict(record.time, fresh, forecasts.get(record.time), findings)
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

    def _predict(self, time: int, names: list[str], ahead: Forecast | None, findings: Findings) -> None:
        """`ahead` is the forecast made for this time, if its moment has been taken."""
        assert self._detector
        tracker = self._detector.tracker
        findings.unused |= dict.fromkeys(set(names) - set(self._names), "not_learned")
        if ahead is None and (conditions := self._moments.conditions(time)) is not None:
            ahead = tracker.forecast(self._day(time), conditions)
        if ahead is not None:
            unit = tracker.normal.unit
            means, sds = tracker.normal.mean + unit * ahead.mean, unit * np.sqrt(ahead.variance)
            rows = zip(self._names, means.tolist(), sds.tolist(), strict=True)
            findings.predictions = {name: (mean, sd) for name, mean, sd in rows if name in names}

    @property
    def _names(self) -> list[str]:
        return [self.settings.channels[index] for index in self._learned]

    def _day(self, time: Any) -> Any:
        return (time - self._origin) / DAY

    def _learn(self, findings: Findings) -> None:
        assert self._archive
        if self._archive.counts.max() < _FEWEST:
            return
        times, values, conditions = self._archive.arrays()
        # A channel may be a few readings behind the first one to have enough.
        self._learned = np.flatnonzero((~np.isnan(values)).sum(axis=0) >= _FEWEST // 2).tolist()
        self._origin = int(times[-1])
        self._detector = Detector.start(learn(self._day(times), values[:, self._learned], conditions))
        self._archive = None
        for name in sorted(set(self.settings.channels) - set(self._names)):
            summary = (
                f"{name} had too few readings to be learned, and is not watched. Move learn_until later."
            )
            findings.notices.append(Notice("not_learned", True, summary, name))

    def _take(self, moment: Moment, findings: Findings) -> Forecast | None:
        if self._archive and self._until is not None and moment.time >= self._until:
            self._learn(findings)
        if self._archive:
            self._archive.add(moment)
            return None
        assert self._detector
        values = moment.values[self._learned]
        if np.isnan(values).all():
            return None
        was_confirmed, tracker = self._detector.onset is not None, self._detector.tracker
        ahead = tracker.forecast(self._day(moment.time), moment.conditions)
        if ahead.outside or self._unfamiliar[0]:
            self._judge_conditions(moment.time, ahead, tracker.weather(ahead.regressors)[1], findings)
        self._detector.update(self._day(moment.time), values, moment.conditions, ahead)
        findings.records.append(self._compensate(moment.time, values, ahead))
        if was_confirmed != (self._detector.onset is not None):
            summary = "The behaviour has returned to normal." if was_confirmed else self._describe()
            findings.notices.append(Notice("new_behaviour", not was_confirmed, summary))
        return ahead

    def _judge_conditions(self, time: int, ahead: Forecast, variance: Array, findings: Findings) -> None:
        """Conditions are unfamiliar where their effect, of this variance, is less certain than a reading."""
        assert self._detector
        if ahead.outside and (variance > 2 * ahead.typical).any():
            covariate = self._detector.tracker.furthest_covariate(ahead)
            self._unfamiliar = [self._unfamiliar[0] + 1, time]
            summary = (
                f"{self.settings.depends_on[covariate]} is, or has lately been, beyond what was learned. "
                "Predictions are wider, and a change may show only when familiar conditions return."
            )
            if self._unfamiliar[0] >= _UNFAMILIAR_SPELL:
                findings.notices.append(Notice("unfamiliar_conditions", True, summary))
        elif self._unfamiliar[0] and time - self._unfamiliar[1] > _FAMILIAR_AFTER:
            self._unfamiliar = [0, time]
            findings.notices.append(Notice("unfamiliar_conditions", False, "The conditions are familiar."))

    def _compensate(self, time: int, values: Array, ahead: Forecast) -> Record:
        assert self._detector
        tracker = self._detector.tracker
        effect, variance = tracker.weather(ahead.regressors)
        compensated = values - tracker.normal.unit * effect
        sds = tracker.normal.unit * np.sqrt(
            variance + ahead.regressors[:, FAST] ** 2 + ahead.regressors[:, MISFIT] ** 2
        )
        made: dict[str, float] = {}
        for name, value, sd in zip(self._names, compensated.tolist(), sds.tolist(), strict=True):
            if value == value:
                made |= {name + self.settings.suffix: value, name + self.settings.suffix + "_sd": sd}
        return Record(time, made)

    def _accept(self) -> Findings:
        findings = Findings()
        if self._detector:
            self._detector.accept()
            findings.notices.append(Notice("new_behaviour", False, "It was accepted as the new normal."))
        return findings

    def _describe(self) -> str:
        assert self._detector
        change = self._detector.change()
        sizes = [
            f"{name} {size:+.3g} ± {sd:.2g} {self.context.channel(name).unit or ''}".strip()
            for name, size, sd in zip(self._names, *change.size, strict=True)
        ]
        onset = format_time(self._origin + round(change.onset[0] * DAY / SECOND) * SECOND)
        return f"The behaviour changed at about {onset} (± {change.onset[1]:.2g} days): {', '.join(sizes)}."

    def estimates(self) -> Mapping[str, Estimate]:
        """Only while a change is more likely than not."""
        if not self._detector or self._detector.probability <= 0.5:
            return {}
        change, year = self._detector.change(), YEAR / DAY
        onset = self.context.age(self._origin) + change.onset[0] / year
        found = {"onset": _estimate(onset, change.onset[1] / year)}
        for index, name in enumerate(self._names):
            found[f"{name}_change"] = _estimate(change.size[0][index], change.size[1][index])
            found[f"{name}_trend"] = _estimate(change.slope[0][index] * year, change.slope[1][index] * year)
        return found

    def state(self) -> State:
        return {
            "moments": self._moments.state(),
            "archive": self._archive and self._archive.state(),
            "detector": self._detector and self._detector.state(),
            "progress": [self._until, self._origin, self._learned, self._overdue, self._unfamiliar],
        }

    def restore(self, state: State) -> None:
        self._moments.restore(state["moments"])
        self._until, self._origin, self._learned, self._overdue, self._unfamiliar = state["progress"]
        if state["detector"]:
            self._archive, self._detector = None, Detector.restored(state["detector"])
        elif self._archive:
            self._archive.restore(state["archive"])


def _estimate(mean: float, sd: float) -> Estimate:
    return Estimate(*map(float, (mean, sd, mean - _QUANTILE * sd, mean, mean + _QUANTILE * sd)))
