"""Which coordinates are integrated and which are sampled, found from the model's own arithmetic.

A coordinate is integrated if every reading with a normal error is linear in it, given the sampled ones, and
no other evidence reads it. A coordinate that drifts is always integrated, as its first value plus the
*stretches* of its walk. Evidence that is not linear and normal sees it through a *knot*: a sampled
coordinate that stands for its value at one age, and that the Kalman filter takes as a reading with no error.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.inference.algebra import Affine, FormError, Separable, has_form
from shm_daemon.inference.densities.mixture import Mixture, cholesky
from shm_daemon.inference.densities.walk import Walk
from shm_daemon.inference.evidence import Model, Term
from shm_daemon.inference.exact.kalman import Transitions
from shm_daemon.inference.posterior import Gaussians, Readout

_SAME_KNOT = 1e-10
"""A drift of this share of the prior's variance is too little for a knot of its own."""

KNOT_NOISE = 1e-9
"""In prior deviations. It is not quite zero, for a knot at an age when nothing has drifted yet."""

Knot = tuple[int, float]
"""A coordinate and an age."""


class Role(Enum):
    """How a series enters the density."""

    PLAIN = auto()
    """Scored row by row, from sampled coordinates alone."""
    FILTERED = auto()
    """Row by row, through each point's Kalman filter."""
    SUMMARISED = auto()
    """Through sufficient statistics."""


class Stretch(NamedTuple):
    coordinate: int
    start: float
    end: float


@dataclass(frozen=True)
class Frame:
    """A point is the `sampled` coordinates and then the knots; a Gaussian, the `linear` and the stretches."""

    walk: Walk
    linear: tuple[int, ...]
    roles: tuple[Role, ...] = ()
    moves: tuple[bool, ...] = ()
    """Whether each series reads a coordinate that drifts."""
    knots: tuple[Knot, ...] = ()
    cuts: tuple[float, ...] = ()
    """Past ages at which the walks are cut, so that their values then can be read too."""

    @cached_property
    def sampled(self) -> tuple[int, ...]:
        return tuple(coordinate for coordinate in range(len(self.walk)) if coordinate not in self.linear)

    def is_knotted(self, place: int) -> bool:
        return self.moves[place] and self.roles[place] is Role.PLAIN

    def sees_walks(self, place: int) -> bool:
        """Directly, and so in order of age."""
        return self.moves[place] and self.roles[place] is not Role.PLAIN

    @property
    def filters_walks(self) -> bool:
        """Whether the readings that see a walk must be scored row by row."""
        return (Role.FILTERED, True) in zip(self.roles, self.moves, strict=True)

    @cached_property
    def stretches(self) -> list[Stretch]:
        spans = zip((0.0, *self.cuts), (*self.cuts, np.inf), strict=True)
        return [Stretch(coordinate, *span) for span in spans for coordinate in self.walk.moving.tolist()]

    @cached_property
    def owners(self) -> list[int]:
        """The coordinate that each Gaussian state is a part of."""
        return [*self.linear, *(stretch.coordinate for stretch in self.stretches)]

    @cached_property
    def _spans(self) -> tuple[Array, Array, Array]:
        coordinates, starts, ends = np.array(self.stretches).reshape(-1, 3).T
        owners = coordinates.astype(int)
        return np.maximum(starts, self.walk.birth[owners]), ends, self.walk.drift[owners]

    def variances(self, before: Any, after: Any) -> Array:
        """What each stretch gains between two ages, or between two (rows, 1) arrays of them."""
        starts, ends, drifts = self._spans
        return np.asarray(drifts * np.maximum(np.minimum(after, ends) - np.maximum(before, starts), 0))

    def transitions(self, age: float, ages: Array) -> Transitions:
        """From `age` through `ages`, which are in order. Any before `age` count as made then."""
        later = np.maximum(ages, age)[:, None]
        before = age if len(ages) == 1 else np.vstack([[age], later[:-1]])
        shocks = np.zeros((len(ages), (size := len(self.stretches)) * size))
        np.sqrt(self.variances(before, later), out=shocks[:, :: size + 1])
        return Transitions(shocks.reshape(len(ages), size, size, 1))

    @cached_property
    def fixed_prior(self) -> Mixture:
        sampled = list(self.sampled)
        return Mixture.gaussian(np.zeros(len(sampled)), self.walk.correlation[np.ix_(sampled, sampled)])

    @cached_property
    def prior(self) -> Mixture:
        """Over whole points, knots included."""
        coordinates = np.array([*self.sampled, *(knot[0] for knot in self.knots)], dtype=int)
        drifts = np.array([0.0] * len(self.sampled) + [self._clock(*knot) for knot in self.knots])
        shared = np.minimum.outer(drifts, drifts) * (coordinates == coordinates[:, None])
        covariance = self.walk.correlation[np.ix_(coordinates, coordinates)] + shared
        return Mixture.gaussian(np.zeros(len(coordinates)), covariance)

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        order, fixed = [*self.sampled, *self.linear], len(self.sampled)
        root = cholesky(self.walk.correlation[np.ix_(order, order)])
        return np.linalg.solve(root[:fixed, :fixed].T, root[fixed:, :fixed].T).T, root[fixed:, fixed:, None]

    def first_values(self, points: Array) -> Gaussians:
        """The prior of the linear coordinates, given the sampled ones that they are correlated with."""
        gain, roots = self._regression
        return Gaussians(np.dot(gain, points[: len(self.sampled)]), roots)

    @cached_property
    def readout(self) -> Readout:
        """The present, and then the coordinates that drift at age zero and at each cut."""
        owners = np.array(self.owners, dtype=int)
        ends = np.array([0.0] * len(self.linear) + [stretch.end for stretch in self.stretches])
        rows = [owners == np.arange(len(self.walk))[:, None]]
        rows += [(owners == self.walk.moving[:, None]) & (ends <= age) for age in (0.0, *self.cuts)]
        return Readout(np.array(self.sampled, dtype=int), np.vstack(rows).astype(float))

    def symbols(self, points: Array) -> list[Any]:
        """The model's coordinates, with the integrated ones as symbols."""
        values = dict(zip(self.sampled, points, strict=False))
        return [values[j] if j in values else Affine.unit(j) for j in range(len(self.walk))]

    def at_knots(self, points: Array, ages: Array) -> list[Any]:
        """The model's coordinates for plain rows at these ages. Those that they cannot read are zero."""
        values: list[Any] = [np.zeros(points.shape[1])] * len(self.walk)
        for coordinate, row in zip(self.sampled, points, strict=False):
            values[coordinate] = row
        for coordinate in {knot[0] for knot in self.knots}:
            rows = points[len(self.sampled) + self._nearest(coordinate, ages)]
            values[coordinate] = rows[0] if len(ages) == 1 else rows
        return values

    def _clock(self, coordinate: int, age: Any) -> Any:
        return self.walk.drift[coordinate] * np.maximum(age - self.walk.birth[coordinate], 0)

    def _nearest(self, coordinate: int, ages: Array) -> Indices:
        own = np.array([index for index, knot in enumerate(self.knots) if knot[0] == coordinate])
        apart = ages[:, None] - np.array([self.knots[index][1] for index in own])
        return np.asarray(own[np.abs(apart).argmin(axis=1)])

    def missing_knots(self, model: Model, source: str, age: float) -> list[Knot]:
        return [
            (coordinate, age)
            for coordinate in model.coordinates(source, age)
            if self.walk.drift[coordinate]
            and not any(
                own == coordinate and abs(self._clock(own, then) - self._clock(own, age)) < _SAME_KNOT
                for own, then in self.knots
            )
        ]


