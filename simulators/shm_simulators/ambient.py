"""A shear building in gusty wind, whose storeys lose stiffness to a script."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.plugin import SECOND, Array, Record, Scenario, parse_time
from shm_simulators.earthquakes import chain_stiffness


@dataclass(frozen=True)
class Building:
    """Floors and storeys are counted from 1 at the bottom. Units are SI."""

    masses: Sequence[float] = (6e3, 5e3, 5e3, 5e3, 4e3)
    stiffnesses: Sequence[float] = (1.2e6, 1.1e6, 1.1e6, 1.0e6, 1.0e6)
    damping: float = 0.02
    sensors: Mapping[str, int] = field(default_factory=lambda: {"a1": 1, "a3": 3, "a5": 5})
    """By channel, the floor whose acceleration it measures."""
    rate: float = 25
    force: float = 20
    """The deviation of each floor's own random force in an average wind. It is held through a sample."""
    gustiness: float = 3
    """The ratio of the strongest wind to the weakest."""
    noise: float = 0.1
    """A sensor's noise, as a share of its signal."""


@dataclass(frozen=True)
class Damage:
    spell: int
    """The first in which it is there, counted from 0."""
    storey: int
    loss: float
    """The share of the storey's remaining stiffness that goes."""


def spells(
    building: Building, seconds: float, count: int, script: Sequence[Damage], seed: int
) -> Iterator[Array]:
    """Accelerations, (sensors, samples), in so many successive spells of steady wind."""
    generator, floors = np.random.default_rng(seed), len(building.masses)
    stiffnesses = np.array(building.stiffnesses, float)
    state: Array = np.zeros(2 * floors)
    rows = [floor - 1 for floor in building.sensors.values()]
    for spell in range(-1, count):  # the first one only sets the building moving
        for damage in script:
            stiffnesses[damage.storey - 1] *= 1 - damage.loss * (damage.spell == spell)
        level = building.force * building.gustiness ** generator.uniform(-0.5, 0.5)
        forces = generator.normal(0, level, (floors, round(seconds * building.rate)))
        accelerations, state = _respond(building, stiffnesses, state, forces)
        signal = accelerations[rows]
        if spell >= 0:
            yield generator.normal(signal, building.noise * signal.std(axis=1, keepdims=True))


def _respond(building: Building, stiffnesses: Array, state: Array, forces: Array) -> tuple[Array, Array]:
    """The floors' accelerations, and the displacements and velocities after them. Every step is exact."""
    from scipy.linalg import eigh
    from scipy.signal import lfilter

    floors, masses = len(stiffnesses), np.array(building.masses, float)
    squares, shapes = eigh(chain_stiffness(stiffnesses), np.diag(masses))
    # With z' = λ z + f, a mode's displacement is Im(z) / Im(λ), and each derivative multiplies z by λ.
    poles = np.sqrt(squares) * (-building.damping + 1j * np.sqrt(1 - building.damping**2))
    displacements, velocities = state.reshape(2, floors) * masses @ shapes
    starts, growths = velocities - poles.conj() * displacements, np.exp(poles / building.rate)
    filtered = [
        lfilter([0, (growth - 1) / pole], [1, -growth], load, zi=[start])
        for pole, growth, load, start in zip(poles, growths, shapes.T @ forces, starts, strict=True)
    ]
    courses, ends = (np.array(part) for part in zip(*filtered, strict=True))
    restoring = (shapes / poles.imag) @ (poles[:, None] ** 2 * courses).imag
    state = np.concatenate([(shapes / poles.imag) @ (poles**order * ends[:, 0]).imag for order in (0, 1)])
    return restoring + forces / masses[:, None], state


def blocks(building: Building, signals: Iterator[Array], start: int, seconds: float) -> Iterator[Record]:
    """The spells as a logger sends them: in blocks so many seconds long, from the time `start`."""
    size, sent = round(seconds * building.rate), 0
    for signal in signals:
        for first in range(0, signal.shape[1], size):
            block = signal[:, first : first + size]
            time = start + round(sent / building.rate * SECOND)
            yield Record(time, dict(zip(building.sensors, block, strict=True)))
            sent += block.shape[1]


_STOREY = '{ dist = "lognormal", mean = 1, sd = 0.1, drift = 0.01, jumps = { per_year = 0.1, sd = 0.3 } }'
_STRUCTURE = f"""\
# A five-storey tower with three accelerometers. Nobody measures the wind or knows the sensors' noise.
description = "A tower in the wind, whose second storey cracks (simulated)"
built = 2020-01-01
assess_every = "5 min"

[channels]                  # each takes blocks of samples at its rate, in Hz
a1 = {{ unit = "m/s^2", rate = 25 }}
a3 = {{ unit = "m/s^2", rate = 25 }}
a5 = {{ unit = "m/s^2", rate = 25 }}

[features.modes]            # natural frequencies and damping, found without any model
type = "modes"
channels = ["a1", "a3", "a5"]
window = "5 min"
track = {{ f1 = 0.7, f2 = 2.0, f3 = 3.1 }}

[models.frame]              # which storey has changed, and by how much
type = "shear-building"
masses = [6e3, 5e3, 5e3, 5e3, 4e3]                  # kg, from the bottom up
stiffnesses = [1.2e6, 1.1e6, 1.1e6, 1.0e6, 1.0e6]   # N/m, as designed
damping = 0.02
vibration.window = "5 min"
vibration.sensors = {{ a1 = "acceleration1", a3 = "acceleration3", a5 = "acceleration5" }}

# Each storey's share of its design stiffness. It may wander slowly, or drop at a stroke.
{"".join(f"parameters.k{storey} = {_STOREY}{chr(10)}" for storey in range(1, 6))}
[models.frame.limits.damage]
margin = "min(k1, k2, k3, k4, k5) - 0.9"
alert_above_probability = 0.95
"""


class AmbientTower(Scenario):
    """A tower in the wind, watched by three accelerometers, that loses a fifth of one storey's stiffness."""

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        building, script = Building(), [Damage(spell=14, storey=2, loss=0.2)]
        signals = (signal.round(6) for signal in spells(building, 300, 24, script, seed))
        return blocks(building, signals, parse_time("2024-03-01"), seconds=30)
