"""Papadimitriou, Beck and Katafygiotis's bridge, whose deck is softer than its designers took it to be."""

from collections.abc import Iterator

import numpy as np

from shm_daemon.plugin import DAY, SECOND, Array, Record, Scenario, parse_time
from shm_simulators.earthquakes import RATE, absolute_accelerations, ground_motion

_MASSES = 8e3 * np.array([1, 2, 2, 2, 1])
_ELEMENT_LENGTH = 10.0
_TRUE_RIGIDITIES = 1e9 * np.array([0.95, 1.05, 0.9, 0.95])
_TRUE_SUPPORTS = 1e7 * np.array([1.1, 0, 0, 0, 0.9])
_TRUE_CLAMPS = 1.75e6 * np.array([1.2, 0, 0, 0, 0.85])

_STRUCTURE = """\
# A 40 m bridge on elastic abutments, after Papadimitriou, Beck and Katafygiotis (2001).
# One earthquake record shows that the deck is softer than was assumed.
description = "A beam bridge on elastic abutments (simulated)"
built = 1995-01-01
assess_every = "1 min"

[channels]
ground = { unit = "m/s^2", rate = 50 }   # vertical, at the abutments
midspan = { unit = "m/s^2", rate = 50 }

[models.bridge]
type = "beam-bridge"
span = 40                                # m
masses = [8e3, 16e3, 16e3, 16e3, 8e3]    # kg, at evenly spaced nodes
rigidity = 1e9                           # EI, N m²
support_stiffness = 1e7                  # N/m
rotational_stiffness = 1.75e6            # N m a radian
damping = 0.01
ground_noise = 1e-4                      # m²/s³: the white ground shaking of the limit below
particles = 2000

# Factors on the stiffnesses. The four elements share one, and so do the two rotational springs.
parameters.k_left = { dist = "lognormal", mode = 1, cov = 0.2 }
parameters.k_right = { dist = "lognormal", mode = 1, cov = 0.2 }
parameters.clamping = { dist = "lognormal", mode = 1, cov = 0.2 }
parameters.deck = { dist = "lognormal", mode = 1.4, cov = 0.2 }
define = { ei1 = "deck", ei2 = "deck", ei3 = "deck", ei4 = "deck", r_left = "clamping", r_right = "clamping" }

# The response that the ground's motion should cause is compared with the measured one.
recorded.base = "ground"
recorded.sensors = { midspan = "acceleration_midspan" }
recorded.window = "20 s"
recorded.scatter = 0.02                  # of the stiffness between events, at least; more is learned
recorded.model_error = 0.03              # what no number of events removes

# The chance that the deck bends by more than 55 mm in 13 seconds of shaking.
[models.bridge.limits.deflection]
probability = "first_passage(deflection_sd, deflection_rate_sd, 0.055, 13)"
alert_below_beta = 2.7
"""


def measured_midspan(ground: Array, generator: np.random.Generator, noise: float = 0.2) -> Array:
    """The true bridge's acceleration, with errors of `noise` times its root mean square."""
    lifts, turns = np.eye(10)[:5], np.eye(10)[5:]
    whole = np.diag(np.concatenate([_TRUE_SUPPORTS, _TRUE_CLAMPS]))
    for element, rigidity in enumerate(_TRUE_RIGIDITIES):
        bends = turns[element : element + 2] - (lifts[element + 1] - lifts[element]) / _ELEMENT_LENGTH
        whole += rigidity / _ELEMENT_LENGTH * bends.T @ np.array([[4, 2], [2, 4]]) @ bends
    stiffness = np.linalg.inv(np.linalg.inv(whole)[:5, :5])
    exact = absolute_accelerations(_MASSES, stiffness, 0.01, ground)[:, 2]
    return np.asarray(generator.normal(exact, noise * np.sqrt(np.mean(exact**2))))


class Bridge(Scenario):
    """A beam bridge whose response to two earthquakes shows a soft deck."""

    demo_seconds = 30

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, start = np.random.default_rng(seed), parse_time("2020-01-01")
        for month in range(12):
            time = start + 30 * month * DAY
            yield Record(time)
            if month in (4, 9):
                ground = ground_motion(generator, 20, peak=1.0)
                signals = {"ground": ground, "midspan": measured_midspan(ground, generator)}
                for second in range(0, 20, 5):
                    block = slice(second * RATE, (second + 5) * RATE)
                    values = {name: signal[block].round(5) for name, signal in signals.items()}
                    yield Record(time + DAY + second * SECOND, values)
