"""A slope under a road, which creeps steadily until a wet winter sets it moving five times as fast."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, YEAR, Record, Scenario, parse_time
from shm_simulators.errors import wandering

_BUILT = "2021-01-01"
_DAYS, _STEP_DAYS, _SURVEY_DAYS = 1100, 2, 220
_SLOW, _FAST = 12.0, 60.0
"""Millimetres a year."""
_WET_AGE, _ONSET_YEARS = 2.0, 0.12

_STRUCTURE = f"""\
# A slope that creeps under a road and its water main. The numbers are ILLUSTRATIVE.
description = "A creeping slope (simulated; illustrative priors)"
built = {_BUILT}          # age zero: when the main was laid and the gauge was set
forecast_years = [0.25, 1]  # horizons ahead of now
assess_every = "14 d"       # the least time between assessments of sensor readings

[channels.extensometer]     # a wire across the head of the slide, read every other day
unit = "mm"

[channels.survey]           # a surveyor's measurement of the same movement
unit = "mm"
inspection = true

[models.slope]
type = "formula"

parameters.first_rate = {{ dist = "normal", mean = 10, sd = 10 }}  # mm a year
parameters.allowed = {{ dist = "normal", mean = 100, sd = 3 }}     # what the main's joints can take, mm

# The movement, and its rate, slip_rate. In a year the rate may change by some 25 mm a year.
processes.slip = {{ type = "trend", rate = "first_rate", rate_drift = 25 }}

# The wire follows the weather for days, and its zero is not exact. Left undeclared,
# such errors would be taken for movement, and the forecast would be too sure.
observe.extensometer = {{ of = "slip", sd = 0.3, correlated = {{ sd = 0.8, time = "10 d" }}, bias = 1 }}
observe.survey = {{ of = "slip", sd = 1 }}

# Each is drawn ahead as a fan, on the page and in a report.
predict = ["slip", "slip_rate"]

# The alert looks six months ahead, which is time enough to drain the slope or move the main.
[models.slope.limits.water_main]
margin = "allowed - slip"
alert_above_probability = 0.01
alert_ahead_years = 0.5
"""


def true_slip(age: float) -> float:
    """The rate passes from slow to fast along a logistic curve."""
    since_wet = _ONSET_YEARS * np.logaddexp(0, (age - _WET_AGE) / _ONSET_YEARS)
    return float(_SLOW * age + (_FAST - _SLOW) * since_wet)


class CreepingSlope(Scenario):
    """A creeping slope that speeds up, with a wandering gauge and an alert months ahead."""

    demo_seconds = 35

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, built = np.random.default_rng(seed), parse_time(_BUILT)
        bias, weather = generator.normal(0, 1), wandering(generator, 0.8, 10 / _STEP_DAYS)
        for day in range(_STEP_DAYS, _DAYS + 1, _STEP_DAYS):
            time, slip = built + day * DAY, true_slip(day * DAY / YEAR)
            yield Record(time, {"extensometer": round(generator.normal(slip + bias + next(weather), 0.3), 2)})
            if day % _SURVEY_DAYS == 0:
                yield Record(time, {"survey": round(generator.normal(slip, 1), 1)}, note="Survey")
