"""A weld on a road bridge, in which a crack grows faster than most, is found, and is repaired."""

import math
from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, SECOND, YEAR, Action, Array, Record, Scenario, parse_time

_BUILT = "1995-01-01"
_RATE, _BURST_SECONDS = 5, 120
_LORRIES_A_YEAR = 1e6
_STRESS, _STRESS_SCATTER = 29.0, 0.25
"""The median peak under a lorry in MPa, and the deviation of its logarithm."""
_MODULUS = 0.21
_LOG_C, _GEOMETRY = -28.7, 1.4
_FLAW, _FLAW_AFTER_REPAIR = 0.3, 0.1
_REPAIR_SIZE = 3.0

_STRUCTURE = f"""\
# A welded attachment on a steel road bridge. The numbers and the models' priors are ILLUSTRATIVE.
description = "A welded bridge detail (simulated; illustrative priors)"
built = {_BUILT}          # age zero
forecast_years = [5]        # horizons ahead of now
assess_every = "2 years"    # the least time between assessments of sensor readings

[channels.strain]           # a gauge by the weld; this logger records two minutes in each quarter
unit = "um/m"
rate = {_RATE}

[channels.ultrasound]       # "not found", or the depth of the crack found
unit = "mm"
inspection = true

[features.cycles]           # counts the strain into cycles_range, cycles_count and cycles_seconds
type = "rainflow"
channel = "strain"
window = "2 min"
gate = 15                   # smaller ranges are noise

# The design code's view: Miner's sum on an EN 1993-1-9 curve. Unmeasured time follows the measured mean.
[models.miner]
type = "fatigue"
cycles = "cycles"
scale = {_MODULUS}                # MPa for each um/m
category = 56
particles = 2000
parameters.stress_factor = {{ dist = "lognormal", mean = 1, cov = 0.1 }}
parameters.endurance_factor = {{ dist = "lognormal", mean = 2.8, cov = 0.49 }}  # from design curve to tests

# The same weld by fracture mechanics, which can learn from inspections.
[models.crack]
type = "crack-growth"
cycles = "cycles"
scale = {_MODULUS}
critical_size = 20          # mm
segments = 4
particles = 2000
parameters.initial_size = {{ dist = "lognormal", mean = 0.15, cov = 0.66 }}
parameters.log_c = {{ dist = "normal", mean = -29.1, sd = 0.5 }}
parameters.geometry_factor = {{ dist = "lognormal", mean = {_GEOMETRY}, cov = 0.1 }}
parameters.stress_range = 32        # MPa and cycles a year, until the gauge was fitted
parameters.cycle_rate = 1e6
predict = ["size"]          # drawn ahead of the inspections, as a fan
limits.fracture = {{ alert_below_beta = 1.5, alert_ahead_years = 5 }}

[models.crack.observe.ultrasound]
of = "size"
error = "detection"
size_50 = 1                 # found half of the time
size_90 = 2                 # found nine times in ten
false_calls = 0.02
sd = 0.15                   # the error of a size, in its logarithm
sizing = "lognormal"

[plan]                      # when to look again: `shm-daemon plan`. The costs are in thousands.
years = 25
discount_rate = 0.03
failures.fracture = 2000
repairs.crack = 30
inspections.ultrasound = {{ cost = 2, repair_if = ">{_REPAIR_SIZE:g}" }}
"""


def _size(flaw: float, years: float) -> float:
    """Paris' law with an exponent of 3."""
    cubes = _LORRIES_A_YEAR * years * _STRESS**3 * math.exp(4.5 * _STRESS_SCATTER**2)
    return float((flaw**-0.5 - 0.5 * math.exp(_LOG_C) * (_GEOMETRY * math.sqrt(math.pi)) ** 3 * cubes) ** -2)


def _burst(generator: np.random.Generator) -> Array:
    seconds = np.arange(_RATE * _BURST_SECONDS) / _RATE
    strain = generator.normal(0, 1.5, len(seconds))
    lorries = generator.poisson(_LORRIES_A_YEAR * _BURST_SECONDS * SECOND / YEAR)
    for moment in generator.choice(np.arange(2, _BURST_SECONDS, 4), lorries, replace=False):
        peak = generator.lognormal(math.log(_STRESS), _STRESS_SCATTER) / _MODULUS
        strain += peak * np.exp(-(((seconds - moment) / 0.6) ** 2))
    return strain.round(1)


class WeldedDetail(Scenario):
    """A bridge weld, with counted strain, ultrasonic inspections and a repair (illustrative priors)."""

    demo_seconds = 35

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, built = np.random.default_rng(seed), parse_time(_BUILT)
        flaw, renewed = _FLAW, 0.0
        for quarter in range(4 * 5, 4 * 30 + 1):
            time = (built + quarter * YEAR // 4) // DAY * DAY + DAY // 2
            yield Record(time, {"strain": _burst(generator)})
            if quarter % 12:
                continue
            size = _size(flaw, quarter / 4 - renewed)
            detected = generator.random() < 1 / (1 + size ** -math.log2(9))
            found = round(size * generator.lognormal(0, 0.15), 1) if detected else 0.0
            yield Record(time + DAY, {"ultrasound": found or "not found"}, note="Ultrasonic inspection")
            if found > _REPAIR_SIZE:
                flaw, renewed = _FLAW_AFTER_REPAIR, quarter / 4
                for model in "miner", "crack":
                    yield Record(
                        time + 30 * DAY, action=Action("repair", model), note="Cut out and welded again"
                    )
