"""Rows from all over a table, few enough to hold in memory, with their labels as numbers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from shm_daemon.arrays import Array, Indices, Mask
from shm_daemon.plugin.readers import MAX_COLUMNS, Column
from shm_daemon.sources.files.cells import is_list, texts

_ROWS_OF_A_NEW_LABEL = 20
_NAMING_TITLE = re.compile(
    r"(.*[ _.-])?(id|no|nr|num|number|name|well|point|station|site|sensor|node|device|channel|gau?ge)s?\.?",
    re.IGNORECASE,
)


@dataclass
class Labels:
    """Numbers the texts of one column."""

    column: Column
    worded: bool
    codes: dict[str, int] = field(default_factory=dict)

    @property
    def describes(self) -> bool:
        return self.column.describes

    @property
    def titled(self) -> bool:
        """As a name, which counts only where the data say nothing."""
        return _NAMING_TITLE.fullmatch(self.column.title[-40:]) is not None

    @property
    def countless(self) -> bool:
        return len(self.codes) > 10 * MAX_COLUMNS

    def numbered(self, cells: Any) -> Indices:
        if self.countless or is_list(cells):
            return np.zeros(len(cells), np.int64)
        encoded = cells.dictionary_encode(null_encoding="encode")
        codes = [self.codes.setdefault(text, len(self.codes)) for text in texts(encoded.dictionary)]
        return np.take(np.array(codes, np.int64), np.asarray(encoded.indices, np.int64))


@dataclass(frozen=True)
class Sample:
    """Some rows, in the file's order. The keys are the places of columns."""

    times: Indices
    labels: Mapping[int, Labels]
    codes: Mapping[int, Indices]
    values: Mapping[int, Array]
    halvings: int = 0

    @classmethod
    def empty(cls, labels: Mapping[int, Labels], values: Sequence[int]) -> Self:
        none = np.zeros(0, np.int64)
        return cls(none, labels, dict.fromkeys(labels, none), dict.fromkeys(values, np.zeros(0)))

    def taken(self, rows: Mask | Indices) -> Self:
        codes = {place: each[rows] for place, each in self.codes.items()}
        return replace(
            self,
            times=self.times[rows],
            codes=codes,
            values={place: each[rows] for place, each in self.values.items()},
        )

    def rows_where(self, where: Mapping[int, Collection[str]]) -> Mask:
        rows = np.ones(len(self.times), bool)
        for place, words in where.items():
            rows &= np.isin(self.codes[place], [self.labels[place].codes.get(word, -1) for word in words])
        return rows

    def words(self, place: int) -> list[str]:
        known = list(self.labels[place].codes)
        return [known[code] for code in np.unique(self.codes[place]).tolist()]


def thinned(sample: Sample, more: Sample, limit: int) -> Sample:
    """Both as one. Rows are left out by their time, so that those of one time stay together."""
    both = replace(
        sample,
        times=np.concatenate([sample.times, more.times]),
        codes={place: np.concatenate([each, more.codes[place]]) for place, each in sample.codes.items()},
        values={place: np.concatenate([each, more.values[place]]) for place, each in sample.values.items()},
    )
    if len(both.times) <= 2 * limit:
        return both
    lots = (both.times.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    halvings = both.halvings
    while (keep := lots < (1 << 32) >> halvings).sum() > limit and halvings < 32:
        halvings += 1
    for codes in both.codes.values():  # a rare series must not vanish
        if codes.max() < limit // (10 * _ROWS_OF_A_NEW_LABEL):
            order = np.argsort(codes, kind="stable")
            keep[
                order[
                    np.arange(len(codes)) - np.searchsorted(codes[order], codes[order]) < _ROWS_OF_A_NEW_LABEL
                ]
            ] = True
    keep[: limit // 10] = True
    return replace(both.taken(keep), halvings=halvings)
