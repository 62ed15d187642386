"""Which cells of a table are each channel's."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.sources.files.cells import distinct_rows
from shm_daemon.sources.files.values import ChannelReader

Where = Mapping[int, frozenset[str]]
"""For some columns, the labels of which a row must have one."""
UNLABELLED, UNWANTED = 0, 1
"""The series of the rows that no channel takes: with a label left blank, and with others."""


@dataclass(frozen=True, eq=False)
class Feed:
    """Where one channel's readings are."""

    reader: ChannelReader
    place: int
    where: Where = field(default_factory=dict)
    unit_place: int | None = None
    """The column that gives each row's unit."""
    shares_units: bool = True
    """That column may be about other readings, so a unit of another kind is passed over."""
    own_unit_places: Sequence[int] = ()
    """Those nested with the value, as in `{"value": 2, "unit": "cm"}`, which cannot be meant for another."""
    rate_places: Mapping[int, str] = field(default_factory=dict)
    """The columns that may state a block's rate, the surest first, each with its key."""

    @property
    def places(self) -> list[int]:
        shared = [] if self.unit_place is None else [self.unit_place]
        return [self.place, *shared, *self.own_unit_places, *self.rate_places]


class Selection:
    """Numbers a table's series as they appear. A series is the rows that the same channels take."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        self.places = sorted({place for feed in feeds for place in feed.where})
        self.takers: list[tuple[Feed, ...]] = [(), ()]
        """By series."""
        self._numbers: dict[tuple[Feed, ...], int] = {}
        self._order = {feed: number for number, feed in enumerate(feeds)}
        self._everywhere = [feed for feed in feeds if not feed.where]
        self._by_label: dict[tuple[int, str], list[Feed]] = defaultdict(list)
        for feed in (feed for feed in feeds if feed.where):
            place = min(feed.where)
            for label in feed.where[place]:
                self._by_label[place, label].append(feed)

    def series(self, cells: Mapping[int, Any], rows: int) -> Indices:
        """Each row's."""
        if not self.places:
            return np.full(rows, self._number(()), np.int64)
        distinct, codes = distinct_rows([cells[place] for place in self.places])
        numbers: Indices = np.array(list(map(self._number, distinct)), np.int64)[codes]
        return numbers

    def _number(self, labels: tuple[str, ...]) -> int:
        row = dict(zip(self.places, labels, strict=True))
        near = (feed for key in row.items() for feed in self._by_label.get(key, ()))
        fitting = [feed for feed in near if all(row[place] in words for place, words in feed.where.items())]
        takers = tuple(sorted([*self._everywhere, *fitting], key=self._order.__getitem__))
        if not takers:
            return UNWANTED if labels and all(labels) else UNLABELLED
        if takers not in self._numbers:
            self._numbers[takers] = len(self.takers)
            self.takers.append(takers)
        return self._numbers[takers]