def find_frame(model: Model, examples: Sequence[tuple[Term, bool]]) -> Frame:
    """For series like these terms, each given with whether its error is normal. It has no knots yet."""
    walk, moving = model.walk, set(model.walk.moving.tolist())
    reads = [set(model.coordinates(term.source)) for term, _ in examples]
    tables = [np.array([[age, *term.row[1:]] for age in epochs(model)]) for term, _ in examples]

    def is_linear(index: int, coordinates: Collection[int]) -> bool:
        symbols = Frame(walk, tuple(coordinates)).symbols(np.zeros((len(walk), 1)))
        return has_form(lambda: _check_linear(model, examples[index][0].source, tables[index], symbols))

    gaussian = [i for i, (_, normal) in enumerate(examples) if normal and is_linear(i, moving)]
    plain = set[int]().union(*(own for i, own in enumerate(reads) if i not in gaussian))
    linear = set(moving)
    for candidate in sorted(set(range(len(walk))) - moving - plain):
        if all(is_linear(i, linear | {candidate}) for i in gaussian if candidate in reads[i]):
            linear.add(candidate)
    frame, moves = Frame(walk, tuple(sorted(linear))), [bool(own & moving) for own in reads]
    separable = {
        i
        for i in gaussian
        if all(_is_separable(model, frame, examples[i][0].source, row, moves[i]) for row in tables[i])
    }
    # The readings that see a walk share one Kalman filter, so they are summarised together or not at all.
    if any(moves[i] and i not in separable for i in gaussian):
        separable -= {i for i in gaussian if moves[i]}
    roles = [
        Role.SUMMARISED if i in separable else Role.FILTERED if i in gaussian and own & linear else Role.PLAIN
        for i, own in enumerate(reads)
    ]
    return Frame(walk, frame.linear, tuple(roles), tuple(moves))


def epochs(model: Model) -> list[float]:
    """An age in each span between repairs."""
    return [0.0, *(float(np.nextafter(age, np.inf)) for age in model.repairs())]


def _check_linear(model: Model, source: str, rows: Array, symbols: list[Any]) -> None:
    error = model.normal_error(source, rows, symbols)
    Affine.of(error.difference)
    if Affine.of(error.sd).slopes:
        raise FormError


def _is_separable(model: Model, frame: Frame, source: str, row: Array, moves: bool) -> bool:
    """A walk can be integrated once for all points only if its loading and the noise are known."""

    def check() -> None:
        error = model.normal_error(
            source, row[None], frame.symbols(np.zeros((len(frame.walk), 1))), Separable
        )
        scale = Separable.of(error.sd).single()[1]
        slopes = [Affine.of(feature).slopes for _, feature in Separable.of(error.difference).products]
        drifting = [slope for each in slopes for j, slope in each.items() if frame.walk.drift[j]]
        if moves and any(map(np.ndim, [scale, *drifting])):
            raise FormError

    return has_form(check)
