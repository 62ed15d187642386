"""Puts the detector, which works in days and noise units, into the structure's names, times and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.plugin import (
    DAY,
    SECOND,
    YEAR,
    Array,
    Context,
    Estimate,
    Findings,
    Notice,
    Record,
    format_time,
)
from shm_plugins.behaviour.detector import Detector
from shm_plugins.behaviour.moments import Moment
from shm_plugins.behaviour.tracker import FAST, MISFIT, Forecast

_UNFAMILIAR_SPELL = 3
_FAMILIAR_AFTER = 5 * DAY
_QUANTILE = 1.6449


@dataclass
class Watch:
    context: Context
    names: Sequence[str]
    """The channels that were learned."""
    covariates: Sequence[str]
    suffix: str
    detector: Detector
    origin: int
    """The time that the detector counts its days from."""
    unfamiliar: list[int]
    """The number of unfamiliar moments in the present spell, and the time of the last."""

    def forecast(self, time: int, conditions: Array) -> Forecast:
        return self.detector.tracker.forecast((time - self.origin) / DAY, conditions)

    def predictions(self, ahead: Forecast) -> dict[str, tuple[float, float]]:
        normal = self.detector.tracker.normal
        means, sds = normal.mean + normal.unit * ahead.mean, normal.unit * np.sqrt(ahead.variance)
        return dict(zip(self.names, zip(means.tolist(), sds.tolist(), strict=True), strict=True))

    def take(self, moment: Moment, findings: Findings) -> Forecast:
        """The moment's values are those of `names`. Returns what was forecast for them."""
        detector, (time, values, conditions) = self.detector, moment
        was_confirmed, ahead = detector.onset is not None, self.forecast(time, conditions)
        if ahead.outside or self.unfamiliar[0]:
            findings.notices += self._judge_conditions(time, ahead)
        detector.update((time - self.origin) / DAY, values, ahead)
        findings.records.append(Record(time, self._compensated(values, ahead)))
        if was_confirmed != (detector.onset is not None):
            summary = "The behaviour has returned to normal." if was_confirmed else self._describe()
            findings.notices.append(Notice("new_behaviour", not was_confirmed, summary))
        return ahead

    def _judge_conditions(self, time: int, ahead: Forecast) -> list[Notice]:
        """Conditions are unfamiliar where their effect is less certain than a reading."""
        tracker = self.detector.tracker
        if ahead.outside and (tracker.effect_variance(ahead.regressors) > 2 * ahead.typical).any():
            self.unfamiliar = [self.unfamiliar[0] + 1, time]
            if self.unfamiliar[0] >= _UNFAMILIAR_SPELL:
                name = self.covariates[tracker.furthest_covariate(ahead)]
                summary = (
                    f"{name} is, or has lately been, beyond what was learned. "
                    "Predictions are wider, and a change may show only when familiar conditions return."
                )
                return [Notice("unfamiliar_conditions", True, summary)]
        elif self.unfamiliar[0] and time - self.unfamiliar[1] > _FAMILIAR_AFTER:
            self.unfamiliar = [0, time]
            return [Notice("unfamiliar_conditions", False, "The conditions are familiar.")]
        return []

    def _compensated(self, values: Array, ahead: Forecast) -> dict[str, float]:
        tracker, loadings = self.detector.tracker, ahead.regressors
        effect, variance = tracker.effect(loadings), tracker.effect_variance(loadings)
        compensated = values - tracker.normal.unit * effect
        sds = tracker.normal.unit * np.sqrt(variance + loadings[:, FAST] ** 2 + loadings[:, MISFIT] ** 2)
        made: dict[str, float] = {}
        for name, value, sd in zip(self.names, compensated.tolist(), sds.tolist(), strict=True):
            if value == value:
                made |= {name + self.suffix: value, name + self.suffix + "_sd": sd}
        return made

    def _describe(self) -> str:
        change = self.detector.change()
        sizes = [
            f"{name} {size:+.3g} ± {sd:.2g} {self.context.channel(name).unit or ''}".strip()
            for name, size, sd in zip(self.names, *change.size, strict=True)
        ]
        onset = format_time(self.origin + round(change.onset[0] * DAY / SECOND) * SECOND)
        return f"The behaviour changed at about {onset} (± {change.onset[1]:.2g} days): {', '.join(sizes)}."

    def estimates(self) -> Mapping[str, Estimate]:
        """Only while a change is more likely than not."""
        if self.detector.probability <= 0.5:
            return {}
        change, year = self.detector.change(), YEAR / DAY
        onset = self.context.age(self.origin) + change.onset[0] / year
        found = {"onset": _estimate(onset, change.onset[1] / year)}
        for index, name in enumerate(self.names):
            found[f"{name}_change"] = _estimate(change.size[0][index], change.size[1][index])
            found[f"{name}_trend"] = _estimate(change.slope[0][index] * year, change.slope[1][index] * year)
        return found


def _estimate(mean: float, sd: float) -> Estimate:
    return Estimate(*map(float, (mean, sd, mean - _QUANTILE * sd, mean, mean + _QUANTILE * sd)))
