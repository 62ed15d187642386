"""Pozzi and Bernal's six masses, shaken by unmeasured forces, with the fourth spring weakened."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from shm_daemon.plugin import SECOND, Record, Scenario, parse_time
from shm_simulators.earthquakes import chain_stiffness

_TRUE_STIFFNESSES = np.array([42.0, 46, 40, 29, 38, 42])
_RATE = 100

_PRIORS = "\n".join(f'parameters.k{i} = {{ dist = "normal", mean = 50, sd = 11.18 }}' for i in range(1, 7))
_PAIRS = [f'["k{first}", "k{second}", 0.2],' for first, second in combinations(range(1, 7), 2)]
_CORRELATIONS = "\n".join("    " + " ".join(_PAIRS[row : row + 5]) for row in (0, 5, 10))

_STRUCTURE = f"""\
# Six masses in a row, after Pozzi and Bernal. Two noisy displacements tell all six springs.
description = "A chain of six masses and springs (simulated)"
built = 2020-01-01
assess_every = "30 s"

[channels]
u3 = {{ unit = "mm", rate = {_RATE} }}
u6 = {{ unit = "mm", rate = {_RATE} }}

[models.chain]
type = "shear-building"
masses = [1000, 1000, 1000, 1000, 1000, 1000]       # kg
stiffnesses = [1000, 1000, 1000, 1000, 1000, 1000]  # N/m, so that k1 to k6 are in N/mm
dashpots = [600, 600, 600, 600, 600, 600]           # N s/m, between the masses
particles = 1000

{_PRIORS}
# The springs are expected to be alike.
correlations = [
{_CORRELATIONS}
]

# A Kalman filter for each particle, with the paper's known errors and its Euler steps.
vibration.window = "30 s"
vibration.sensors = {{ u3 = "displacement3", u6 = "displacement6" }}
vibration.kalman = {{ noise = 0.2, displacement_step = 1e-5, velocity_step = 1e-4, steps = "euler", start = "rest" }}

limits.damage = {{ margin = "k4 - 34", alert_above_probability = 0.9 }}
"""  # noqa: E501


class SpringChain(Scenario):
    """Six masses and springs in random vibration, of which two are watched and one spring is weak."""

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        """In tonnes, millimetres and seconds."""
        generator, start = np.random.default_rng(seed), parse_time("2024-01-01")
        restoring = -np.hstack([chain_stiffness(_TRUE_STIFFNESSES), chain_stiffness(np.full(6, 0.6))])
        transition = np.eye(12) + np.vstack([np.eye(6, 12, 6), restoring]) / _RATE
        state = np.zeros(12)
        for second in range(90):
            block = np.empty((_RATE, 2))
            for sample, kicks in enumerate(generator.normal(0, np.repeat([0.01, 0.1], 6), (_RATE, 12))):
                state = transition @ state + kicks
                block[sample] = state[[2, 5]]
            third, sixth = generator.normal(block, 0.2).round(4).T.copy()
            yield Record(start + second * SECOND, {"u3": third, "u6": sixth})
