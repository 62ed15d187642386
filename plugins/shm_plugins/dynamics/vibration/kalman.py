"""The exact likelihood of a record under each particle's state-space model.

    x' = A x + w,    y = C x + v,    with covariances Q of w, R of v, and N between them.

A Kalman filter that starts at its steady covariance P has constant gains, so it needs no matrix products
in its loop. Starting from P + Δ instead only correlates its whitened innovations e: their covariance is
I + O Δ Oᵀ, where O stacks H Fᵗ, with F the filter's own transition and H the whitened C. So

    −2 log L = |e|² − gᵀ Δ (I + W Δ)⁻¹ g + log det(I + W Δ) + Σₜ log det(2π S),    W = OᵀO,  g = Oᵀe.

The same terms give the state at the end, so the filter carries on exactly across gaps and dead channels.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shm_daemon.arrays import Mask
from shm_daemon.plugin import Array
from shm_daemon.plugin.linear import StateSpace, finite_or_identity

_MOST_DOUBLINGS = 40
_CHUNK = 128
"""Particles whose matrices fit in the processor's cache together."""
_STRIDE = 4
"""Samples taken in one step, which shares out the cost of moving the state."""


class _Steady(NamedTuple):
    covariance: Array
    step: Array
    """[[F, K], [H, J]], from the state and the readings to the next state and the whitened innovations."""
    log_determinant: Array


def log_likelihood(model: StateSpace) -> Array:
    """(particles,), with NaN for a particle whose matrices have any."""
    matrices = model[:-1]
    good = np.flatnonzero(np.all([np.isfinite(matrix).all(axis=(1, 2)) for matrix in matrices], axis=0))
    result = np.full(len(model.transition), np.nan)
    for first in range(0, len(good), _CHUNK):
        chosen = good[first : first + _CHUNK]
        result[chosen] = _filtered(StateSpace._make([*(each[chosen] for each in matrices), model.readings]))
    return result


def _filtered(model: StateSpace) -> Array:
    present = np.isfinite(model.readings)
    edges = [0, *(1 + np.flatnonzero((present[1:] != present[:-1]).any(axis=1))).tolist(), len(present)]
    mean, covariance = np.zeros_like(model.start[:, 0]), model.start
    total, filters = np.zeros(len(mean)), {}
    for start, stop in pairwise(edges):
        if not (sensors := present[start]).any():
            power, gained = power_sum(model.transition, model.process, stop - start)
            mean, covariance = _times(power, mean), power @ covariance @ power.mT + gained
            continue
        if (key := sensors.tobytes()) not in filters:
            filters[key] = _steady(model, sensors)
        gain, mean, covariance = _stretch(filters[key], model.readings[start:stop, sensors], mean, covariance)
        total += gain
    return total


def _stretch(steady: _Steady, readings: Array, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood of readings without a gap, and the state predicted after them."""
    from shm_plugins.dynamics.vibration.kalman_loop import filter_pass

    size, (count, sensors) = mean.shape[1], readings.shape
    closed, whitened = steady.step[:, :size, :size], steady.step[:, size:, :size]
    whole = count - count % _STRIDE
    squares, slope = np.zeros_like(mean[:, 0]), np.zeros_like(mean)
    if whole:
        strides = readings[:whole].reshape(-1, _STRIDE * sensors)
        mean, squares, slope = filter_pass(_lifted(steady.step, size), mean, strides)
    if whole < count:
        mean, more, last = filter_pass(steady.step, mean, readings[whole:])
        squares, slope = squares + more, slope + _times(np.linalg.matrix_power(closed.mT, whole), last)
    power, information = power_sum(closed.mT, whitened.mT @ whitened, count)
    excess = covariance - steady.covariance
    coupling, good = finite_or_identity(np.eye(size) + excess @ information)
    sign, log_coupling = np.linalg.slogdet(coupling)
    good &= sign > 0
    left = np.linalg.solve(np.where(good[:, None, None], coupling, np.eye(size)), excess)
    shift = _times(left, slope)
    deviance = squares + np.vecdot(slope, -shift) + log_coupling + count * steady.log_determinant
    return (
        np.where(good, -deviance / 2, np.nan),
        mean - _times(power.mT, shift),
        steady.covariance + power.mT @ left @ power,
    )


def _lifted(step: Array, size: int) -> Array:
    """The same filter, taking `_STRIDE` rows of readings at once."""
    sensors = step.shape[1] - size
    inputs = np.eye(size + _STRIDE * sensors)
    state, errors = inputs[:size], []
    for first in range(size, len(inputs), sensors):
        both = step[..., :size] @ state + step[..., size:] @ inputs[first : first + sensors]
        state = both[:, :size]
        errors.append(both[:, size:])
    return np.concatenate([state, *errors], axis=1)


def _steady(model: StateSpace, sensors: Mask) -> _Steady:
    observation, noise = model.observation[:, sensors], model.noise[:, sensors][:, :, sensors]
    cross, precision = model.cross[:, :, sensors], np.linalg.inv(noise)
    covariance = _riccati(
        model.transition - cross @ precision @ observation,
        observation.mT @ precision @ observation,
        model.process - cross @ precision @ cross.mT,
    )
    innovation, good = finite_or_identity(observation @ covariance @ observation.mT + noise)
    variances, axes = np.linalg.eigh(innovation)
    variances = np.where(good[:, None] & (variances > 0), variances, np.nan)
    whitening = axes.mT / np.sqrt(variances)[..., None]
    gain = (model.transition @ covariance @ observation.mT + cross) @ whitening.mT @ whitening
    step = np.block([[model.transition - gain @ observation, gain], [-whitening @ observation, whitening]])
    return _Steady(covariance, step, np.log(2 * np.pi * variances).sum(axis=1))


def _riccati(transition: Array, information: Array, covariance: Array) -> Array:
    """P = A P (I + G P)⁻¹ Aᵀ + Q, by doubling: each round doubles the number of steps that P has had."""
    identity = np.eye(transition.shape[-1])
    for _ in range(_MOST_DOUBLINGS):
        coupling, good = finite_or_identity(identity + covariance @ information)
        inverse = np.linalg.inv(coupling)
        carried = transition @ inverse
        gained = np.where(good[:, None, None], carried @ covariance @ transition.mT, np.nan)
        information = information + transition.mT @ information @ (inverse @ transition)
        transition, covariance = carried @ transition, covariance + (gained + gained.mT) / 2
        # Convergence is quadratic, so what is left is about the square of this.
        if not (gained.diagonal(0, 1, 2) > 1e-6 * covariance.diagonal(0, 1, 2)).any():
            break
    return covariance


def power_sum(matrix: Array, term: Array, count: int) -> tuple[Array, Array]:
    """Mⁿ and Σ Mᵗ T (Mᵗ)ᵀ over t < n, for n ≥ 1."""
    power, total = matrix, term
    for digit in f"{count:b}"[1:]:
        power, total = power @ power, total + power @ total @ power.mT
        if digit == "1":
            power, total = matrix @ power, term + matrix @ total @ matrix.mT
    return power, total


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
