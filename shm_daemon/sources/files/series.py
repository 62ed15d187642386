"""Finds the columns that split a table's rows into several series, from the data and not from their titles.

Each column is proposed in turn. It splits the rows if they make more sense apart than together:

- it tells apart rows that have the same time;
- its rows come in blocks, whose times overlap;
- each part keeps a pace that the whole does not;
- its labels take turns in rounds that are far apart;
- the readings leap where the label changes, and not otherwise.

A flag of quality or an inspector's name fails all of these. The best column is taken, and the rest are tried
again within its parts. A column that only looks like a list of names is taken too, but not as sure.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from shm_daemon.arrays import Indices, Mask
from shm_daemon.plugin.readers import MAX_COLUMNS
from shm_daemon.plugin.times import DAY
from shm_daemon.sources.files.samples import Sample
from shm_daemon.sources.files.times.evenness import SLACK

_LEAP, _GREAT_LEAP = 5, 20
"""Times the usual change. Few rows, or labels that are numbers and may be readings, need the greater."""
_FEW_ROWS = 12
_NAME = re.compile(r"(?=.*\d)\S{1,24}( \S{1,12})?")  # P1, BH-3, Well 7
_NO_NAME = re.compile(
    r"[ap]\.?m\.?|day|night|(mon|tues|wednes|thurs|fri|satur|sun)day|mon|tue|wed|thu|fri|sat|sun|ok|good|bad|valid"
    r"|suspect|provisional|approved|normal|true|false|yes|no",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Split:
    place: int
    sure: bool


def _numbered(*columns: Indices) -> Indices:
    """One number for each different row of these columns, from 0."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own = pa.array(column).dictionary_encode().indices.to_numpy().astype(np.int64)
        both = pa.array(codes * (own.max(initial=0) + 1) + own)
        codes = both.dictionary_encode().indices.to_numpy().astype(np.int64)
    return codes


