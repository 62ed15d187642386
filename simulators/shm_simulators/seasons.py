"""A concrete bridge that follows the seasons and stiffens in frost, with damage and sensor faults."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.plugin import DAY, Action, Array, Record, Scenario, parse_time

FREQUENCIES = ("f1", "f2", "f3")
NOISE = np.array([0.012, 0.02, 0.05])
"""Each frequency's deviation in mild weather once the weather is removed, in Hz."""

_NOMINAL = np.array([3.9, 5.1, 9.8])
_COOLING = np.array([0.0010, 0.0006, 0.0009])
"""The relative gain in frequency for each degree."""
_FROST = np.array([0.06, 0.05, 0.07])
"""The relative gain when the asphalt and the ground are frozen through."""

_STRUCTURE = """\
# A bridge with no calibrated model: frost moves its frequencies more than damage does.
description = "A concrete bridge through the seasons (simulated)"
built = 1985-01-01
assess_every = "2 d"

[channels]
f1 = { unit = "Hz" }
f2 = { unit = "Hz" }
f3 = { unit = "Hz" }
temperature = { unit = "degC", range = [-40, 70] }   # a reading outside the range is a sensor's fault

[models.behaviour]
type = "baseline"
channels = ["f1", "f2", "f3"]   # what to watch
depends_on = ["temperature"]    # what moves it in a sound structure
learn_until = 2021-01-01        # the bridge is known to be sound until then

# `change` is the probability that the bridge has left its normal behaviour.
limits.changed = { probability = "change", alert_above_probability = 0.95 }
"""


@dataclass(frozen=True)
class History:
    times: Array
    days: Array
    """Since the first reading."""
    temperature: Array
    frequencies: Array
    """(times, 3), in Hz."""

    def damage(self, day: float, size: Array, over_days: float = 0.0) -> "History":
        """Adds `size` (Hz) from `day` on: at once, or as a trend that adds it every `over_days`."""
        share = np.maximum(self.days - day, 0) / over_days if over_days else self.days >= day
        return History(self.times, self.days, self.temperature, self.frequencies + np.outer(share, size))

    def records(self) -> Iterator[Record]:
        """A NaN is a missing reading."""
        table = np.column_stack([self.frequencies.round(4), self.temperature.round(2)]).tolist()
        for time, row in zip(self.times.tolist(), table, strict=True):
            pairs = zip((*FREQUENCIES, "temperature"), row, strict=True)
            yield Record(time, {name: value for name, value in pairs if value == value})


def simulate(seed: int, start: str, days: float, every_hours: int = 1) -> History:
    """A sound bridge. The one thermometer is in the air, so the deck's heat and ice are hidden from it."""
    generator = np.random.default_rng(seed)
    hours = np.arange(-30 * 24, round(days * 24))
    times = parse_time(start) + hours * (DAY // 24)

    def wander(memory_hours: float, *shape: int) -> Array:
        shocks = generator.standard_normal((len(hours), *shape))
        return _lag(shocks / np.sqrt(np.tanh(0.5 / memory_hours)), memory_hours)

    summer = -np.cos(2 * np.pi * (times / DAY - 20) / 365.25)
    noon = -np.cos(2 * np.pi * (times / DAY - 0.1))
    air = 10 + 10 * summer + (3 + 1.5 * summer) * noon + 3.5 * _lag(wander(96), 6) + 0.4 * wander(3)
    deck = _lag(air, 8) + 0.7 * wander(24)
    ice = _lag(1 - np.exp(np.minimum(deck, 0) / 4), 12)
    sound = _NOMINAL * (1 + np.outer(10 - deck, _COOLING) + np.outer(ice, _FROST))
    scatter = generator.standard_t(6, (len(hours), 3)) / np.sqrt(1.5)
    noise = 0.6 * scatter + 0.3 * wander(10, 3) + 0.35 * wander(30, 1) + 0.2 * wander(24 * 20, 3)
    frequencies = sound + NOISE * noise * (1 + 2 * ice[:, None])
    measured = air + 0.1 * generator.standard_normal(len(hours))
    kept = (hours >= 0) & (hours % every_hours == 0)
    return History(times[kept], hours[kept] / 24, measured[kept], frequencies[kept])


def _lag(values: Array, hours: float) -> Array:
    """An exponential average of hourly values along the first axis."""
    from scipy.signal import lfilter

    kept = np.exp(-1 / hours)
    return np.asarray(lfilter([1 - kept], [1, -kept], values, axis=0))


class Seasons(Scenario):
    """A bridge through two years: a settling pier is told from frost and from sensor faults."""

    demo_seconds = 35

    def structure(self) -> str:
        return _STRUCTURE

    def records(self, seed: int) -> Iterator[Record]:
        history = simulate(seed, "2020-01-01", days=700, every_hours=4)
        history = history.damage(620, np.array([-0.04, -0.12, -0.1]))
        days, frequencies = history.days, history.frequencies
        stuck, replaced = (days >= 440) & (days < 448), np.searchsorted(days, 540)
        frequencies[stuck, 0] = frequencies[stuck, 0][0]
        frequencies[np.searchsorted(days, 470), 1] *= 1.5
        history.temperature[np.searchsorted(days, 490)] = 850
        frequencies[(days >= 530) & (days < 540), 2] = np.nan
        frequencies[replaced:, 2] += 0.4
        for index, record in enumerate(history.records()):
            if index == replaced:
                yield Record(record.time, action=Action("offset", "f3", 0.4), note="A new sensor was fitted")
            yield record
