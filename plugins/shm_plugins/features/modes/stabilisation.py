"""Gathers the poles that come back at order after order with the same frequency, damping and shape."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.plugin import Array
from shm_plugins.features.modes.subspace import Poles
from shm_plugins.signals.windows import Complex

_SAME_FREQUENCY = 0.01
_SAME_DAMPING = 0.3
_SAME_SHAPE = 0.9
_LEAST_SHARE = 0.25
"""Of the orders, in which a mode must be stable."""


def assurance(first: Complex, second: Complex) -> Array:
    """The modal assurance criterion between shapes of unit length, which lie along the last axis."""
    return np.asarray(np.abs(np.vecdot(first, second)) ** 2)


def stable_clusters(poles: Sequence[Poles], damping: tuple[float, float]) -> Poles:
    """From the poles of rising orders, one for each cluster, the fullest first."""
    plausible = [each.chosen((each.ratios >= damping[0]) & (each.ratios <= damping[1])) for each in poles]
    stable = [own.chosen(_repeats(own, lower)) for lower, own in pairwise(plausible)]
    joined = Poles(*(np.concatenate(part) for part in zip(*stable, strict=True)))
    ranks = np.repeat(np.arange(len(stable)), [len(each.values) for each in stable])
    frequencies, ratios = np.abs(joined.values), joined.ratios
    rows, columns = _neighbours(joined, joined)
    free, values, shapes = np.ones(len(ranks), dtype=bool), [], []
    while free.any():
        fullest = np.bincount(rows, free[rows] & free[columns]).argmax()
        members = columns[(rows == fullest) & free[columns]]
        if len(set(ranks[members])) < max(_LEAST_SHARE * len(poles), 2):
            break
        ratio, frequency = np.median([ratios[members], frequencies[members]], axis=1)
        values.append(frequency * (-ratio + 1j * np.sqrt(1 - ratio**2)))
        shapes.append(np.linalg.svd(joined.shapes[members], full_matrices=False).Vh[0])
        # At high orders a mode splits into several, all within its own peak.
        within = np.abs(frequencies / frequency - 1) < np.maximum(ratios + ratio, 2 * _SAME_FREQUENCY)
        free &= ~(within & (assurance(joined.shapes, shapes[-1]) > _SAME_SHAPE))
        free[members] = False
    return Poles(np.array(values, complex), np.array(shapes, complex))


def _neighbours(first: Poles, second: Poles) -> tuple[Indices, Indices]:
    """The pairs that agree in frequency and shape. A well-damped mode's frequency is less sharply defined."""
    frequencies = np.abs(first.values)[:, None]
    reach = np.maximum(_SAME_FREQUENCY, first.ratios / 3)[:, None] * frequencies
    rows, columns = np.nonzero(np.abs(frequencies - np.abs(second.values)) < reach)
    alike = assurance(first.shapes[rows], second.shapes[columns]) > _SAME_SHAPE
    return rows[alike], columns[alike]


def _repeats(own: Poles, lower: Poles) -> Indices:
    rows, columns = _neighbours(own, lower)
    ratios = own.ratios[rows]
    return np.unique(rows[np.abs(ratios - lower.ratios[columns]) < _SAME_DAMPING * ratios + 0.001])
