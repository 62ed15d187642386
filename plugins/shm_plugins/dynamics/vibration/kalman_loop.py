"""The steady-state Kalman filter's pass over the samples, for `lanes.WIDTH` particles at a time."""

import numpy as np

from shm_daemon.plugin import Array
from shm_plugins.dynamics.vibration.lanes import (
    WIDTH,
    as_lanes,
    compiled,
    in_all,
    multiply,
    pack,
    pack_matrices,
    unpack,
)


def filter_pass(step: Array, state: Array, readings: Array) -> tuple[Array, Array, Array]:
    """Runs [x'; e] = step [x; y] from `state`, (particles, n), over the rows y of `readings`.

    With step = [[F, K], [H, J]], returns the last x', Σ |e|² and Σₜ (Fᵗ)ᵀ Hᵀ eₜ.
    """
    count, size = state.shape
    forward, backward = pack_matrices(step), pack_matrices(step[..., :size].mT)
    states = pack(state)
    slopes, squares = np.empty_like(states), np.empty((len(states), WIDTH))
    work = np.zeros((2, forward.shape[1], WIDTH)), np.empty((*readings.shape, WIDTH))
    _run(forward, backward, np.ascontiguousarray(readings), states, squares, slopes, *work)
    return unpack(states, count), unpack(squares, count), unpack(slopes, count)


@compiled
def _run(
    forward: Array,
    backward: Array,
    readings: Array,
    states: Array,
    squares: Array,
    slopes: Array,
    spare: Array,
    errors: Array,
) -> None:
    samples, sensors = readings.shape
    size = states.shape[1]
    vectors, error = as_lanes(spare), as_lanes(errors)
    for group in range(len(states)):
        matrix, state, total = as_lanes(forward)[group], as_lanes(states)[group], in_all(0.0)
        old, new = vectors[0], vectors[1]
        for i in range(size):
            old[i] = state[i]
        for time in range(samples):
            for i in range(sensors):
                old[size + i] = in_all(readings[time, i])
            multiply(matrix, old, new)
            for i in range(sensors):
                error[time, i] = new[size + i]
                total += new[size + i] * new[size + i]
            old, new = new, old
        as_lanes(squares)[group] = total
        for i in range(size):
            state[i], old[i] = old[i], in_all(0.0)
        matrix = as_lanes(backward)[group]
        for time in range(samples - 1, -1, -1):
            for i in range(sensors):
                old[size + i] = error[time, i]
            multiply(matrix, old, new)
            old, new = new, old
        for i in range(size):
            as_lanes(slopes)[group, i] = old[i]
