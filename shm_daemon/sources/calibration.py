"""From a raw reading to one in its channel's unit, in the same way for files and messages."""

from functools import lru_cache

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.config.schema import Channel
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError

UNIT_NAMES = ("unit", "units", "uom")
"""What a key or a column that states a unit is called."""

RATE_TOLERANCE = 0.002
"""The share by which the data's rate may differ from the channel's: far more than any crystal drifts."""

_REVERSED = str.maketrans("<>≤≥", "><≥≤")


def rate_fault(stated: float | None, rate: float) -> str | None:
    """Why a block that states its rate does not fit its channel's, if it does not."""
    if stated and abs(stated / rate - 1) > RATE_TOLERANCE:
        return f"the samples come at {stated:.9g} Hz, but the channel's rate is {rate:.9g}."
    return None


def to_channel(channel: Channel, unit: str | None) -> tuple[float, float]:
    """value = raw * factor + offset, for data that states this unit."""
    if channel.calibrated or not unit or not channel.unit:
        return channel.scale, channel.offset
    return conversion(unit, channel.unit)


@lru_cache(maxsize=1024)
def measures_alike(text: str, unit: str | None) -> bool:
    """Whether text that stands near a reading, and need not be about it, is a unit of the same kind."""
    is_word = any(letter.isalpha() or letter in "%‰°" for letter in text)
    if not unit or not is_word or text.strip().lower() in ("none", "n/a"):
        return False
    try:
        conversion(text, unit)
    except InputError:
        return False
    return True


def without_sentinels(channel: Channel, raw: Array) -> Array:
    """NaN for the `missing` numbers, also as single precision holds them."""
    if not channel.missing:
        return raw
    with np.errstate(over="ignore"):
        rounded = np.array(channel.missing, np.float32)
    return np.where(np.isin(raw, [*channel.missing, *rounded]), np.nan, raw)


def scaled_bound(sign: str, number: float, factor: float, offset: float) -> str:
    return f"{sign.translate(_REVERSED) if factor < 0 else sign}{number * factor + offset:.12g}"
