"""A five-storey building whose identified modes locate a loss of stiffness, and so its seismic risk."""

from collections.abc import Iterator, Sequence

import numpy as np

from shm_daemon.plugin import DAY, Record, Scenario, Value, parse_time
from shm_simulators.earthquakes import RATE, chain_stiffness, ground_motion, natural_modes

_MASSES = np.array([6e3, 5e3, 5e3, 5e3, 4e3])
_STIFFNESSES = np.array([1.2e6, 1.1e6, 1.1e6, 1.0e6, 1.0e6])
_DAMAGED = (0.6, 0.7, 1, 1, 1)
_FLOORS, _MODES = range(1, 6), range(1, 4)

_CHANNELS = "\n".join(
    f'mode{mode} = {{ unit = "Hz" }}\n' + "\n".join(f"mode{mode}_floor{floor} = {{}}" for floor in _FLOORS)
    for mode in _MODES
)
_PRIORS = "\n".join(
    f'parameters.k{floor} = {{ dist = "lognormal", mean = 1, sd = 0.1, '
    "jumps = { per_year = 0.05, sd = 0.3 } }"
    for floor in _FLOORS
)
_IDENTIFIED = "\n".join(
    f'[[models.frame.identified.modes]]\nfrequency = "mode{mode}"\n'
    + "".join(f'shape.mode{mode}_floor{floor} = "displacement{floor}"\n' for floor in _FLOORS)
    for mode in _MODES
)

_STRUCTURE = f"""\
# Five storeys, with up to three modes identified each month. The ground motions are made up.
description = "A five-storey building in a seismic zone (simulated)"
built = 2010-01-01

[channels]
{_CHANNELS}

[models.frame]
type = "shear-building"
masses = [6e3, 5e3, 5e3, 5e3, 4e3]                  # kg, from the lowest floor up
stiffnesses = [1.2e6, 1.1e6, 1.1e6, 1.0e6, 1.0e6]   # N/m, which k1 to k5 multiply
damping = 0.05

# With `jumps`, a sudden loss is believed even after years of steady readings.
{_PRIORS}

identified.frequency_cov = 0.01
identified.shape_cov = 0.03
identified.scatter = 0.02                           # of the stiffness between sets, at least; more is learned
identified.model_error = 0.03                       # what no number of sets removes

# The peak drift ratio under each motion is fitted by a lognormal, at each intensity.
seismic.motions = ["motions/*.csv"]
seismic.heights = 3                                 # m
seismic.capacity = 0.005                            # the drift ratio that does damage
seismic.intensities = [                             # peak m/s², and the chance of being the worst in 50 years
    {{ level = 0.175, probability = 0.485 }},
    {{ level = 0.35, probability = 0.334 }},
    {{ level = 0.7, probability = 0.1244 }},
    {{ level = 1.4, probability = 0.02579 }},
    {{ level = 2.8, probability = 0.00273 }},
]

limits.seismic = {{ probability = "seismic_failure" }}
limits.damage = {{ margin = "min(k1, k2, k3, k4, k5) - 0.8", alert_above_probability = 0.95 }}

# Each is matched to the model's modes, so it does no harm if one is missed and the others move up.
{_IDENTIFIED}"""


def identify(
    factors: Sequence[float], generator: np.random.Generator, missed: float = 0.3
) -> dict[str, Value]:
    """One set of readings. With the chance `missed` a mode is not found, and those above it move up."""
    circular, shapes = natural_modes(_MASSES, chain_stiffness(_STIFFNESSES * factors))
    found = [mode - 1 for mode in _MODES]
    if generator.random() < missed:
        del found[generator.integers(len(found))]
    values = {}
    for number, mode in enumerate(found, 1):
        values[f"mode{number}"] = round(circular[mode] / (2 * np.pi) * generator.lognormal(0, 0.01), 4)
        shape = generator.normal(shapes[:, mode] / np.sqrt(np.mean(shapes[:, mode] ** 2)), 0.03)
        values |= {f"mode{number}_floor{floor}": round(shape[floor - 1], 3) for floor in _FLOORS}
    return {name: float(value) for name, value in values.items()}


class FiveStorey(Scenario):
    """A five-storey building that loses stiffness in two storeys, with its seismic reliability."""

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        generator, start = np.random.default_rng(seed), parse_time("2020-01-01")
        for month in range(20):
            yield Record(start + 30 * month * DAY, identify(_DAMAGED if month >= 12 else [1] * 5, generator))

    def files(self) -> dict[str, str]:
        generator, files = np.random.default_rng(0), {}
        for number in range(1, 9):
            rows = (f"{i / RATE:.2f},{value:.4f}" for i, value in enumerate(ground_motion(generator, 15, 1)))
            files[f"motions/motion{number}.csv"] = "\n".join(["time [s],acceleration [m/s^2]", *rows, ""])
        return files
