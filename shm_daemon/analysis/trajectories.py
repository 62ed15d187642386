"""Forward filtering and backward sampling, for x′ = A x + w and y = C x + v with standard normal w and v."""

import numba
import numpy as np

from shm_daemon.arrays import Array

_STEADY = 1e-7
"""A relative change of the covariance under which the gains are kept for the next sample."""


@numba.njit(cache=True, fastmath={"reassoc", "contract"})  # type: ignore[untyped-decorator]
def sample_states(
    transition: Array, observation: Array, start: Array, readings: Array, noise: Array
) -> Array:
    """(samples, states): a trajectory given all the readings, which are (samples, sensors) with NaN for gaps.

    `start` is the first state's covariance. `noise` is (samples, states); zeros give the smoothed mean.
    With the filtered mean μ and covariance P, and G = P Aᵀ (A P Aᵀ + I)⁻¹, each state given the next one
    has the mean μ + G (x′ − A μ) and the covariance P − G A P.
    """
    (count, size), sensors = noise.shape, len(observation)
    states, forecasts = np.empty((count, size)), np.zeros((count + 1, size))
    smoothers, roots = np.empty((count, size, size)), np.empty((count, size, size))
    stage, gains = np.empty(count, np.int64), np.zeros((sensors, size))
    predicted, filtered, current, steady = start.copy(), start.copy(), -1, False
    for time in range(count):
        for sensor in range(sensors):
            steady = steady and np.isnan(readings[time, sensor]) == np.isnan(readings[time - 1, sensor])
        if not steady:
            current, filtered = current + 1, predicted.copy()
            for sensor in range(sensors):
                if not np.isnan(readings[time, sensor]):
                    shared = filtered @ observation[sensor]
                    gains[sensor] = shared / (1 + shared @ observation[sensor])
                    filtered -= np.outer(gains[sensor], shared)
            carried = transition @ filtered
            following = carried @ transition.T + np.eye(size)
            following = (following + following.T) / 2
            smoothers[current] = np.linalg.solve(following, carried).T
            roots[current] = np.linalg.cholesky(filtered - smoothers[current] @ carried)
            steady = np.abs(following - predicted).max() < _STEADY * following.max()
            predicted = following
        stage[time] = current
        for row in range(size):
            states[time, row] = forecasts[time, row]
        for sensor in range(sensors):
            surprise = readings[time, sensor]
            if not np.isnan(surprise):
                for row in range(size):
                    surprise -= observation[sensor, row] * states[time, row]
                for row in range(size):
                    states[time, row] += gains[sensor, row] * surprise
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += transition[row, column] * states[time, column]
            forecasts[time + 1, row] = total
    states[-1] += np.linalg.cholesky(filtered) @ noise[-1]
    for time in range(count - 2, -1, -1):
        current = stage[time]
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += smoothers[current, row, column] * (
                    states[time + 1, column] - forecasts[time + 1, column]
                )
                total += roots[current, row, column] * noise[time, column]
            states[time, row] += total
    return states
