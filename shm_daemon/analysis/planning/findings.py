"""What an inspection may report, and the chance for each life that its report leads to a repair."""

from dataclasses import replace
from typing import Any

import numpy as np

from shm_daemon.analysis.planning.lives import Lives
from shm_daemon.arrays import Array
from shm_daemon.config.plan import Technique
from shm_daemon.errors import InputError
from shm_daemon.inference.densities.weights import quantiles
from shm_daemon.plugin import Comparison, ErrorKind

RULE_BINS, FINE_BINS = 16, 150


def chance_of(error: ErrorKind[Any], seen: Comparison, reading: str | float) -> Array:
    """Of a word or a bound. A life in which the model breaks down would be seen to be at fault."""
    value, code = (np.full((1, 1), float(each)) for each in error.encode(reading))
    return np.asarray(np.exp(error.log_likelihood(replace(seen, value=value, code=code))))


def in_year(seen: Comparison, year: int, lives: slice = slice(None)) -> Comparison:
    own = (slice(year, year + 1), lives)
    return replace(
        seen, predicted=seen.predicted[own], terms={key: each[own] for key, each in seen.terms.items()}
    )


def outcomes(error: ErrorKind[Any], technique: Technique, seen: Comparison, bins: int) -> Array:
    """(outcomes, lives), for one year. A measurement is cut into bins, which are close where the lives
    are."""
    if (words := error.outcomes()) is not None:
        chances = np.vstack([chance_of(error, seen, each) for each in words or technique.repair_if or ()])
        chances = chances if words else np.vstack([chances, 1 - chances.sum(axis=0)])
    else:
        chances = np.diff(
            [chance_of(error, seen, f"<{edge!r}")[0] for edge in _edges(error, seen, bins)],
            axis=0,
            prepend=0,
            append=1,
        )
    return np.maximum(np.nan_to_num(chances), 0)


def _edges(error: ErrorKind[Any], seen: Comparison, bins: int) -> list[float]:
    """The lives are as dense among the failures as in the bulk, so their own quantiles serve."""
    values = seen.predicted[0][np.isfinite(seen.predicted[0])]
    own = quantiles(values, np.full(len(values), 1 / len(values)), (np.arange(bins) + 0.5) / bins)
    reach = 4 * float(np.nanmedian(seen.terms["sd"])) if "sd" in seen.terms else 0.0
    low, high = (float(error.shifted(own[at], np.array(side * reach))) for at, side in ((0, -1), (-1, 1)))
    edges = []
    for edge in np.union1d(own[::2], np.linspace(low, high, bins // 2)).tolist():
        try:
            error.encode(f"<{edge!r}")
        except InputError:  # such as a size under zero
            continue
        edges.append(edge)
    return edges


def repair_chances(
    error: ErrorKind[Any], technique: Technique, name: str, lives: Lives, weights: Array, levels: list[float]
) -> list[Array]:
    """(years + 1, lives): one table for a rule that names the findings, and else one for each probability.

    Such a probability is that of failing soon given this one result, and the `weights` of the lives.
    """
    seen, standing = lives.seen[name], lives.standing
    if findings := technique.repair_if or (None if technique.repair_above_probability else error.findings()):
        found = np.sum([chance_of(error, seen, each) for each in findings], axis=0)
        return [np.minimum(np.nan_to_num(found, nan=1), 1)] * len(levels)
    tables = np.zeros((len(levels), *standing.shape))
    for year in range(len(standing) - 1):
        chances = outcomes(error, technique, in_year(seen, year), RULE_BINS)
        failing = standing[year] - standing[min(year + technique.within_years, len(standing) - 1)]
        risks = chances @ (weights * failing) / (chances @ (weights * standing[year]))
        for table, level in zip(tables, levels, strict=True):
            table[year] = (risks > (technique.repair_above_probability or level)) @ chances
    return list(np.minimum(tables, 1))
