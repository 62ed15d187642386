"""The Kalman filter of normal behaviour: one for each channel, run side by side.

In units of its noise, a channel reads

    y = w·φ(conditions) + constant + drift t + level + slope t + s (fast + slow + white) + m misfit,

where s is the noise's size in these conditions, and m is zero unless they are unseen or poorly known.
The level and slope are zero until a change is confirmed.
"""

from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from shm_daemon.plugin import Array, State
from shm_plugins.behaviour.basis import Basis
from shm_plugins.behaviour.conditions import LAGS
from shm_plugins.behaviour.regression import OUTLYING

CONSTANT, DRIFT, LEVEL, SLOPE, FAST, SLOW, MISFIT = range(-7, 0)
"""The last states; before them come the coefficients w."""

_DIAGONAL = np.eye(3)
_WIDENING = 0.8
"""The expected rise in the noise's log variance across each ramp into unseen conditions."""
_SPREAD_NOISE = 20.0
"""The variance of one squared error as evidence about that; far above 2, because errors come in spells."""
_MISFIT_SHARE = 0.3
"""The share of an effect learned in unseen conditions that is taken to be wrong: nothing has shown yet
whether it has the right lags."""
MISFIT_DAYS = 3.0
_VOLATILITY_RATE = 0.02
_VOLATILITY_RANGE = (0.7, 400.0)


def add_outer(matrices: Array, left: Array, right: Array) -> None:
    """Adds left[c] ⊗ right[c] to each contiguous matrices[c] in place, several times faster than NumPy."""
    from scipy.linalg import blas

    for matrix, column, row in zip(matrices, left, right, strict=True):
        blas.dger(1.0, row, column, a=matrix.T, overwrite_a=True)


@dataclass(frozen=True)
class Normal:
    """What is fixed when learning ends. The first axis is the channel's."""

    basis: Basis
    mean: Array
    unit: Array
    """The noise's deviation in typical conditions, in the channel's unit."""
    centre: Array
    """(regressors,): their means while learning, which are the reference conditions."""
    white: Array
    wander: Array
    """(channels, 3): the variances of the fast, the slow and the misfit process."""
    memory: Array
    """(channels, 3): their time constants in days."""
    spread: Array
    spread_offset: Array
    """log s² = spread · ramps + spread_offset, within the conditions seen."""
    effects: Array
    """(channels, inputs): the deviation that each lagged covariate accounts for."""
    prior: Array
    """The prior variances of w, the constant and the drift."""
    interval: float
    """The usual number of days between moments."""
    correlation: Array
    """(channels, channels): the covariance of the standardised errors."""


class Forecast(NamedTuple):
    regressors: Array
    """(channels, states), on the states as they will be at the forecast's time."""
    kept: Array
    """(channels, 3): the share of each process that lasts until then."""
    mean: Array
    variance: Array
    cross: Array
    """(channels, states): the covariance between states and reading."""
    outside: bool
    """Whether any lagged covariate is outside the range seen while learning."""
    beyond: Array
    """How far along each ramp into unseen conditions this is."""
    provisional: Array
    typical: Array
    """s² as it would be if the conditions were familiar."""


class Step(NamedTuple):
    """What one update did, which is all that the search for changes needs. Zero where not `present`."""

    present: Any
    regressors: Array
    kept: Array
    gain: Array
    precision: Array
    """One over the error's deviation."""
    errors: Array
    """Standardised, and no larger than `OUTLYING`."""


