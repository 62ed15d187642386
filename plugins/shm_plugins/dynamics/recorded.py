"""Evidence from a recorded response to a measured base motion, such as an earthquake.

Each sensor's errors are white and normal, with an unknown variance. Under Jeffreys' prior that integrates
out, leaving a likelihood proportional to (sum of squared errors) ^ (−samples / 2).

Between its samples a measured base is smooth, and a simulated one mostly straight. Mistaking one for the
other shifts stiffnesses by many deviations, so the likelihood is the mean of both.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import gammaln, logsumexp

from shm_daemon.plugin import (
    Array,
    Context,
    Duration,
    Evidence,
    Findings,
    InputError,
    Likelihood,
    Notice,
    Scope,
    State,
    format_time,
)
from shm_plugins.dynamics.part import MEASURED, UNITS, Part, Whole
from shm_plugins.dynamics.prediction_error import sharpened, squared_errors
from shm_plugins.signals.windowed import Windowed
from shm_plugins.signals.windows import Window, Windows, WindowSettings, runs

KIND = "recorded response"
_POOR_FIT = 0.3
_BEST_FIT = 1e-8
"""No model is believed to explain more than all but this share of a sensor's variance."""


class RecordedSettings(WindowSettings):
    base: str
    """The channel of the ground's acceleration."""
    sensors: dict[str, str] = Field(min_length=1)
    """By channel, the response that it measures, such as "acceleration3"."""
    window: Duration = Field("1 min")  # type: ignore[assignment]
    """A longer record is used in pieces of this length."""
    trigger: float = Field(0, ge=0)
    """A piece is passed over unless the base's acceleration varies by more than this, in m/s²."""
    weight: float = Field(1, gt=0, le=1)
    """The share of the samples counted as independent. Lower it where the model itself errs."""


class Recorded(Windowed[RecordedSettings], Part[RecordedSettings]):
    """`Evidence.data` is the base's samples and then each sensor's, in SI units, with NaN for a gap."""

    def __init__(self, settings: RecordedSettings, context: Context, structure: Whole[Any]) -> None:
        super().__init__(settings, context, structure)
        if settings.base in settings.sensors:
            raise InputError(f"'{settings.base}' cannot be both the base and a sensor.")
        self._responses = [structure.response(name) for name in settings.sensors.values()]
        channels, orders = [settings.base, *settings.sensors], [2, *(each.order for each in self._responses)]
        self._factors = np.array(
            [context.factor(name, UNITS[n]) for name, n in zip(channels, orders, strict=True)]
        )
        self.windows = Windows(settings, context, channels, highest=None)
        self._fewest = 10 * structure.mode_count + 10
        if self.windows.length < self._fewest:
            raise InputError(
                f"window is too short. Make it at least {self._fewest / self.windows.rate:.3g} s."
            )

    def examine(self, window: Window, findings: Findings) -> None:
        present = ~np.isnan(window.samples)
        base = window.samples[0, present[0]] * self._factors[0]
        if present.any(axis=0).sum() < self._fewest:
            return  # the last few samples of a record
        if len(base) and np.abs(base - base.mean()).max() <= self.settings.trigger > 0:
            return
        evidence = self._evidence(window)
        findings.evidence += evidence
        summary = (
            "Records are being used again."
            if evidence
            else f"The record up to {format_time(window.time)} was not used: it needs {self._fewest} "
            f"samples in a row of {self.settings.base} moving, and as many of a sensor."
        )
        findings.notices.append(Notice("unusable_record", not evidence, summary, self.settings.base))

    def _evidence(self, window: Window) -> list[Evidence]:
        """One piece for each unbroken run of the base, since nothing can be predicted across a gap."""
        evidence = []
        for span in runs(~np.isnan(window.samples[0])):
            run = window.samples[:, span] * self._factors[:, None]
            for row in run:
                values = row[~np.isnan(row)]
                if len(values) < self._fewest or np.ptp(values) == 0:
                    row[:] = np.nan
            if not np.isnan(run[0, 0]) and not np.isnan(run[1:]).all():
                evidence.append(Evidence(window.time, KIND, run.ravel()))
        return evidence

    def state(self) -> State:
        return self.windows.state()

    def restore(self, state: State) -> None:
        self.windows.restore(state)

    def likelihoods(self) -> Mapping[str, Likelihood]:
        return {KIND: self._log_likelihood}

    def example_evidence(self, kind: str) -> Array:
        return np.full(len(self._factors) * self._fewest, np.nan)

    def _log_likelihood(self, data: Array, scope: Scope) -> Array:
        _, counts, variances, unexplained = self._fit(data, scope)
        errors = np.maximum(unexplained, _BEST_FIT) * counts * variances
        halves = (counts - 2 * self.structure.mode_count - 1) / 2
        each = gammaln(halves) - halves * np.log(np.pi * errors)
        return np.asarray(logsumexp(self.settings.weight * each.sum(axis=-1), axis=0) - np.log(2))

    def _fit(self, data: Array, scope: Scope) -> tuple[list[str], Array, Array, Array]:
        """The live sensors, their counts and variances, and the shares unexplained (bases, ..., sensors)."""
        system, rows = scope[MEASURED], data.reshape(len(self._factors), -1)
        live = np.flatnonzero(~np.isnan(rows[1:]).all(axis=1))
        readings, responses = rows[1:][live], [self._responses[sensor] for sensor in live]
        counts, variances = (~np.isnan(readings)).sum(axis=1), np.nanvar(readings, axis=1)
        # The example has no live sensor, which spares checking a structure file the compiled code.
        errors: list[Any] = [
            squared_errors(system, responses, base, readings, 1 / self.windows.rate) if responses else []
            for base in (rows[0], sharpened(rows[0]))
        ]
        return (
            [self.windows.channels[1 + sensor] for sensor in live],
            counts,
            variances,
            np.array(errors) / (counts * variances),
        )

    def review(self, evidence: Evidence, scope: Scope) -> list[Notice]:
        channels, _, _, unexplained = self._fit(evidence.data, scope)
        notices, shares = [], min(unexplained.reshape(2, -1).tolist(), key=math.prod)
        for channel, share in zip(channels, shares, strict=True):
            poor = not share < _POOR_FIT
            summary = f"The likeliest model leaves {share:.0%} of the variance of {channel} unexplained."
            advice = " Check the sensor's sign, unit and clock, and distrust the model's numbers."
            notices.append(Notice("model_mismatch", poor, summary + advice * poor, channel))
        return notices
