"""Tables with a row a reading, in which a column names the channel."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import MAX_COLUMNS, Column, Table
from shm_daemon.sources.files.cells import texts
from shm_daemon.sources.files.streams import batches
from shm_daemon.sources.files.titles import (
    LABELS,
    VALUES,
    first_match,
    match,
)


@dataclass(frozen=True)
class LongLayout:
    """A row a reading, with the channel's name in one column and the value in another."""

    label: int
    value: int
    labels: Sequence[str]
    grouped: bool
    """One channel's rows come after all of another's, so each is a stream of its own."""


def find_long_layout(table: Table, names: Sequence[str] = ()) -> LongLayout | None:
    """Of several columns that could name the channel, the first that holds one of `names` is taken."""
    value = first_match(VALUES, table.columns)
    found = []
    for title in LABELS if value is not None else ():
        if value is None or (place := first_match([title], table.columns)) is None:
            continue
        labels: dict[str, None] = {}
        runs, rows, last = 0, 0, None
        for batch in batches(table, [place]):
            encoded = batch.cells[0].dictionary_encode(null_encoding="encode")
            words, codes = texts(encoded.dictionary), encoded.indices.to_numpy()
            labels |= dict.fromkeys(words)
            if len(labels) > MAX_COLUMNS:
                raise InputError(f"'{table.columns[place].title}' names more than {MAX_COLUMNS:,} channels.")
            if len(codes):
                runs += int(np.count_nonzero(np.diff(codes))) + (words[codes[0]] != last)
                rows, last = rows + len(codes), words[codes[-1]]
        found.append(LongLayout(place, value, list(labels), 1 < runs == len(labels) < rows))
        if not names or channels_by_label(names, list(labels)):
            return found[-1]
    return found[0] if found else None


def channels_by_label(names: Sequence[str], labels: Sequence[str]) -> dict[str, list[str]]:
    """The labels that stand for each name. Unlike columns, several can: `f1`, `F1`, `f1 [Hz]`."""
    found = defaultdict(list)
    for label in filter(None, labels):
        for name in match(names, [Column(label)]):
            found[name].append(label)
    return found
