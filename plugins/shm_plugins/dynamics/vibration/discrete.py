"""A structure's motion from one sample to the next, for the Kalman filter."""

from collections.abc import Sequence

import numpy as np

from shm_daemon.plugin import Array
from shm_daemon.plugin.linear import Modes, Response, StateSpace, finite_or_identity
from shm_plugins.dynamics.vibration.kalman import power_sum
from shm_plugins.dynamics.vibration.loading import with_mass
from shm_plugins.dynamics.vibration.settings import KalmanSettings

_FOREVER = 2**30


def discretise(
    modes: Modes,
    mass: Array,
    sensors: Sequence[Response],
    noise: Array,
    settings: KalmanSettings,
    step: float,
    readings: Array,
    at_rest: bool,
) -> StateSpace:
    """For the modal state (q, q̇), with `noise` the sensors' deviations and `step` in seconds."""
    particles, count = modes.frequencies.shape
    loads = settings.force * modes.shapes[:, with_mass(mass)].mT
    rates = np.zeros((particles, 3 * count, 3 * count))
    rates[:, : 2 * count, : 2 * count] = modes.state_matrix()
    rates[:, count : 2 * count, 2 * count :] = np.eye(count)
    moved = np.eye(3 * count) + step * rates if settings.steps == "euler" else _exponential(step * rates)
    transition, pushed = moved[:, : 2 * count, : 2 * count], moved[:, : 2 * count, 2 * count :] @ loads
    direct = np.array([sensor.row * (sensor.order == 2) for sensor in sensors]) @ modes.shapes @ loads
    to_modal, process = modes.shapes.mT @ mass, pushed @ pushed.mT
    process[:, :count, :count] += settings.displacement_step**2 * to_modal @ to_modal.mT
    process[:, count:, count:] += settings.velocity_step**2 * to_modal @ to_modal.mT
    return StateSpace(
        transition=transition,
        process=process,
        observation=modes.output_matrix(sensors),
        noise=np.diag(noise**2) + direct @ direct.mT,
        cross=pushed @ direct.mT,
        start=process if at_rest else _stationary(transition, process),
        readings=readings,
    )


def in_displacements(model: StateSpace, modes: Modes) -> StateSpace:
    """The same model for the state (x, ẋ)."""
    basis = np.kron(np.eye(2), modes.shapes)
    inverse = np.linalg.pinv(np.nan_to_num(basis))
    return model._replace(
        transition=basis @ model.transition @ inverse,
        process=basis @ model.process @ basis.mT,
        observation=model.observation @ inverse,
        cross=basis @ model.cross,
        start=basis @ model.start @ basis.mT,
    )


def _exponential(matrices: Array) -> Array:
    from scipy.linalg import expm

    safe, good = finite_or_identity(matrices)
    return np.where(good[:, None, None], expm(safe), np.nan)


@np.errstate(all="ignore")
def _stationary(transition: Array, process: Array) -> Array:
    """NaN for a particle whose motion would never die away."""
    power, covariance = power_sum(transition, process, _FOREVER)
    return np.where(np.abs(power).max(axis=(1, 2), keepdims=True) < 1e-6, covariance, np.nan)