@dataclass
class Tracker:
    normal: Normal
    day: float
    mean: Array
    """(channels, states)."""
    covariance: Array
    widening: Array
    """(channels, ramps beyond): the rise in log s² across each, which is learned as they are met."""
    widening_covariance: Array
    volatility: Array
    """A recent factor on the white and fast variances."""
    last_errors: Array
    provisional: Array
    """The size of the effect of unseen conditions, now or lately: ice outlasts the frost."""

    @classmethod
    def start(cls, normal: Normal, day: float) -> Self:
        channels, beyond = len(normal.mean), len(normal.basis.fine)
        variances = np.column_stack([normal.prior, np.zeros((channels, 2)), normal.wander])
        return cls(
            normal=normal,
            day=day,
            mean=np.zeros(variances.shape),
            covariance=variances[:, :, None] * np.eye(variances.shape[1]),
            widening=np.full((channels, beyond), _WIDENING),
            widening_covariance=np.tile(_WIDENING**2 * np.eye(beyond), (channels, 1, 1)),
            volatility=np.ones(channels),
            last_errors=np.zeros(channels),
            provisional=np.zeros(channels),
        )

    def forecast(self, day: float, conditions: Array) -> Forecast:
        """In noise units. A late reading is tied to the present only as far as the residuals remember."""
        normal = self.normal
        ramps = normal.basis.ramps(conditions[0])
        bounded = np.minimum(np.maximum(ramps, 0), 1)
        beyond = bounded[normal.basis.fine]
        typical = np.exp(normal.spread @ bounded + normal.spread_offset)
        size = typical * np.exp(np.maximum(self.widening @ beyond, 0))
        excess = ramps - bounded * normal.basis.seen  # what is due to being outside the range seen
        unseen = np.abs(self.mean[:, : len(ramps)] @ excess)
        provisional = np.maximum(unseen, self.provisional * np.exp(-abs(day - self.day) / MISFIT_DAYS))
        loading = np.sqrt(size)[:, None].repeat(3, axis=1)
        loading[:, 2] = _MISFIT_SHARE * provisional + normal.effects @ conditions[1]
        regressors = np.empty(self.mean.shape)
        regressors[:, :CONSTANT] = np.concatenate([ramps, normal.basis.harmonics(day)]) - normal.centre
        regressors[:, CONSTANT:FAST] = (1, day, 1, day)
        kept = np.exp(-abs(day - self.day) / normal.memory)
        fresh = self._fresh(kept)
        regressors[:, FAST:] = loading * kept
        cross = np.matmul(self.covariance, regressors[:, :, None])[:, :, 0]
        mean = (regressors * self.mean).sum(axis=1)
        variance = (regressors * cross).sum(axis=1) + (loading * loading * fresh).sum(axis=1)
        variance += size * normal.white * self.volatility
        if day >= self.day:
            regressors[:, FAST:] = loading
            cross[:, FAST:] = cross[:, FAST:] * kept + fresh * loading
        else:
            kept = np.ones(kept.shape)
        return Forecast(
            regressors, kept, mean, variance, cross, bool(excess.any()), beyond, provisional, typical
        )

    def _fresh(self, kept: Array) -> Array:
        fresh: Array = self.normal.wander * (1 - kept * kept)
        fresh[:, 0] *= self.volatility
        return fresh

    def update(self, day: float, values: Array, ahead: Forecast) -> Step:
        """`values` is in the channels' units, with NaN for a missing one."""
        kept, present = ahead.kept, ~np.isnan(values)
        self.day, self.provisional = max(day, self.day), ahead.provisional
        self.mean[:, FAST:] *= kept
        rows = self.covariance[:, FAST:] * kept[:, :, None]
        rows[:, :, FAST:] = rows[:, :, FAST:] * kept[:, None] + self._fresh(kept)[:, None] * _DIAGONAL
        self.covariance[:, FAST:], self.covariance[:, :, FAST:] = rows, rows.mT
        residuals = np.where(present, (values - self.normal.mean) / self.normal.unit - ahead.mean, 0)
        precision = present / np.maximum(np.sqrt(ahead.variance), np.abs(residuals) / OUTLYING)
        errors, root = residuals * precision, ahead.cross * precision[:, None]
        self.mean += root * errors[:, None]
        add_outer(self.covariance, -root, root)
        self._learn_noise(ahead, errors, present)
        return Step(present, ahead.regressors, kept, root * precision[:, None], precision, errors)

    def _learn_noise(self, ahead: Forecast, errors: Array, present: Any) -> None:
        # Differences of errors show the noise but not a shift, so damage cannot hide by raising it.
        excess = present * ((errors - self.last_errors) ** 2 / 2 - 1)
        self.last_errors = np.where(present, errors, self.last_errors)
        low, high = _VOLATILITY_RANGE
        self.volatility = np.minimum(np.maximum(self.volatility * (1 + _VOLATILITY_RATE * excess), low), high)
        if ahead.beyond.any():
            cross = self.widening_covariance @ ahead.beyond
            gain = present[:, None] * cross / (cross @ ahead.beyond + _SPREAD_NOISE)[:, None]
            above = self.widening @ ahead.beyond > 0
            self.widening += gain * np.where(above | (errors**2 > 1), errors**2 - 1, 0)[:, None]
            self.widening_covariance -= gain[:, :, None] * cross[:, None]

    def effect(self, regressors: Array) -> Array:
        """w·φ: what the conditions add, compared with the reference ones."""
        return np.asarray((regressors[:, :CONSTANT] * self.mean[:, :CONSTANT]).sum(axis=1))

    def effect_variance(self, regressors: Array) -> Array:
        part = regressors[:, :CONSTANT]
        cross = np.matmul(self.covariance[:, :CONSTANT, :CONSTANT], part[:, :, None])[:, :, 0]
        return np.asarray(np.maximum((part * cross).sum(axis=1), 0))

    def furthest_covariate(self, ahead: Forecast) -> int:
        """The covariate that is furthest beyond the range seen while learning."""
        basis = self.normal.basis
        ramps = (ahead.regressors[0, :CONSTANT] + self.normal.centre)[: len(basis.kind)]
        distances = np.bincount(basis.input, ramps * basis.reach * ~basis.seen)
        return int(distances.argmax()) // len(LAGS)

    def shift(self) -> tuple[Array, Array]:
        """The mean and variance of the confirmed change, level + slope t, at the filter's time."""
        along = np.array([1, self.day])
        variance = self.covariance[:, LEVEL:FAST, LEVEL:FAST] @ along @ along
        return self.mean[:, LEVEL:FAST] @ along, np.maximum(variance, 1e-12)

    def add(self, directions: Array, mean: Array | float, variance: Array | float) -> None:
        """Adds an independent uncertain amount along (channels, states)."""
        root = directions * np.sqrt(np.reshape(variance, (-1, 1)))
        self.mean += directions * np.reshape(mean, (-1, 1))
        self.covariance += root[:, :, None] * root[:, None]

    def absorb_change(self, with_slope: bool) -> None:
        """Makes the confirmed change part of normal behaviour; without its slope, as it stands now."""
        move = np.eye(self.mean.shape[1])
        move[LEVEL, LEVEL] = move[SLOPE, SLOPE] = 0
        move[CONSTANT, LEVEL] = 1
        move[DRIFT if with_slope else CONSTANT, SLOPE] = 1 if with_slope else self.day
        self.mean, covariance = self.mean @ move.T, move @ self.covariance @ move.T
        self.covariance[:] = (covariance + covariance.transpose(0, 2, 1)) / 2

    def state(self) -> State:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"normal": asdict(self.normal)}

    @classmethod
    def restored(cls, state: State) -> Self:
        normal = Normal(**state["normal"] | {"basis": Basis(**state["normal"]["basis"])})
        values: State = state | {"normal": normal}
        return cls(**values)
