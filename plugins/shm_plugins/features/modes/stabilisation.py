"""Gathers the poles that come back at order after order with the same frequency, damping and shape."""

import numpy as np

from shm_daemon.plugin import Array
from shm_plugins.features.modes.subspace import Poles
from shm_plugins.signals.windows import Complex

_SAME_FREQUENCY = 0.01
_SAME_DAMPING = 0.3
_SAME_SHAPE = 0.9
_LEAST_SHARE = 0.25
"""Of the orders, in which a mode must be stable."""


def assurance(first: Complex, second: Complex) -> Array:
    """The modal assurance criterion between each row of one and each of the other, all of unit length."""
    return np.asarray(np.abs(first.conj() @ second.T) ** 2)


def stable_clusters(poles: Poles, orders: int, damping: tuple[float, float]) -> tuple[Complex, Complex]:
    """One pole and shape for each cluster, the fullest first."""
    ratios = -poles.values.real / np.abs(poles.values)
    kept = (ratios >= damping[0]) & (ratios <= damping[1])
    values, shapes, ranks, ratios = poles.values[kept], poles.shapes[kept], poles.ranks[kept], ratios[kept]
    frequencies = np.log(np.abs(values))
    gaps, alike = np.abs(frequencies[:, None] - frequencies), assurance(shapes, shapes) > _SAME_SHAPE
    # A well-damped mode's frequency is less sharply defined.
    near = alike & (gaps < np.maximum(_SAME_FREQUENCY, ratios / 3)[:, None])
    steady = np.abs(ratios[:, None] - ratios) < _SAME_DAMPING * ratios[:, None] + 0.001
    free = (near & steady & (ranks[:, None] == ranks + 1)).any(axis=1)
    found_values, found_shapes = [], []
    while free.any():
        members = np.flatnonzero(near[np.argmax(near[:, free].sum(axis=1) * free)] & free)
        if len(set(ranks[members])) < max(_LEAST_SHARE * orders, 2):
            break
        ratio, frequency = np.median(ratios[members]), np.exp(np.median(frequencies[members]))
        found_values.append(frequency * (-ratio + 1j * np.sqrt(1 - ratio**2)))
        found_shapes.append(np.linalg.svd(shapes[members], full_matrices=False).Vh[0])
        # At high orders a mode splits into several, all within its own peak.
        within = np.abs(frequencies - np.log(frequency)) < np.maximum(ratios + ratio, 2 * _SAME_FREQUENCY)
        free &= ~(within & alike[members].any(axis=0))
        free[members] = False
    return np.array(found_values, complex), np.array(found_shapes, complex).reshape(-1, shapes.shape[1])
