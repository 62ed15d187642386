"""Puts right an estimate that was made under a stand-in density, by trying the true one at some draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.weights import normalise, resample
from shm_daemon.inference.posterior import LogRatio
from shm_daemon.reliability.probability import Probability

Draws = tuple[Array, Array]
"""Points and their weights."""

_CHECKS = (256, 4096)
_QUIET = 0.05
"""The error of the correction, as a share, beyond which it is made again from many draws."""
_FEWEST_EFFECTIVE = 40
"""With fewer, the draws that matter most may not have been made, and their error is unknown."""
_UNRELIABLE = "The summary of older readings could not be checked against the readings themselves."


def corrected(
    found: Probability,
    failing: Draws,
    whole: Draws,
    errors: Sequence[LogRatio],
    generator: np.random.Generator,
) -> Probability:
    if not errors or not failing[1].any():
        return found
    for count in _CHECKS:
        chosen = np.hstack(
            [points[:, resample(weights, count, generator)] for points, weights in (failing, whole)]
        )
        halves = np.sum([error(chosen, generator) for error in errors], axis=0).reshape(2, -1)
        (first, first_total), (second, second_total) = (
            normalise(np.nan_to_num(half, nan=-np.inf)) for half in halves
        )
        noise, effective = (
            float(np.linalg.norm(first - second)),
            1 / max(first @ first, second @ second, 1 / count),
        )
        if not np.isfinite(first_total - second_total):
            return found.doubted(_UNRELIABLE)
        if noise <= max(_QUIET, found.cov):
            break
    value = min(found.value * float(np.exp(first_total - second_total)), 1.0)
    result = replace(found, value=value, error=value * float(np.hypot(found.cov, noise)))
    return result.doubted(_UNRELIABLE if effective < _FEWEST_EFFECTIVE else None)
