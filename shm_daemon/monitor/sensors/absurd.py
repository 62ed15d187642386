"""Finds a sensor that has failed to a level at which its surroundings cannot be, and goes on varying."""

import math

from shm_daemon.monitor.sensors.series import ABSURD, ENOUGH, Series
from shm_daemon.plugin import YEAR

_CELSIUS = {"degC": (1.0, 0.0), "°C": (1.0, 0.0), "degF": (1.8, 32.0), "°F": (1.8, 32.0), "K": (1.0, 273.15)}
"""A unit's size of a degree Celsius, and its zero."""
_COLDEST, _HOTTEST = -90.0, 100.0
"""The coldest air on Earth, and more than the sun makes of any deck."""
_LEAP = 30.0
"""Degrees. A tank of liquid gas is colder than any weather, but it does not get there in one reading."""
_FALL = 3.0
"""Times the span of a whole year's readings. Upward it takes `ABSURD` times, because floods are real."""


def is_absurd(value: float, unit: str | None, is_condition: bool, past: Series) -> bool:
    """An absurd reading must be kept from `past`, so that those which follow it are absurd too."""
    if past.time is None or past.since is None:
        return False
    if unit in _CELSIUS:
        size, zero = _CELSIUS[unit]
        degrees, hottest = (value - zero) / size, _HOTTEST if is_condition else math.inf
        if abs(value - past.level) > _LEAP * size and not _COLDEST <= degrees <= hottest:
            return _COLDEST <= (past.level - zero) / size <= hottest
    if not is_condition or past.time - past.since < YEAR or past.moves < ENOUGH:
        return False
    span = past.high - past.low
    return not past.low - _FALL * span <= value <= past.high + ABSURD * span
