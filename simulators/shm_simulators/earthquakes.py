"""Made-up earthquakes, and the exact response of a structure to one."""

import numpy as np

from shm_daemon.plugin import Array

RATE = 50


def ground_motion(generator: np.random.Generator, seconds: float, peak: float) -> Array:
    """In m/s² at `RATE`: noise with Kanai and Tajimi's spectrum, which swells and then dies away."""
    count = round(seconds * RATE)
    hertz = np.fft.rfftfreq(count, 1 / RATE)
    ratio = hertz / generator.uniform(1.5, 3.5)
    soil = (1 + 1.2j * ratio) / (1 - ratio**2 + 1.2j * ratio)
    no_drift = hertz**2 / (hertz**2 + 0.3**2)
    noise = np.fft.irfft(np.fft.rfft(generator.standard_normal(count)) * soil * no_drift, count)
    progress = np.linspace(0, 5, count)
    motion = noise * progress**2 * np.exp(-2 * progress)
    return np.asarray(motion * peak / np.abs(motion).max())


def natural_modes(masses: Array, stiffness: Array) -> tuple[Array, Array]:
    """Frequencies in rad/s, and shapes of unit modal mass in columns."""
    roots = np.sqrt(masses)
    squares, vectors = np.linalg.eigh(stiffness / np.outer(roots, roots))
    return np.sqrt(squares), vectors / roots[:, None]


def absolute_accelerations(masses: Array, stiffness: Array, damping: float, ground: Array) -> Array:
    """(samples, masses), from rest, with a share of critical damping in every mode."""
    from scipy.signal import lsim

    (frequencies, shapes), count = natural_modes(masses, stiffness), len(masses)
    viscous = shapes * 2 * damping * frequencies @ shapes.T * masses
    restoring = -np.hstack([stiffness / masses[:, None], viscous])
    dynamics = np.vstack([np.eye(count, 2 * count, count), restoring])
    load = np.repeat([0.0, -1.0], count)[:, None]
    times = np.arange(len(ground)) / RATE
    return np.asarray(lsim((dynamics, load, restoring, np.zeros((count, 1))), ground, times)[1])


def chain_stiffness(springs: Array) -> Array:
    """Of springs in a row, the first of them fixed to the ground."""
    stretches = np.diff(np.eye(len(springs)), axis=0, prepend=0)
    return np.asarray(stretches.T * springs @ stretches)
