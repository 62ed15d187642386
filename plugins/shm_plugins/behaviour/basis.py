"""The regressors: ramps in each lagged covariate, and harmonics of the calendar.

A ramp rises from 0 to 1 across one interval of its input, so a sum of ramps is a broken line whose
coefficients are its rises. Ramps beyond the range seen while learning stand for what is not known yet.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from shm_daemon.plugin import Array

_SEGMENTS = 20
_FINE = 0.08 * 1.4 ** np.arange(8)
_COARSE = np.array([0.25, 0.75])
"""The widths of the ramps beyond each end, as shares of the range that was seen."""
_CYCLES = ((365.25, 2, 1.5), (7.0, 3, 8), (1.0, 2, 14))
"""A period in days, its harmonics, and how many periods it takes to learn them."""


class Kind(IntEnum):
    LINE = 0
    CURVE = 1
    BEYOND = 2
    BEYOND_COARSE = 3


class Ramp(NamedTuple):
    input: int
    kind: Kind
    start: float
    width: float
    """Negative for a ramp that rises as its input falls."""
    reach: float
    """Its width as a share of the range that was seen."""
    lowest: float = 0.0
    highest: float = 1.0


def _ends(values: Array) -> tuple[float, float]:
    """The few most extreme readings show too little for their conditions to count as seen."""
    low, high = np.quantile(values, [0.005, 0.995])
    if high - low <= 1e-9 * abs(high):
        return low - 0.5, high + 0.5
    return low, high


def line(index: int, values: Array) -> list[Ramp]:
    low, high = _ends(values)
    return [Ramp(index, Kind.LINE, low, high - low, 1.0, -np.inf, np.inf)]


def curve(index: int, values: Array) -> list[Ramp]:
    """Knots are a little closer where readings are many. The line goes on straight past both ends."""
    low, high = _ends(values)
    shares = np.linspace(0, 1, _SEGMENTS + 1)
    knots = 0.6 * (low + shares * (high - low)) + 0.4 * np.quantile(np.clip(values, low, high), shares)
    ramps = [
        Ramp(index, Kind.CURVE, start, width, width / (high - low))
        for start, width in zip(knots, np.diff(knots), strict=False)
    ]
    return [ramps[0]._replace(lowest=-np.inf), *ramps[1:-1], ramps[-1]._replace(highest=np.inf)]


def beyond(index: int, values: Array, fine: bool) -> list[Ramp]:
    low, high = _ends(values)
    reaches, kind = (_FINE, Kind.BEYOND) if fine else (_COARSE, Kind.BEYOND_COARSE)
    ramps = []
    for start, span in (low, low - high), (high, high - low):
        for reach in reaches:
            highest = np.inf if reach == reaches[-1] else 1.0
            ramps.append(Ramp(index, kind, start, reach * span, reach, highest=highest))
            start += reach * span
    return ramps


def cycles(days: Array) -> list[float]:
    """The periods that these times are long and dense enough to show."""
    step = float(np.median(np.diff(days)))
    return [
        period / harmonic
        for period, harmonics, needed in _CYCLES
        for harmonic in range(1, harmonics + 1)
        if np.ptp(days) >= needed * period and 3 * step < period / harmonic
    ]


@dataclass(frozen=True)
class Basis:
    """The fields of its ramps, each as an array, and the periods of its harmonics in days."""

    input: Any
    kind: Any
    start: Array
    width: Array
    reach: Array
    lowest: Array
    highest: Array
    periods: Array

    @classmethod
    def of(cls, ramps: list[Ramp], periods: list[float]) -> Self:
        table = np.array(ramps, float).reshape(len(ramps), len(fields(cls)) - 1).T.copy()
        return cls(
            table[0].astype(np.int64), table[1].astype(np.int64), *table[2:], periods=np.array(periods)
        )  # type: ignore[misc]

    @cached_property
    def seen(self) -> Any:
        """Which ramps lie within the range seen while learning."""
        return self.kind <= Kind.CURVE

    @cached_property
    def fine(self) -> Any:
        """The positions of the fine ramps beyond it."""
        return np.flatnonzero(self.kind == Kind.BEYOND)

    def ramps(self, conditions: Array) -> Array:
        """From (..., inputs) to (..., ramps)."""
        along = (conditions.take(self.input, axis=-1) - self.start) / self.width
        return np.asarray(np.minimum(np.maximum(along, self.lowest), self.highest))

    def harmonics(self, days: Array | float) -> Array:
        """From (...) to (..., 2 × periods)."""
        angles = np.multiply.outer(days, 2 * np.pi / self.periods)
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)
