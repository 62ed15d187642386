"""The chance that a random response leaves a band."""

import numpy as np

from shm_daemon.arrays import Array


def first_passage(deviation: Array, rate_deviation: Array, threshold: Array, duration: Array) -> Array:
    """The probability that a stationary Gaussian response passes ±`threshold` within `duration` seconds.

    Rice's rate of upcrossings is rate_deviation / (2π deviation) · exp(−threshold² / 2 deviation²).
    Crossings of the two sides are taken as one Poisson process.
    """
    crossings = rate_deviation / (2 * np.pi * deviation) * np.exp(-0.5 * (threshold / deviation) ** 2)
    return np.asarray(-np.expm1(-2 * crossings * duration))
