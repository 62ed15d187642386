"""Plugins that say how a reading relates to the quantity that it measures."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from scipy.special import log_ndtr

from shm_daemon.arrays import Array
from shm_daemon.errors import InputError
from shm_daemon.inference.exact.kalman import HALF_LOG_TWO_PI
from shm_daemon.plugin.base import Formula, Plugin, Settings, SettingsT
from shm_daemon.plugin.records import parse_bound


@dataclass(frozen=True, slots=True)
class Comparison:
    """Readings beside what each particle predicts. The arrays broadcast to (readings, particles)."""

    value: Array
    code: Array
    """With `value`, what `ErrorKind.encode` gave."""
    predicted: Array
    """The observation's `of`."""
    terms: Mapping[str, Array]
    """The kind's own `expressions`, evaluated."""


class ErrorKind(Plugin[SettingsT], ABC):
    """Entry point group `shm_daemon.errors`. Its settings are the other keys of `observe.CHANNEL`."""

    def expressions(self) -> Mapping[str, str]:
        """The settings that are expressions over the model's scope."""
        return {}

    def encode(self, reading: float | str) -> tuple[float, float]:
        """A reading as a value and a code: here 0 for "equal", -1 for "at most" and +1 for "at least".

        Raises `InputError` for a reading that means nothing to this kind.
        """
        if not isinstance(reading, str):
            return reading, 0.0
        if bound := parse_bound(reading):
            return bound
        raise InputError(f"{reading!r:.60} is not a number, or a bound such as <0.05.")

    def outcomes(self) -> Sequence[str] | None:
        """For a plan, all that can be reported. None for a measurement; empty if a plan must say what is
        tried."""
        return None

    def findings(self) -> Sequence[str]:
        """For a plan, the reports that are repaired unless it says otherwise."""
        return ()

    def shifted(self, predicted: Array, error: Array) -> Array:
        """What is read when an error of this size is present, on the scale of the kind's own errors."""
        return predicted + error

    @abstractmethod
    def log_likelihood(self, comparison: Comparison) -> Array:
        """Minus infinity where a particle cannot give the reading."""


class ScatterSettings(Settings):
    sd: Formula
    """The error's standard deviation: a number or an expression."""


ScatterT = TypeVar("ScatterT", bound=ScatterSettings)


class Scatter(ErrorKind[ScatterT]):
    """An error with a standardised residual, so that a reading can be scored against its prediction."""

    settings_type = ScatterSettings
    additive: ClassVar[bool] = False
    """The difference is simply the reading less the prediction, which saves some work."""

    def expressions(self) -> Mapping[str, str]:
        return {"sd": self.settings.sd}

    @abstractmethod
    def difference(self, value: Array, predicted: Array) -> Array:
        """The error whose deviation is `sd`. It grows with the reading."""

    def log_slope(self, value: Array) -> Array | float:
        """The logarithm of the difference's derivative with respect to the reading."""
        return 0.0

    def log_density(self, residual: Array) -> Array:
        density: Array = residual * residual
        density *= -0.5
        density -= HALF_LOG_TWO_PI
        return density

    def log_below(self, residual: Array) -> Array:
        """The residual's log distribution function, which must be symmetric about zero."""
        return np.asarray(log_ndtr(residual))

    def quantile(self, normal: Array) -> Array:
        """The residual that is as rare as a standard normal value."""
        return normal

    def residual(self, comparison: Comparison) -> Array:
        return self.difference(comparison.value, comparison.predicted) * (1 / comparison.terms["sd"])

    def log_likelihood(self, comparison: Comparison) -> Array:
        return self.score(comparison, self.residual(comparison))

    def score(self, comparison: Comparison, residual: Array) -> Array:
        log_sd = np.log(comparison.terms["sd"])
        exact: Array = self.log_density(residual) + (self.log_slope(comparison.value) - log_sd)
        if not np.count_nonzero(comparison.code):
            return exact
        bounded = self.log_below(-comparison.code * residual) + 0 * log_sd  # a negative sd stays NaN
        return np.where(comparison.code == 0, exact, bounded)
