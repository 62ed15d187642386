"""A concrete pier by the sea, on a harsher site than its priors expect."""

import math
from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import YEAR, Action, Record, Scenario, parse_time

_BUILT = "1970-01-01"
_SURFACE_CHLORIDE = 6.0
_DIFFUSIVITY, _REPAIRED_DIFFUSIVITY = 1.1, 0.5
_COVER, _THRESHOLD = 66.0, 1.9
_CORROSION_RATE, _CRACKING_LOSS = 0.07, 0.55
_REPAIR_AGE = 33
_DETECTION_LIMIT = 0.3

_GRADES = ["I", "II", "III", "IV"]
_BOUNDS = [0, 2.3, 5, 20]
_TABLE: list[list[float]] = [
    [1, 0, 0, 0],
    [0.8, 0.169, 0.031, 0],
    [0.15, 0.5, 0.313, 0.037],
    [0.02, 0.18, 0.6, 0.2],
    [0, 0.02, 0.28, 0.7],
]

_STRUCTURE = f"""\
# A reinforced concrete pier by the sea, with the chloride model of Yoshida and Akiyama.
# Every number here, and every default prior of the model, is ILLUSTRATIVE: replace them with your own.
description = "A marine concrete pier (simulated; illustrative priors)"
built = {_BUILT}          # age zero
forecast_years = [20]       # horizons ahead of now
assess_every = "1 year"

[channels.rank]             # a visual grade, written II, 2 or ii
inspection = true

[channels.chloride]         # one slice of a core; "<0.3" is a value under the detection limit
unit = "kg/m3"
inspection = true

[channels.depth]            # the slice's depth, in the same record as its chloride
unit = "mm"

[models.pier]
type = "chloride"           # `shm-daemon models chloride` lists every parameter, with the paper's symbols

# The site and the mix. Or give surface_chloride (kg/m3) and diffusivity (cm2 a year) directly.
parameters.coast_distance = 0.1     # km
parameters.wind_speed = 4           # m/s
parameters.sea_wind_ratio = 0.35
parameters.water_cement = 0.45

# The member.
parameters.cover = 70               # mm
parameters.cover_error = {{ dist = "normal", mean = 0, sd = 10 }}
parameters.bar_diameter = 19        # mm
parameters.threshold = 2.0          # kg/m3 at the bar
parameters.corrosion_rate = 0.05    # % of the bar a year, before cracking

observe.chloride = {{ of = "concentration(depth)", sd = 0.5 }}

# The model's three limit states. The alert looks five years ahead.
limits.initiation = {{}}
limits.cracking = {{ alert_above_probability = 0.5, alert_ahead_years = 5 }}
limits.section_loss = {{}}

# How often an inspector gives each grade, for each true loss of steel.
[models.pier.observe.rank]
of = "steel_loss"
error = "grade"
grades = ["I", "II", "III", "IV"]
bounds = {_BOUNDS}    # % of the bar
table = [
    {_TABLE[0]},                # none
    {_TABLE[1]},      # up to 2.3 %
    {_TABLE[2]},   # up to 5 %
    {_TABLE[3]},      # up to 20 %
    {_TABLE[4]},        # more
]

[plan]                      # when to look again: `shm-daemon plan`. The costs are in thousands.
years = 40
discount_rate = 0.03
failures.section_loss = 3000
repairs.pier = 300
inspections.rank = {{ cost = 3, repair_if = ["III", "IV"] }}
"""


def _chloride(depth: float, years: float, diffusivity: float) -> float:
    return _SURFACE_CHLORIDE * math.erfc(0.1 * depth / (2 * math.sqrt(diffusivity * years)))


class MarinePier(Scenario):
    """A concrete pier by the sea, with visual grades, chloride cores and a repair (illustrative priors)."""

    demo_seconds = 35

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, built, rusting = np.random.default_rng(seed), parse_time(_BUILT), 0.0
        for age in range(10, 56):
            time, repaired = built + age * YEAR, age > _REPAIR_AGE
            years, diffusivity = (
                (age - _REPAIR_AGE, _REPAIRED_DIFFUSIVITY) if repaired else (age, _DIFFUSIVITY)
            )
            rusting = rusting + _CORROSION_RATE if _chloride(_COVER, years, diffusivity) > _THRESHOLD else 0.0
            loss = rusting + 12 * max(rusting - _CRACKING_LOSS, 0)
            if age % 5 == 0:
                grade = generator.choice(_GRADES, p=_TABLE[int(np.searchsorted(_BOUNDS, loss))])
                yield Record(time, {"rank": str(grade)}, note="Visual inspection")
            if age in (12, 22):
                for depth in 10.0, 30.0, 50.0, 70.0, 90.0:
                    found = round(generator.normal(_chloride(depth, years, diffusivity), 0.5), 1)
                    reading = found if found >= _DETECTION_LIMIT else f"<{_DETECTION_LIMIT}"
                    yield Record(time, {"chloride": reading, "depth": depth}, note="Core")
            if age == _REPAIR_AGE:
                yield Record(time, action=Action("repair", "pier"), note="Cover and bars replaced")
