"""What the conditions leave unexplained: white noise, plus a ladder of Ornstein-Uhlenbeck processes.

Processes whose time constants rise in equal ratios add up to noise with long memory, and keep a Kalman
filter exact at any spacing. Their variances maximise the restricted likelihood, in which the regression is
integrated out, under a prior that neighbouring rungs are alike. Rungs slower than the record is long are
therefore as strong as the slowest that it shows, as in 1/f noise, and not zero. Beside them is one
smooth process (Matérn 3/2), for the slow swings that leave no trace between one reading and the next.
"""

from dataclasses import dataclass

import numpy as np

from shm_daemon.plugin import Array
from shm_daemon.plugin.kalman import Gaussians, Rows, Transitions, condition

_FASTEST_INTERVALS = 1.5
_SLOWEST_DAYS = 365.0
"""Anything slower is a trend."""
_SMOOTH_DAYS = {False: 90.0, True: 180.0}
"""The smooth process's time constant, by whether there are conditions. Where there are, their effects outlast
the longest lag: concrete creeps and ground drains for a year after an unusual load."""
_RATIO = 5.0
"""At this spacing the sum's spectrum is smooth."""
_MOST_RUNGS = 7
_NEIGHBOURS_DIFFER = 1.2
"""The prior deviation between the log variances of neighbouring rungs."""
_WHITE_DIFFERS = 3.0
"""And between the white noise and the first rung, which have little to do with each other."""
_SMOOTH_DIFFERS = 2.5
"""And between the last rung and the smooth process."""
_LOG_VARIANCES = (np.log(1e-8), np.log(10.0))
"""Bounds, as shares of the channel's whole variance."""


@dataclass(frozen=True)
class Noise:
    white: float
    variances: Array
    memories: Array
    """(rungs,): the time constants in days."""
    smooth: float
    smooth_days: float

    @classmethod
    def guess(cls, interval: float, conditioned: bool) -> "Noise":
        fastest = _FASTEST_INTERVALS * interval
        slowest = max(_SLOWEST_DAYS, _RATIO * fastest)
        rungs = min(round(np.log(slowest / fastest) / np.log(_RATIO)) + 1, _MOST_RUNGS)
        return cls(
            0.05, np.full(rungs, 0.02), np.geomspace(fastest, slowest, rungs), 0.01, _SMOOTH_DAYS[conditioned]
        )

    @property
    def total(self) -> float:
        return self.white + self.smooth + float(self.variances.sum())


def smooth_transition(lapses: Array) -> tuple[Array, Array]:
    """Carries and shocks (..., 2, 2) of a drive and the smooth process that follows it, with variance 1.

    `lapses` are in its time constants.
    """
    from scipy.special import gammainc

    along = np.minimum(lapses, 1e3)
    carries, shocks = np.zeros((2, *along.shape, 2, 2))
    carries[..., 0, 0] = carries[..., 1, 1] = kept = np.exp(-along)
    carries[..., 1, 0] = along * kept
    drive, both, own = 2 * gammainc(1, 2 * along), gammainc(2, 2 * along), gammainc(3, 2 * along)
    shocks[..., 0, 0] = root = np.sqrt(drive)
    shocks[..., 1, 0] = shared = both / (root + 1e-300)
    shocks[..., 1, 1] = np.sqrt(np.maximum(own - shared**2, 0))
    return carries, shocks


def whiten(noise: Noise, days: Array, inflation: Array, columns: Array) -> tuple[Array, float]:
    """L⁻¹ columns and log |K|, where K = LLᵀ is the noise's covariance, with `inflation` on the white part.

    `columns` is (readings, any), and `days` may run either way.
    """
    size, apart = len(noise.memories) + 2, np.abs(np.diff(days, prepend=np.inf))
    rungs, kept = np.arange(2, size), np.exp(-apart[:, None] / noise.memories)
    shocks, carries = np.zeros((2, len(days), size, size, 1))
    carries[:, :2, :2, 0], shocks[:, :2, :2, 0] = smooth_transition(apart / noise.smooth_days)
    shocks[:, :2, :2] *= np.sqrt(noise.smooth)
    carries[:, rungs, rungs, 0] = kept
    shocks[:, rungs, rungs, 0] = np.sqrt(noise.variances * (1 - kept * kept))
    loadings = np.ones((len(days), size, 1))
    loadings[:, 0] = 0
    start = Gaussians(np.zeros((size, columns.shape[1])), np.zeros((size, size, 1)))
    rows = Rows(np.array(columns, order="C"), loadings, np.sqrt(noise.white * inflation)[:, None])
    errors, spreads = condition(start, rows, Transitions(shocks, carries))[1]
    return errors / spreads, float(2 * np.log(spreads).sum())


def fit_noise(days: Array, values: Array, design: Array, inflation: Array, guess: Noise) -> Noise:
    """The coefficients of `design` (readings, any) have independent standard normal priors."""
    from scipy.optimize import minimize

    columns, prior = np.column_stack([design, values]), np.diag([*np.ones(design.shape[1]), 1e-12])
    differ = np.array(
        [_WHITE_DIFFERS, *np.full(len(guess.memories) - 1, _NEIGHBOURS_DIFFER), _SMOOTH_DIFFERS]
    )

    def shaped(logs: Array) -> Noise:
        variances = np.exp(logs)
        return Noise(
            float(variances[0]), variances[1:-1], guess.memories, float(variances[-1]), guess.smooth_days
        )

    def deviance(logs: Array) -> float:
        white, log_determinant = whiten(shaped(logs), days, inflation, columns)
        squares = white.T @ white + prior
        inner, moment = squares[:-1, :-1], squares[:-1, -1]
        misfit = squares[-1, -1] - moment @ np.linalg.solve(inner, moment)
        roughness = ((np.diff(logs) / differ) ** 2).sum()
        return float(log_determinant + np.linalg.slogdet(inner)[1] + misfit + roughness)

    start = np.clip(np.log([guess.white, *guess.variances, guess.smooth]), *_LOG_VARIANCES)
    # A tenth of a unit of deviance is far inside the estimate's own error.
    tolerance = 0.1 / max(abs(deviance(start)), 1.0)
    options = {"maxiter": 30, "ftol": tolerance, "eps": 1e-4}
    bounds = [_LOG_VARIANCES] * len(start)
    return shaped(minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options).x)
