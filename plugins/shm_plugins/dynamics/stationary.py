"""The steady random response to white ground acceleration: Lyapunov's equation, solved pole by pole."""

import numpy as np

from shm_daemon.plugin import Array
from shm_daemon.plugin.linear import Modes, Response
from shm_plugins.dynamics.poles import find_poles


class Stationary:
    """For a two-sided spectral intensity of 1 m²/s³, under which E[zᵢ zⱼ] = −2π / (λᵢ + λⱼ)."""

    def __init__(self, modes: Modes) -> None:
        self._poles = find_poles(modes)
        values = np.where(self._poles.values.real < 0, self._poles.values, np.nan)
        with np.errstate(invalid="ignore"):
            self._plain = -np.pi / (values[..., None] + values[..., None, :])
            self._conjugate = -np.pi / (values[..., None] + values[..., None, :].conj())

    def variance(self, response: Response) -> Array:
        row = self._poles.residues([response])
        total = row @ self._plain @ row.mT + row @ self._conjugate @ row.conj().mT
        return np.asarray(np.maximum(total.real[..., 0, 0], 0))
