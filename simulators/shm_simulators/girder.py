"""A steel girder that rusts faster than its designers assumed."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import YEAR, Record, Scenario, parse_time

_BUILT = "1980-01-01"
_TRUE_RATE = 0.085
_TRUE_THICKNESS = 20.1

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
parameters.load = {{ dist = "gumbel", mean = 200, cov = 0.1 }}          # peak stress when new, MPa

# service_age is the years since the last repair, or since the girder was built.
define.remaining = "original - rate * service_age"

# What each channel says about the model, and how precisely.
observe.thickness = {{ of = "remaining", sd = 0.4 }}
observe.caliper = {{ of = "remaining", sd = 0.1 }}

# Failure where the margin is negative. The alert looks two years ahead.
[models.flange.limits.yielding]
margin = "strength * remaining / 20 - load"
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
        for quarter in range(4, 4 * 44):
            truth = _TRUE_THICKNESS - _TRUE_RATE * quarter / 4
            time = built + quarter * YEAR // 4
            yield Record(time, {"thickness": round(generator.normal(truth, 0.4), 2)})
            if quarter % 24 == 0:
                yield Record(
                    time, {"caliper": round(generator.normal(truth, 0.1), 2)}, note="Main inspection"
                )
