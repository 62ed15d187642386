"""What the conditions leave unexplained: white noise, plus a fast and a slow Ornstein-Uhlenbeck process.

Each process has a tridiagonal precision at any spacing, so a whole record is solved as one banded system.
"""

from dataclasses import dataclass

import numpy as np

from shm_daemon.plugin import Array

LEAST_SLOW = 0.08
"""The slow share of the variance. A record cannot show wander as slow as itself, so some is assumed."""


@dataclass(frozen=True)
class Noise:
    white: float
    fast: float
    slow: float
    """Variances."""
    fast_days: float
    slow_days: float

    @property
    def total(self) -> float:
        return self.white + self.fast + self.slow


class Covariance:
    """K = diag(white × inflation) + Σ variance × exp(−|Δt| / τ)."""

    def __init__(self, noise: Noise, days: Array, inflation: Array) -> None:
        from scipy.linalg import cholesky_banded

        self.white = noise.white * inflation
        bands, log_prior = np.zeros((3, len(days), 2)), 0.0
        for part, (variance, memory) in enumerate(
            ((noise.fast, noise.fast_days), (noise.slow, noise.slow_days))
        ):
            kept = np.exp(-np.maximum(np.diff(days) / memory, 1e-8))
            precision = 1 / (variance * (1 - kept * kept))
            bands[0, 0, part] = 1 / variance
            bands[0, 1:, part] = precision
            bands[0, :-1, part] += kept * kept * precision
            bands[2, :-1, part] = -kept * precision
            log_prior += np.log(precision).sum() - np.log(variance)
        bands[0] += 1 / self.white[:, None]
        bands[1, :, 0] = 1 / self.white
        self._factor = cholesky_banded(bands.reshape(3, -1), lower=True, check_finite=False)
        self.log_determinant = 2 * np.log(self._factor[0]).sum() - log_prior + np.log(self.white).sum()

    def solve(self, columns: Array) -> Array:
        """K⁻¹ times (readings, columns)."""
        from scipy.linalg import cho_solve_banded

        scaled = columns / self.white[:, None]
        states = cho_solve_banded((self._factor, True), np.repeat(scaled, 2, axis=0), check_finite=False)
        return np.asarray(scaled - (states[::2] + states[1::2]) / self.white[:, None])

    def products(self, columns: Array) -> Array:
        """columnsᵀ K⁻¹ columns, which needs only half of a solution."""
        from scipy.linalg.lapack import dtbtrs

        scaled = columns / self.white[:, None]
        half, _ = dtbtrs(self._factor, np.repeat(scaled.T, 2, axis=1).T, uplo="L", overwrite_b=True)
        return np.asarray(columns.T @ scaled - half.T @ half)


def fit_noise(days: Array, residuals: Array, inflation: Array, guess: Noise) -> Noise:
    """Maximum likelihood, with the overall size profiled out. The slow time constant stays as guessed."""
    from scipy.optimize import minimize

    slow_days = guess.slow_days
    step = min(max(float(np.median(np.diff(days))), 1e-8), slow_days / 4)

    def shaped(point: Array, size: float = 1.0) -> Noise:
        fast, slow = float(point[0]), float(point[1])
        white = (1 - slow) * (1 - fast)
        return Noise(size * white, size * (1 - slow) * fast, size * slow, float(np.exp(point[2])), slow_days)

    def profile(point: Array) -> tuple[float, float]:
        covariance = Covariance(shaped(point), days, inflation)
        size = max(covariance.products(residuals[:, None]).item() / len(days), 1e-12)
        return np.log(size) + covariance.log_determinant / len(days), size

    bounds = [(0.05, 0.99), (LEAST_SLOW, 0.95), (np.log(step), np.log(slow_days))]
    start = [guess.fast / (guess.fast + guess.white), guess.slow / guess.total, np.log(guess.fast_days)]
    options = {"maxfun": 60, "ftol": 1e-4, "eps": 1e-5}
    best = minimize(
        lambda point: profile(point)[0], start, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return shaped(best, profile(best)[1])
