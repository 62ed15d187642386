"""Fits one channel to the learning period: which regressors matter, the noise, and how its size varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_daemon.plugin import Array
from shm_plugins.behaviour.residuals import Covariance, Noise, fit_noise

OUTLYING = 3.5
"""Deviations beyond which a reading's noise is taken to have been larger than usual."""
_SPREAD_STEP = 0.3
"""The prior deviation of the log variance's rise across one ramp."""


@dataclass(frozen=True)
class Fit:
    """In the units of the values given."""

    coefficients: Array
    variances: Array
    """Each coefficient's prior variance."""
    noise: Noise
    spread: Array
    """The log of the noise's relative variance is `spread` · the spread's regressors."""


def fit_channel(
    days: Array, values: Array, design: Array, groups: Any, shape: Array, slow_days: float
) -> Fit:
    """`values` has mean 0 and deviation 1. The columns of `design` in one of `groups` share a prior variance,
    which maximises the evidence. `shape` holds the spread's centred regressors."""
    count = len(days)
    step = max(float(np.median(np.diff(days))), 1e-8)
    noise = Noise(0.05, 0.05, 0.02, min(5 * step, slow_days), slow_days)
    variances: Array
    spread: Array
    variances, inflation, spread = np.full(design.shape[1], 0.1), np.ones(count), np.zeros(shape.shape[1])
    rounds = 3 if shape.size else 2
    for _ in range(rounds):
        scale = np.exp(shape @ spread / 2)
        columns = np.column_stack([design, values]) / scale[:, None]
        covariance = Covariance(noise, days, inflation)
        products = covariance.products(columns)
        coefficients, variances = _relevance(products[:-1, :-1], products[:-1, -1], groups, variances)
        residuals = values - design @ coefficients
        # K⁻¹r is proportional to each reading's distance from what all the others predict.
        apart = covariance.solve((residuals / scale)[:, None])[:, 0] * inflation
        inflation = np.maximum((apart / _robust_sd(apart) / OUTLYING) ** 2, 1)
        spread = _fit_spread(residuals / np.sqrt(inflation), shape)
        noise = fit_noise(days, residuals / np.exp(shape @ spread / 2), inflation, noise)
    return Fit(coefficients, variances, noise, spread)


def _robust_sd(values: Array) -> float:
    sd = float(np.sqrt(np.mean(values**2))) + 1e-150
    for _ in range(5):
        sd = float(np.sqrt(np.mean(np.minimum(values**2, (OUTLYING * sd) ** 2)))) + 1e-150
    return sd


def _relevance(gram: Array, moment: Array, groups: Any, variances: Array) -> tuple[Array, Array]:
    """MacKay's iteration: a group's variance is Σ w² over the number of its well-determined directions."""
    variances = np.maximum(variances, 1e-4 * variances.max())
    coefficients = np.zeros(len(moment))
    for _ in range(20):
        live = np.flatnonzero(variances > 1e-12)
        root = np.sqrt(variances[live])
        inverse = np.linalg.inv(gram[np.ix_(live, live)] * np.outer(root, root) + np.eye(len(live)))
        coefficients, determined = np.zeros(len(moment)), np.zeros(len(moment))
        coefficients[live] = root * (inverse @ (root * moment[live]))
        determined[live] = 1 - np.diag(inverse)
        shared = np.bincount(groups, coefficients**2) / np.maximum(np.bincount(groups, determined), 1e-12)
        # A group that settles a small part of one direction only fits the noise.
        variances = np.minimum(shared * (np.bincount(groups, determined) > 0.01), 1e4)[groups]
    return coefficients, variances


def _fit_spread(residuals: Array, shape: Array) -> Array:
    """A penalised gamma regression of the squared residuals, by Fisher scoring."""
    squares = (residuals / _robust_sd(residuals)) ** 2
    memory = min(float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)) ** 2, 0.95)
    weight = (1 - memory) / (1 + memory) / 2
    design = np.column_stack([np.ones(len(squares)), shape])
    penalty = np.diag([1e-3, *np.full(shape.shape[1], _SPREAD_STEP**-2)])
    inverse = np.linalg.inv(weight * design.T @ design + penalty)
    found = np.zeros(design.shape[1])
    for _ in range(15):
        excess = np.minimum(squares / np.exp(design @ found), 16) - 1
        step = inverse @ (weight * design.T @ excess - penalty @ found)
        found += step / max(1, np.abs(design @ step).max())
    return np.asarray(found[1:])
