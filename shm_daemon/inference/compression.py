"""A long history of readings, replaced by a few of them with weights.

As functions of the parameters, the log-likelihoods of many readings span a space of small dimension: for
a model linear in d parameters, (d + 1)(d + 2) / 2 at most. By Carathéodory's theorem, that many readings
with non-negative weights have the same sum as all of them. The sum is matched at probe points in and far
around the posterior. Unlike time bins, this holds for any error kind, known input or seasonal term, and
what remains is still a product of real likelihoods.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.densities.weights import resample
from shm_daemon.inference.evidence import Likelihood, Scorer, Term

_BUDGETS = (24, 72, 192)
_PROBES = 240
_RULED_OUT = -700.0
_CHECKS = 64
_TOLERANCE = 0.005


@dataclass(frozen=True)
class Compressed:
    terms: list[Term]
    offset: float
    """The new log-likelihood less the old."""
    error: float
    """The deviation of that difference over particles that were not probes."""


def compress(
    terms: Sequence[Term],
    scorer: Scorer,
    points: Array,
    weights: Array,
    prior: Mixture,
    generator: np.random.Generator,
) -> Compressed:
    likelihood = Likelihood(scorer, terms)
    powers = np.array([term.weight for term in terms])
    posterior = generator.permutation(points[:, resample(weights, _CHECKS + _PROBES, generator)], axis=1)
    probes, priorities = _probes(posterior[:, _CHECKS:], prior, generator)
    table = likelihood.by_term(np.hstack([posterior[:, :_CHECKS], probes]))
    table[table == -np.inf] = _RULED_OUT
    shapes = np.clip(table[:, _CHECKS:] - table[:, :1], -1e100, 1e100)
    shapes *= priorities / np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
    for budget in _BUDGETS:
        # Random sums of the probes span what the probes span, in far fewer columns.
        sketch = shapes @ generator.uniform(-1, 1, (shapes.shape[1], budget + budget // 3))
        new_powers, exact = _recombine(sketch, powers, budget)
        change = (new_powers - powers) @ table[:, :_CHECKS]
        if exact or (budget > _BUDGETS[0] and change.std() < _TOLERANCE):
            break
    kept = [replace(terms[i], weight=float(new_powers[i])) for i in np.flatnonzero(new_powers).tolist()]
    return Compressed(kept, float(change.mean()), float(change.std()))


def _probes(posterior: Array, prior: Mixture, generator: np.random.Generator) -> tuple[Array, Array]:
    """Points at 1, 3 and 15 times the posterior's spread and from the prior, and how much each matters."""
    count = posterior.shape[1] // 2
    centre = posterior.mean(axis=1, keepdims=True)
    offsets = posterior - centre
    reach = 7 * np.maximum(offsets.std(axis=1, keepdims=True), 1)
    rings = [
        (posterior, 1.0),
        (centre + np.clip(-3 * offsets[:, :count], -reach, reach), 0.3),
        (centre + np.clip(15 * offsets[:, count:], -reach, reach), 1e-2),
        (prior.sample(count, generator), 1e-3),
    ]
    priorities = np.concatenate([np.full(ring.shape[1], priority) for ring, priority in rings])
    return np.hstack([ring for ring, _ in rings]), priorities


def _recombine(table: Array, powers: Array, budget: int) -> tuple[Array, bool]:
    """At most `budget` non-negative powers with the same sums of the table's columns, or as near as can be.

    Also whether that many were enough.
    """
    from scipy.linalg import qr
    from scipy.optimize import nnls

    table = table / max(np.linalg.norm(table, axis=0).max(), 1e-300)
    total = np.full((len(table), 1), 2 / np.sqrt(len(table)))  # the readings' number is kept too
    basis, triangle, _ = qr(np.hstack([total, table]), mode="economic", pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(np.diag(triangle)) > 1e-11))
    sums = basis[:, : min(rank, budget)].T
    return np.asarray(nnls(sums, sums @ powers, maxiter=100 * len(powers))[0]), rank <= budget
