"""Models that are linear structures, M ẍ + C ẋ + K x = −M ι a, with x relative to ground accelerating at a.

This is what `analyze` and the kinds of dynamic evidence may ask of such a model. Units are SI. In shapes,
`...` is that of the parameters: (), (particles,) or (times, particles). A particle that is no stable
structure has NaN in all its results, and does not disturb the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shm_daemon.arrays import Array, Mask
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin.base import SettingsT
from shm_daemon.plugin.features import Evidence
from shm_daemon.plugin.models import Model, Scope


@dataclass(frozen=True)
class Response:
    """A quantity that a sensor could measure: `row` · x, or its first or second derivative (`order`).

    Displacements and velocities are relative to the ground; accelerations are absolute.
    """

    row: Array
    order: int = 0


@dataclass(frozen=True)
class Modes:
    """With x = `shapes` q: q̈ + `damping` q̇ + `frequencies`² q = −`participation` a."""

    frequencies: Array
    """(..., modes), undamped, in rad/s, rising."""
    shapes: Array
    """(..., degrees of freedom, modes), of unit modal mass and arbitrary sign."""
    damping: Array
    """(..., modes, modes)."""
    participation: Array
    """(..., modes)."""
    classical: bool
    """Whether `damping` is diagonal, so that the modes move independently."""

    @property
    def ratios(self) -> Array:
        """(..., modes), each mode's share of critical damping."""
        return np.asarray(np.diagonal(self.damping, axis1=-2, axis2=-1) / (2 * self.frequencies))

    def state_matrix(self) -> Array:
        """(..., 2 modes, 2 modes), for the state (q, q̇)."""
        count = self.frequencies.shape[-1]
        matrix = np.zeros((*self.damping.shape[:-2], 2 * count, 2 * count))
        matrix[..., :count, count:] = np.eye(count)
        matrix[..., count:, :count] = -np.eye(count) * self.frequencies[..., None] ** 2
        matrix[..., count:, count:] = -self.damping
        return matrix

    def output_matrix(self, responses: Sequence[Response]) -> Array:
        """(..., responses, 2 modes), from (q, q̇). An acceleration leaves out any force's direct effect."""
        rows = []
        for response in responses:
            modal = response.row @ self.shapes
            if response.order == 2:
                parts = -modal * self.frequencies**2, -(modal[..., None, :] @ self.damping)[..., 0, :]
            else:
                parts = (0 * modal, modal) if response.order else (modal, 0 * modal)
            rows.append(np.concatenate(np.broadcast_arrays(*parts), axis=-1))
        return np.stack(np.broadcast_arrays(*rows), axis=-2)


@dataclass(frozen=True)
class System:
    """Matrices of shape (..., n, n); one that no parameter changes may be just (n, n)."""

    mass: Array
    """A degree of freedom may have none, like a beam's rotation; each such takes away one mode."""
    stiffness: Array
    influence: Array
    """(n,), ι: the displacements when the ground moves by one."""
    ratio: Array
    """(...), a share of critical damping in every mode."""
    dashpots: Array | None = None
    """Damping beyond `ratio`."""

    @cached_property
    def modes(self) -> Modes:
        frequencies, shapes = _undamped_modes(self.mass, self.stiffness)
        ratio = np.where(self.ratio >= 0, self.ratio, np.nan)
        damping = (2 * ratio[..., None] * frequencies)[..., None] * np.eye(frequencies.shape[-1])
        if self.dashpots is not None:
            damping = damping + shapes.mT @ self.dashpots @ shapes
        participation = ((self.mass @ self.influence)[..., None, :] @ shapes)[..., 0, :]
        batch = damping.shape[:-2]
        return Modes(
            np.broadcast_to(frequencies, (*batch, *frequencies.shape[-1:])),
            np.broadcast_to(shapes, (*batch, *shapes.shape[-2:])),
            damping,
            np.broadcast_to(participation, (*batch, *frequencies.shape[-1:])),
            classical=self.dashpots is None,
        )

    @cached_property
    def damping(self) -> Array:
        """C, with the modal ratio written as a matrix."""
        if self.dashpots is not None and not self.ratio.any():
            return self.dashpots
        momenta = self.mass @ self.modes.shapes
        modal = (momenta * (2 * self.ratio[..., None] * self.modes.frequencies)[..., None, :]) @ momenta.mT
        return np.asarray(modal if self.dashpots is None else modal + self.dashpots)


