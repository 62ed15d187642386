"""The model that a draft suggests, with numbers that suit one channel's first readings."""

from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.plugin.times import SECOND, YEAR

_LEARNABLE_READINGS = 20_000
"""Beyond so many, `correlated = true` is slow."""
_FEWEST = 8
_TEXT = """
# As it stands this file records the readings. To get a probability of failure, add a model, such as this
# one; `shm-daemon models` lists the others.
#
# [models.level]
# type = "formula"
# parameters.first_level = {{ dist = "normal", mean = {level}, sd = {spread} }}  # CHECK: at `built`
# parameters.first_rate = {{ dist = "normal", mean = 0, sd = {rate} }}  # CHECK: the change in a year
# processes.level = {{ type = "trend", start = "first_level", rate = "first_rate", rate_drift = {drift} }}
# limits.too_high = {{ margin = "{limit} - level", alert_below_beta = 3.8 }}  # CHECK: this limit is made up
#
# [models.level.observe.{name}]
# of = "level"
# sd = {sd}  # CHECK: the independent part of the error, as successive readings differ
# correlated = {correlated}
# bias = {sd}  # CHECK: the deviation of the sensor's constant offset, from its calibration sheet
"""


@dataclass(frozen=True)
class Readings:
    times: Indices
    values: Array
    total: int
    """How many the whole recording has."""


def _short(number: float, digits: int = 2) -> str:
    return f"{float(f'{number:.{digits}g}'):.12g}"


def _last_digit(values: Array) -> float:
    """The readings' resolution, as far as their decimals show it."""
    fitting = (n for n in range(60) if np.allclose(np.round(values, n), values, rtol=1e-12, atol=0))
    return 10.0 ** -next(fitting, 60)


def example_model(name: str, readings: Readings | None) -> str:
    level, spread, sd, rate, correlated = 0.0, 100.0, 1.0, 10.0, "true"
    if (
        readings
        and len(readings.values) >= _FEWEST
        and np.ptp(readings.times)
        and 1e-30 < np.ptp(readings.values) < 1e30
    ):
        values, years = readings.values, (readings.times - readings.times[0]) / YEAR
        slope, intercept = np.polyfit(years / years[-1], values, 1)
        level, spread = float(np.median(values)), 10 * float(np.ptp(values))
        sd = max(float(np.std(np.diff(values)) / np.sqrt(2)), _last_digit(values))
        rate = max(abs(slope), sd) / max(years[-1], 1)
        if readings.total > _LEARNABLE_READINGS:
            correlated = _lasting_error(readings.times, values - intercept - slope * years / years[-1], sd)
    numbers = {"spread": spread, "sd": sd, "rate": 3 * rate, "drift": rate}
    short = {key: _short(number) for key, number in numbers.items()}
    return _TEXT.format(
        name=name, level=_short(level, 8), limit=_short(level + spread, 8), correlated=correlated, **short
    )


def _lasting_error(times: Indices, residuals: Array, sd: float) -> str:
    """Its variance is what the independent part leaves; its memory, the lag at which 1/e of that is left."""
    variance = max(float(np.var(residuals)) - sd**2, (sd / 10) ** 2)
    covariances = np.correlate(residuals, residuals, "full")[len(residuals) :] / len(residuals)
    lag = 1 + int(np.argmax(covariances < variance / np.e))
    seconds = max(lag * float(np.mean(np.diff(times))) / SECOND, 1)
    stated = f'{{ sd = {_short(np.sqrt(variance))}, time = "{_short(seconds)} s" }}'
    return f"{stated}  # CHECK: from the autocorrelation of the first readings about a line"