class _Parts:
    """The rows as so many series, each in order of time."""

    def __init__(self, sample: Sample, groups: Indices) -> None:
        self.groups, self.count = groups, int(groups.max()) + 1
        order = np.lexsort((sample.times, groups))
        same = np.diff(groups[order]) == 0
        self.earlier, self.later = order[:-1][same], order[1:][same]
        """Each pair of rows that follow one another in a series."""
        self.steps = sample.times[self.later] - sample.times[self.earlier]
        self.clashes = int((self.steps == 0).sum())

    def off_pace(self) -> tuple[int, int]:
        """How many steps are not their series' usual one, and of how many. One step alone shows no pace."""
        steps, groups = self.steps[self.steps > 0], self.groups[self.later][self.steps > 0]
        sizes = np.bincount(groups, minlength=self.count)
        middles = np.minimum(np.cumsum(sizes) - sizes + (sizes - 1) // 2, max(len(steps) - 1, 0))
        usual = steps[np.lexsort((steps, groups))][middles[groups]]
        return int(((np.abs(np.log(steps / usual)) > SLACK) | (sizes[groups] < 2)).sum()), len(steps)


def _leap(sample: Sample, place: int, whole: _Parts, parts: _Parts, changes: Mask) -> float:
    """How many times larger a reading's change is where the label changes."""
    ratios = [0.0]
    for other, values in sample.values.items():
        across = np.abs(values[whole.later] - values[whole.earlier])[changes]
        within = np.abs(values[parts.later] - values[parts.earlier])
        across, within = across[~np.isnan(across)], within[~np.isnan(within)]
        # A column that never changes within a part is the label's own code.
        if other != place and len(across) and within.any():
            ratios.append(float(np.median(across) / max(np.median(within), within.mean() / 2)))
    return max(ratios)


def _follows_readings(sample: Sample, place: int) -> bool:
    """As a temperature does, that is rounded to whole degrees."""
    words = list(sample.labels[place].codes)
    if not 3 < len(words) < MAX_COLUMNS:
        return False
    numbers = np.array([float(word) if word.lstrip("-").isdecimal() else np.nan for word in words])[
        sample.codes[place]
    ]
    for other, values in sample.values.items():
        both = np.array([numbers, values])[:, ~np.isnan(numbers + values)]
        if other != place and both.size and np.ptp(both, axis=1).all() and abs(np.corrcoef(both)[0, 1]) > 0.8:
            return True
    return False


def _strength(sample: Sample, place: int, whole: _Parts) -> tuple[float, ...] | None:
    """Larger for a better split. It is sure from 2, and goes by times alone from 3."""
    labels, codes, rows = sample.labels[place], sample.codes[place], len(sample.times)
    parts = _Parts(sample, _numbered(whole.groups, codes))
    if (added := parts.count - whole.count) == 0:
        return None
    sizes, largest = np.bincount(parts.groups), np.zeros(whole.count, np.int64)
    np.maximum.at(largest, whole.groups, sizes[parts.groups])
    minority, recurs = rows - int(largest.sum()), 2 * parts.count <= rows + 1
    words = [word for word in sample.words(place) if word]
    is_whole = all(word.lstrip("-").isdecimal() for word in words)

    if told_apart := whole.clashes - parts.clashes:
        cells = np.bincount(
            whole.groups[np.unique(parts.groups, return_index=True)[1]], minlength=whole.count
        )
        moments = np.bincount(
            whole.groups[np.unique(_numbered(whole.groups, sample.times), return_index=True)[1]]
        )
        fill = (rows - parts.clashes) / float(cells @ moments)
        # A flag that changes now and then also parts the odd pair of rows with one time.
        if labels.worded and (fill >= 0.6 or told_apart >= 0.3 * max(minority, whole.clashes)):
            return 4 if recurs or labels.describes or fill > 0.5 else 1.5, told_apart, -parts.count
        like_grid = 10 * whole.clashes >= rows and (fill >= 0.6 or not parts.clashes)
        if not labels.worded and (labels.describes or (recurs and like_grid)):
            return 3, not parts.clashes, fill, is_whole
    if not (labels.worded or is_whole):
        return None

    changes = codes[whole.later] != codes[whole.earlier]
    overlap = int(changes.sum()) > added
    if (
        overlap
        and recurs
        and np.count_nonzero(np.diff(parts.groups)) == parts.count - 1
        and _turns_back(sample, whole)
    ):
        return 2.5, labels.worded, parts.count
    (before, of), (after, _) = whole.off_pace(), parts.off_pace()
    if overlap and recurs and of >= 6 and before - after >= max(minority / 2, 2) and 2 * after < before:
        return 2.4, labels.worded, before - after
    # A round visits each point in turn, and the next comes much later.
    takes_turns = overlap and recurs and changes.mean() > 0.9
    rounds = takes_turns and np.median(parts.steps) >= 2 * parts.count / whole.count * np.median(whole.steps)
    # Taking flagged rows out of an even record leaves it uneven.
    keeps_pace = rounds or after <= before + 0.1 * minority or 3 * before >= of
    leap = _leap(sample, place, whole, parts, changes)
    if (
        overlap
        and recurs
        and keeps_pace
        and leap >= _LEAP
        and (labels.worded or rounds or not _follows_readings(sample, place))
    ):
        plain = rounds or (labels.worded and rows >= _FEW_ROWS)
        return 2 if plain or leap >= _GREAT_LEAP else 1, labels.worded, leap
    if len(words) < 2 or any(map(_NO_NAME.fullmatch, words)):
        return None
    named = labels.titled or (labels.worded and all(map(_NAME.fullmatch, words)))
    if rounds:
        return 2 if labels.worded and rows >= _FEW_ROWS else 1, labels.worded, 0
    # Readings in whole numbers fill their range; the numbers of wells seldom do.
    scattered = (
        is_whole and 4 * parts.count <= rows and np.ptp([float(word) for word in words]) > 5 * len(words)
    )
    unlike = (labels.worded or scattered) and (overlap or leap >= _LEAP or after < before)
    if (keeps_pace and recurs and (named or unlike)) or (
        named and labels.worded and np.ptp(sample.times) < DAY
    ):
        return 1, labels.worded, named
    return None


def _turns_back(sample: Sample, whole: _Parts) -> bool:
    """Whether the file is out of order in time, as it is where one series follows another."""
    steps = np.diff(sample.times)[np.diff(whole.groups) == 0]
    return bool((steps > 0).any() and (steps < 0).any())


def splits(
    sample: Sample, given: Sequence[int] = (), never_once: Collection[int] = ()
) -> tuple[list[Split], bool]:
    """The columns that split the rows beyond those `given`; and whether many rows still share their times.

    A column in `never_once` identifies records, unless its labels recur.
    """
    if not (rows := len(sample.times)):
        return [], False
    groups = _numbered(np.zeros(rows, np.int64), *(sample.codes[place] for place in given))
    left = [
        place
        for place, labels in sample.labels.items()
        if place not in given
        and not labels.countless
        and not (place in never_once and 2 * len(labels.codes) > rows)
    ]
    found: list[Split] = []
    whole = _Parts(sample, groups)
    before_numbers: tuple[int, _Parts] | None = None
    while strengths := {place: each for place in left if (each := _strength(sample, place, whole))}:
        best = max(strengths, key=strengths.__getitem__)
        if strengths[best][0] == 3 and not sample.labels[best].describes:
            before_numbers = before_numbers or (len(found), whole)
        found.append(Split(best, strengths[best][0] >= 2))
        left.remove(best)
        whole = _Parts(sample, _numbered(whole.groups, sample.codes[best]))
    # Coarse readings also tell some rows apart. Labels tell all of them apart.
    if before_numbers and 50 * whole.clashes > before_numbers[1].clashes:
        found, whole = found[: before_numbers[0]], before_numbers[1]
    differ = np.zeros(len(whole.steps), bool)
    for values in sample.values.values():
        differ |= np.abs(values[whole.later] - values[whole.earlier]) > 0
    return found, int((differ & (whole.steps == 0)).sum()) >= max(0.3 * rows, 2)


def synonyms(sample: Sample, keys: Sequence[int]) -> list[int]:
    """The columns that give each series a whole number of its own, as a well's number beside its name."""
    if not keys or not len(sample.times):
        return []
    groups = _numbered(*(sample.codes[place] for place in keys))
    if not 0 < groups.max() < len(groups) / 2:
        return []
    return [
        place
        for place, codes in sample.codes.items()
        if np.array_equal(_numbered(codes), groups) and all(map(str.isdecimal, sample.words(place)))
    ]