def finite_or_identity(matrices: Array) -> tuple[Array, Mask]:
    """LAPACK fails a whole batch for one bad matrix, so those are replaced. Also says which were good."""
    good = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    if good.all():
        return matrices, good
    return np.where(good[..., None, None], matrices, np.eye(matrices.shape[-1])), good


def _undamped_modes(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    size = mass.shape[-1]
    diagonals = np.diagonal(mass, axis1=-2, axis2=-1).reshape(-1, size)
    light = (diagonals == 0).any(axis=0) & ~np.nan_to_num(diagonals).any(axis=0)
    if light.any() and not light.all():
        return _condensed_modes(mass, stiffness, np.asarray(light))
    if np.nan_to_num(mass[..., ~np.eye(size, dtype=bool)]).any():
        mass, good = finite_or_identity(mass)
        values, axes = np.linalg.eigh(mass)
        basis = axes / np.sqrt(np.where((values > 0) & good[..., None], values, np.nan))[..., None, :]
    else:
        values = np.diagonal(mass, axis1=-2, axis2=-1)
        basis = np.eye(size) / np.sqrt(np.where(values > 0, values, np.nan))[..., None, :]
    scaled, good = finite_or_identity(basis.mT @ stiffness @ basis)
    squares, vectors = np.linalg.eigh(scaled)
    stable = np.where(good & (squares[..., 0] > 1e-15 * squares[..., -1]), 1.0, np.nan)[..., None]
    return np.sqrt(squares * stable), basis @ vectors * stable[..., None]


def _condensed_modes(mass: Array, stiffness: Array, light: Mask) -> tuple[Array, Array]:
    """Degrees of freedom without mass follow the others statically, which is exact."""
    heavy = ~light
    inner, _ = finite_or_identity(stiffness[..., light, :][..., light])
    regular = (np.linalg.slogdet(inner).sign > 0)[..., None, None]
    coupling = np.where(regular, stiffness[..., light, :][..., heavy], np.nan)
    following = -np.linalg.solve(np.where(regular, inner, np.eye(light.sum())), coupling)
    condensed = stiffness[..., heavy, :][..., heavy] + coupling.mT @ following
    frequencies, leading = _undamped_modes(mass[..., heavy, :][..., heavy], condensed)
    shapes = np.empty((*leading.shape[:-2], len(light), leading.shape[-1]))
    shapes[..., heavy, :], shapes[..., light, :] = leading, following @ leading
    return frequencies, shapes


@dataclass(frozen=True)
class IdentifiedMode:
    """One measured mode. Which of the model's modes it is may not be known."""

    frequency: float
    """In Hz."""
    rows: Array
    """(sensors, degrees of freedom): where the shape was measured. There may be none."""
    shape: Array
    """(sensors,), of any scale and sign."""
    number: int | None = None
    """Counted from 1, where the user has said."""


class StateSpace(NamedTuple):
    """Next state = `transition` · state + w, and readings = `observation` · state + v.

    Matrices are (particles, rows, columns). `process`, `noise` and `cross` are Var w, Var v and Cov(w, v).
    """

    transition: Array
    process: Array
    observation: Array
    noise: Array
    cross: Array
    start: Array
    """The covariance of the state at the first sample. Its mean is zero."""
    readings: Array
    """(samples, sensors), with NaN for a missing one."""


class LinearModel(Model[SettingsT], ABC):
    """A model whose parameters give a `System`."""

    @abstractmethod
    def system(self, scope: Scope) -> System:
        """The structure as it is measured. A plain dictionary of all the parameters will do for `scope`."""

    @abstractmethod
    def responses(self) -> Mapping[str, Response]:
        """By name, such as `displacement1`, `drift2` or `acceleration3`."""

    @abstractmethod
    def stiffness_terms(self) -> tuple[Array, Mapping[str, Array]]:
        """K₀ and, by parameter θᵢ, Kᵢ in K = K₀ + Σ θᵢ Kᵢ, for the structure without a damper."""

    def identified_modes(self, evidence: Evidence) -> Sequence[IdentifiedMode]:
        """The modes in one piece of the model's own evidence; none if it is of another kind.

        Their relative errors are the parameters `frequency_cov` and `shape_cov`.
        """
        return ()

    def state_space(self, evidence: Evidence, scope: Scope) -> StateSpace | None:
        """For evidence that holds raw samples, those and their model, with the state (x, ẋ)."""
        return None

    def response(self, name: str) -> Response:
        responses = self.responses()
        if name not in responses:
            raise InputError(f"the model has no response '{name}'. {suggest(name, responses)}")
        return responses[name]


AnyLinearModel = LinearModel[Any]
