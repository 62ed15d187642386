"""Cuts a long table down to what a chart can show, by choosing rows and never by averaging them.

Each series is split into time buckets, and each bucket keeps its first, last, lowest and highest row. The
result has the columns of the original and can be thinned again, with new rows, without losing an extreme.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shm_daemon.plugin import DAY

Integers = NDArray[np.int64]

_BUCKETS_A_DOUBLING = 128
_NEWEST_KEPT = 1000


@dataclass(frozen=True)
class Shape:
    """How a data set divides into series."""

    keys: tuple[str, ...]
    others: tuple[str, ...]
    """The further columns that are kept."""
    value: str | None = None
    """The column whose extremes are kept."""
    rare: tuple[str, ...] = ()
    """Rows with and without these are thinned apart, so that the many cannot crowd out the few."""


SHAPES = {
    "reliability": Shape(("model", "limit_state"), ("beta", "probability", "doubt"), "beta", ("doubt",)),
    "parameters": Shape(("model", "name"), ("q05", "q50", "q95"), "q50"),
    "predictions": Shape(("model", "name"), ("q05", "q50", "q95", "doubt"), "q50", ("doubt",)),
    "readings": Shape(
        ("channel",),
        ("value", "text", "flag", "predicted", "predicted_sd", "note", "author"),
        "value",
        ("text", "flag", "note"),
    ),
    "alerts": Shape(("name", "model", "channel", "state"), ("summary",)),
    "actions": Shape(("action", "target"), ("value", "note", "author")),
    "rejected": Shape((), ("source", "reason")),
}


def thin_by_age(table: pa.Table, shape: Shape) -> pa.Table:
    """For keeping. The newest rows all stay, and buckets double in width with their age.

    So the size grows with the logarithm of the history, and any span that ends now can be drawn from it.
    """
    if not len(table):
        return table
    rows = _Ordered(table, shape)
    oldest, newest = rows.times[rows.first], rows.times[rows.last]
    age = np.maximum(newest - rows.times, np.minimum(newest - oldest, DAY))
    doublings = np.log2(np.maximum(age / _BUCKETS_A_DOUBLING, 1)).astype(np.int64)
    buckets = (rows.times >> doublings) * 2 + doublings % 2
    return rows.choose(buckets, rows.last - np.arange(len(table)) < _NEWEST_KEPT)


def thin_evenly(table: pa.Table, shape: Shape, buckets: int) -> pa.Table:
    """For drawing. A series that is short enough already, as inspections are, stays whole."""
    if not len(table):
        return table
    rows = _Ordered(table, shape)
    oldest, newest = rows.times[rows.first], rows.times[rows.last]
    width = (newest - oldest) // buckets + 1
    return rows.choose((rows.times - oldest) // width, rows.last - rows.first < 4 * buckets)


def series_numbers(table: pa.Table, keys: tuple[str, ...]) -> Integers:
    """A number for each row, the same where the keys are."""
    numbers = np.zeros(len(table), np.int64)
    for key in keys:
        coded = table[key].combine_chunks().dictionary_encode(null_encoding="encode")
        numbers = numbers * len(coded.dictionary) + coded.indices.to_numpy()
    return numbers


def times_of(table: pa.Table) -> Integers:
    return np.asarray(table["time"].to_numpy()).view(np.int64)


class _Ordered:
    """A table's rows by series and then time. `first` and `last` give the ends of each row's series."""

    def __init__(self, table: pa.Table, shape: Shape) -> None:
        series, times = series_numbers(table, shape.keys), times_of(table)
        for column in shape.rare:
            series = series * 2 + table[column].is_valid().to_numpy()
        self._table, self._shape, self._order = table, shape, np.lexsort((times, series))
        self.times, self._series = times[self._order], series[self._order]
        starts, lengths = _runs(self._series)
        self.first, self.last = np.repeat(starts, lengths), np.repeat(starts + lengths - 1, lengths)

    def choose(self, buckets: Integers, keep: NDArray[np.bool_]) -> pa.Table:
        starts, lengths = _runs(self._series, buckets)
        keep[starts] = keep[starts + lengths - 1] = True
        if self._shape.value:
            values = self._table[self._shape.value].to_numpy()[self._order]
            for extreme in np.fmin, np.fmax:
                hits = np.flatnonzero(values == np.repeat(extreme.reduceat(values, starts), lengths))
                keep[hits[_runs(np.searchsorted(starts, hits, side="right"))[0]]] = True
        return self._table.take(np.sort(self._order[keep]))


def _runs(*columns: Integers) -> tuple[Integers, Integers]:
    """Where each run of equal rows starts, and its length."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(changed)
    return starts, np.diff(starts, append=len(changed))
