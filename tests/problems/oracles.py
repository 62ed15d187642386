"""Exact posteriors by textbook means, good to an index of 7 because nothing here is sampled.

Every oracle ends in a `Demand`: the distribution of the quantity that a limit compares with its level.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logsumexp, ndtr, ndtri

FLOOR = 1e-12
REACH = 9.0
"""Prior deviations that a grid covers. Beyond them lies 1e-19."""
DEPTH = 36.0
"""How far under its peak a log density is followed: to 2e-16, well under the floor."""
NEGLIGIBLE = 1e-20
BLUR = 0.6
"""The least deviation of a node, in cells. At this width the lattice no longer shows in a tail."""


legendre = cache(np.polynomial.legendre.leggauss)


def index_of(probability):
    return float(-ndtri(np.clip(probability, FLOOR, 1 - FLOOR)))


class Demand:
    """A mixture: with each of `weights`, the quantity is its mean plus its deviation times a normal."""

    def __init__(self, means, sds, weights=1.0, least_sds=0.0):
        """`least_sds` widens the nodes of a grid to fill their cells; `above` takes that variance out."""
        parts = [part.ravel() for part in np.broadcast_arrays(weights, means, sds, least_sds)]
        self.weights, self.means, own, least = (part[parts[0] > NEGLIGIBLE] for part in parts)
        self.sds = np.maximum(np.maximum(own, least), 1e-100)
        self._wider = np.sqrt(2 * self.sds**2 - own**2) if (least > own).any() else None

    def _tail(self, distances):
        chance = float(self.weights @ ndtr(distances / self.sds))
        if self._wider is None or not chance:
            return chance
        # Richardson's extrapolation, in logarithms, from twice the added variance to none.
        return chance**2 / float(self.weights @ ndtr(distances / self._wider))

    def above(self, level):
        if self.roughly_above(level) > 0.5:
            return 1 - self._tail(level - self.means)
        return self._tail(self.means - level)

    def below(self, level):
        return self._tail(level - self.means) if self.roughly_above(level) > 0.5 else 1 - self.above(level)

    def roughly_above(self, level):
        """Quick, for choosing a level."""
        return float(self.weights @ ndtr((self.means - level) / self.sds))

    def level_at(self, index):
        """A level whose index is within a tenth of this one, if any is."""
        level = self.weights @ self.means
        stride = np.sqrt(self.weights @ ((self.means - level) ** 2 + self.sds**2))
        level, low, high = level + index * stride, -np.inf, np.inf
        for _ in range(60):
            excess = index_of(self.roughly_above(level)) - index
            if abs(excess) < 0.1:
                break
            low, high = (low, level) if excess > 0 else (level, high)
            level = (low + high) / 2 if np.isfinite(high - low) else level - np.sign(excess) * stride
            stride *= 2
        return float(level)


class GumbelDemand(Demand):
    """The means are modes, and the deviations scales, of Gumbel maxima."""

    def above(self, level):
        return float(self.weights @ -np.expm1(-np.exp(np.minimum((self.means - level) / self.sds, 50))))

    def below(self, level):
        return 1 - self.above(level)

    roughly_above = above


def passes_between(earlier, later, level):
    """The chance that a demand which only grows passes the level between two times, given not before."""
    standing = earlier.below(level)
    if standing < 0.5:
        return max(1 - later.below(level) / standing, 0.0)
    return max(later.above(level) - earlier.above(level), 0.0) / standing


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _spaced(low, high, count):
    return low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count)


def crossing(rising, levels):
    """Where a rising function of a standard normal coordinate reaches each level, or an end of the grid."""
    nodes, stride = np.zeros_like(levels), REACH
    for _ in range(30):
        stride /= 2
        nodes = nodes + np.where(rising(nodes) < levels, stride, -stride)
    return nodes


def _bracket(log_density, rows, scouts, low=-REACH, high=REACH):
    """For each row, the ends of the stretch that holds its mass, found by zooming in."""
    low, high = np.full(rows, low), np.full(rows, high)
    for _ in range(12):
        nodes = _spaced(low, high, scouts)
        values = log_density(nodes)
        held = values >= values.max(axis=1, keepdims=True) - DEPTH
        first = np.maximum(held.argmax(axis=1) - 1, 0)
        last = np.minimum(scouts - held[:, ::-1].argmax(axis=1), scouts - 1)
        low, high = nodes[np.arange(rows), first], nodes[np.arange(rows), last]
        if (last - first).min() > scouts / 3:
            break
    return low, high


class Line:
    """The posterior of one standard normal coordinate, on even nodes that span just its mass."""

    def __init__(self, log_likelihood, count, scouts=200):
        def log_density(nodes):
            return log_likelihood(nodes) - nodes**2 / 2

        low, high = _bracket(lambda nodes: log_density(nodes[0])[None], 1, scouts)
        self.nodes = np.linspace(low[0], high[0], count)
        self.weights = normalised(log_density(self.nodes))

    def demand(self, means, sds=0.0):
        return Demand(means, sds, self.weights, BLUR * np.abs(np.gradient(means)))


class Plane:
    """The posterior of two standard normal coordinates: `outer` is (rows, 1) and `inner` (rows, columns).

    Each row spans just its own mass, so the grid follows a ridge however thin and curved.
    """

    def __init__(self, log_likelihood, rows, columns, scouts=48):
        def across(outer, count):
            def log_density(inner):
                return log_likelihood(outer, inner) - (outer**2 + inner**2) / 2

            low, high = _bracket(log_density, len(outer), 32)
            inner = _spaced(low, high, count)
            return inner, log_density(inner) + np.log(high - low)[:, None]

        low, high = _bracket(lambda outer: logsumexp(across(outer.T, 32)[1], axis=1)[None], 1, scouts)
        self.outer, self._log_likelihood = np.linspace(low, high, rows), log_likelihood
        self.inner, log_weights = across(self.outer, columns)
        self.weights = normalised(log_weights)
        self.log_marginal = logsumexp(log_weights, axis=1)
        ridge = (np.exp(log_weights - self.log_marginal[:, None]) * self.inner).sum(axis=1, keepdims=True)
        self._slip = np.gradient(self.inner - ridge, axis=0) / (self.inner[:, 1:2] - self.inner[:, :1])

    def demand(self, means, sds=0.0):
        means = np.broadcast_to(means, self.inner.shape)
        down, along = np.gradient(means)
        # Rows start where they like, so the change between rows is taken along the ridge.
        return Demand(means, sds, self.weights, BLUR * np.hypot(down - self._slip * along, along))

    def log_mass(self, low, high):
        """Between these values of the inner coordinate, which may differ by row; up to a constant."""

        def log_density(inner):
            return self._log_likelihood(self.outer, inner) - (self.outer**2 + inner**2) / 2

        low, high = (end[:, None] for end in _bracket(log_density, len(self.outer), 32, low, high))
        points, weights = legendre(self.inner.shape[1] // 2)
        return logsumexp(log_density(low + (high - low) * (points + 1) / 2), b=(high - low) * weights)


class CutDemand(Demand):
    """A demand on a `Plane` that rises with the inner coordinate. Each side of a level gets its own nodes.

    That is for evidence which all but rules failure out, and so leaves of it a layer thinner than a cell.
    """

    def __init__(self, plane, quantity):
        super().__init__(quantity(plane.outer, plane.inner), 0, plane.weights)
        self._plane, self._quantity = plane, quantity

    def _log_odds(self, level):
        outer = self._plane.outer
        edge = crossing(lambda inner: self._quantity(outer, inner), np.full(outer.shape, level))[:, 0]
        # Where a side is empty the search stops a hair short of the end, which holds nothing.
        return self._plane.log_mass(edge, REACH) - self._plane.log_mass(-REACH, edge)

    def above(self, level):
        return float(expit(self._log_odds(level)))

    def below(self, level):
        return float(expit(-self._log_odds(level)))


@dataclass
class Gaussian:
    """Normal parameters, each of which may walk by `drifts` per √year: a textbook Kalman filter."""

    mean: np.ndarray
    covariance: np.ndarray
    drifts: np.ndarray
    age: float = 0.0

    @classmethod
    def of(cls, priors):
        means, sds, drifts = np.array([(*prior.moments, prior.drift) for prior in priors]).T
        return cls(means, np.diag(sds**2), drifts)

    def _covariance_at(self, age):
        return self.covariance + np.diag(self.drifts**2 * (age - self.age))

    def observe(self, age, row, value, sd):
        covariance = self._covariance_at(age)
        shared = covariance @ row
        gain = shared / (row @ shared + sd**2)
        self.mean = self.mean + gain * (value - row @ self.mean)
        self.covariance, self.age = covariance - gain[:, None] * shared, age

    def demand(self, row, age):
        return Demand(row @ self.mean, np.sqrt(row @ self._covariance_at(age) @ row))


class Regression:
    """Fixed normal parameters given linear readings. QR keeps it exact when the readings are very sharp."""

    def __init__(self, mean, covariance, rows, values, sds):
        size, self._mean, self._root = len(mean), mean, np.linalg.cholesky(covariance)
        rows = np.reshape(rows, (-1, size))
        scaled = np.column_stack([rows @ self._root, values - rows @ mean]) / np.reshape(sds, (-1, 1))
        self._triangle = np.linalg.qr(np.vstack([scaled, np.eye(size, size + 1)]), mode="r")[:size]

    def demand(self, row):
        loading = solve_triangular(self._triangle[:, :-1], row @ self._root, trans="T")
        return Demand(row @ self._mean + loading @ self._triangle[:, -1], np.linalg.norm(loading))


class Regressions:
    """A regression for each node of a grid, on coefficients with independent centred normal priors.

    With X and y in units of the noise: `gram` is XᵀX (nodes, size, size), `moment` Xᵀy, and `square` yᵀy.
    """

    def __init__(self, prior_sds, gram, moment, square):
        precision = gram + np.diag(np.asarray(prior_sds) ** -2.0)
        self.covariance = np.linalg.inv(precision)
        self.mean = np.linalg.solve(precision, moment[..., None])[..., 0]
        misfit = square - (self.mean * moment).sum(axis=-1)
        self.log_evidence = -(misfit + np.linalg.slogdet(precision)[1]) / 2

    def predict(self, rows):
        """At each node, the mean and deviation of this combination of the coefficients."""
        rows = np.broadcast_to(rows, self.mean.shape)
        variances = np.einsum("ki,kij,kj->k", rows, self.covariance, rows)
        return (rows * self.mean).sum(axis=1), np.sqrt(variances)
