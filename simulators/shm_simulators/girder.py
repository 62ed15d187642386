"""A steel girder that rusts faster than its designers assumed."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import YEAR, Record, Scenario, parse_time
from shm_simulators.errors import wandering

_BUILT = "1980-01-01"
_TRUE_RATE = 0.085
_TRUE_THICKNESS = 20.1
_PROBE_BIAS = 0.25

_STRUCTURE = f"""\
# A steel girder whose flange is rusting. The numbers are illustrative.
description = "A rusting steel girder (simulated)"
built = {_BUILT}          # age zero
forecast_years = [5, 10]    # horizons ahead of now
assess_every = "60 d"       # the least time between assessments of sensor readings

[channels.thickness]        # a fixed ultrasonic probe, on the topic shm/girder/thickness
unit = "mm"

[channels.caliper]          # an inspector's measurement: always used, and assessed at once
unit = "mm"
inspection = true

[models.flange]
type = "formula"            # a model written here, with no Python

# What was believed before any measurement.
parameters.original = {{ dist = "normal", mean = 20, sd = 0.3 }}        # thickness when built, mm
parameters.rate = {{ dist = "lognormal", mean = 0.04, cov = 0.6 }}      # loss, mm a year
parameters.strength = {{ dist = "lognormal", mean = 390, cov = 0.07 }}  # yield stress, MPa

# service_age is the years since the last repair, or since the girder was built.
define.remaining = "original - rate * service_age"
define.capacity = "strength * remaining / 20"   # as a stress in the new flange, MPa

# What each channel says about the model, and how precisely. The probe has a constant offset
# and an error that lasts for months, so its many readings cannot outvote the caliper.
observe.thickness = {{ of = "remaining", sd = 0.3, correlated = {{ sd = 0.15, time = "180 d" }}, bias = 0.3 }}
observe.caliper = {{ of = "remaining", sd = 0.1 }}

# Drawn ahead of the readings, as a fan.
predict = ["remaining"]

# Traffic comes anew each year. This is the chance that a year's greatest stress, which is
# Gumbel with mode 190 and scale 15 MPa, exceeds the capacity. The alert looks two years ahead.
[models.flange.limits.yielding]
hazard = "1 - exp(-exp(-(capacity - 190) / 15))"
alert_below_beta = 3.4
alert_ahead_years = 2
"""


class Girder(Scenario):
    """A rusting steel girder, with a thickness probe and an inspection every six years."""

    demo_seconds = 35

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, built = np.random.default_rng(seed), parse_time(_BUILT)
        coupling = wandering(generator, 0.15, 180 / (365.25 / 4))
        for quarter in range(4, 4 * 44):
            truth = _TRUE_THICKNESS - _TRUE_RATE * quarter / 4
            time = built + quarter * YEAR // 4
            probed = generator.normal(truth + _PROBE_BIAS + next(coupling), 0.3)
            yield Record(time, {"thickness": round(probed, 2)})
            if quarter % 24 == 0:
                yield Record(
                    time, {"caliper": round(generator.normal(truth, 0.1), 2)}, note="Main inspection"
                )
