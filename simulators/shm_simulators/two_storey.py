"""Beck and Au's frame, whose two frequencies fit both a soft lower storey and a soft upper one."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, Record, Scenario, parse_time
from shm_simulators.earthquakes import chain_stiffness, natural_modes

_MASSES = np.array([16.5e3, 16.1e3])
_TRUE_STIFFNESSES = 29.7e6 * np.array([0.5, 0.91])

_STRUCTURE = """\
# A two-storey frame, after Beck and Au (2002). Its frequencies say that one storey is soft, but
# not which: the probability stays near a half until a test measures the first mode's shape.
description = "A two-storey frame (simulated)"
built = 2000-01-01

[channels]
f1 = { unit = "Hz" }                # identified each month
f2 = { unit = "Hz" }
sway_ratio = { inspection = true }  # the first floor's sway over the roof's, in the first mode

[models.frame]
type = "shear-building"
masses = [16.5e3, 16.1e3]           # kg, from the lowest floor up
stiffnesses = [29.7e6, 29.7e6]      # N/m, which k1 and k2 multiply
damping = 0.03
ground_noise = 0.01                 # m²/s³: the white ground shaking behind the `_sd` outputs

parameters.k1 = { dist = "lognormal", mode = 1.3, sd = 1 }
parameters.k2 = { dist = "lognormal", mode = 0.8, sd = 1 }

observe.f1 = { of = "f1", error = "squared-ratio", sd = 0.0625 }
observe.f2 = { of = "f2", error = "squared-ratio", sd = 0.0625 }
observe.sway_ratio = { of = "shape1_1 / shape1_2", sd = 0.04 }

# The chance that a storey drifts by more than 15 mm in 10 seconds of that shaking.
limits.drift1 = { probability = "first_passage(drift1_sd, drift1_rate_sd, 0.015, 10)" }
limits.drift2 = { probability = "first_passage(drift2_sd, drift2_rate_sd, 0.015, 10)" }
limits.soft_base = { margin = "k1 - 0.6", alert_above_probability = 0.9 }
"""


class TwoStorey(Scenario):
    """A two-storey frame whose frequencies fit two different damages, until a mode shape decides."""

    demo_seconds = 25

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, start = np.random.default_rng(seed), parse_time("2020-01-01")
        circular, shapes = natural_modes(_MASSES, chain_stiffness(_TRUE_STIFFNESSES))
        yield Record(start)
        for month in range(1, 13):
            time = start + 30 * month * DAY
            low, high = np.round(circular / (2 * np.pi) / np.sqrt(generator.normal(1, 0.0625, 2)), 3).tolist()
            yield Record(time, {"f1": low, "f2": high})
            if month == 9:
                ratio = round(generator.normal(shapes[0, 0] / shapes[1, 0], 0.04), 3)
                yield Record(time + DAY, {"sway_ratio": float(ratio)}, note="Forced vibration test")
