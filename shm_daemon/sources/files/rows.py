"""Reads a batch of cells as rows of numbers, in the file's order, and rejects what cannot be used."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, TypedDict

import numpy as np

from shm_daemon.arrays import Array, Indices, Mask
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin.readers import Column
from shm_daemon.plugin.records import USER_ACTIONS, Record, Rejection
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.calibration import rate_fault
from shm_daemon.sources.documents import stated_rate
from shm_daemon.sources.files.blocks import BLOCK, block_record
from shm_daemon.sources.files.cells import Numbers, is_list, plain, texts, tidy
from shm_daemon.sources.files.selection import UNLABELLED, Feed
from shm_daemon.sources.files.times.epochs import NO_TIME

MAX_PAYLOAD = 2000


class Details(TypedDict, total=False):
    """All of a row that is no number."""

    words: dict[str, str]
    action: tuple[str, str | None, float | None]
    id: str
    note: str


@dataclass
class Rows:
    times: Indices
    series: Indices
    numbers: Sequence[Array]
    """For the first channel of each row's series, for the second, and so on; NaN where it has none."""
    details: dict[int, Details] = field(default_factory=dict)
    """By position, for the rows that have any."""

    def taken(self, keep: Mask) -> "Rows":
        if keep.all():
            return self
        moved = np.cumsum(keep) - 1
        details = {int(moved[row]): each for row, each in self.details.items() if keep[row]}
        return Rows(self.times[keep], self.series[keep], [each[keep] for each in self.numbers], details)


def members_of(series: Indices) -> Iterator[tuple[int, Indices]]:
    """Each series, with the positions of its rows."""
    order = np.argsort(series, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(series) else ():
        yield int(series[members[0]]), members


@dataclass
class Cells:
    """One batch, with each row's time and series."""

    label: str
    columns: Sequence[Column]
    cells: dict[int, Any]
    lines: Indices
    times: Indices
    series: Indices
    rejections: list[Rejection] = field(default_factory=list)
    spoilt: set[int] = field(default_factory=set)
    """The rows of which a cell was rejected."""

    def written(self, row: int) -> dict[int, str]:
        return {place: texts(self.cells[place][row : row + 1])[0] for place in sorted(self.cells)}

    def rejection(self, row: int, reason: str) -> Rejection:
        payload = ", ".join(
            f"{self.columns[place].title}={text}" for place, text in self.written(row).items()
        )
        time = None if self.times[row] == NO_TIME else int(self.times[row])
        return Rejection(f"{self.label}:{self.lines[row]}", reason, payload[:MAX_PAYLOAD], time)

    def readings(self, feeds_of: Callable[[int], Sequence[Feed]], extras: Mapping[str, int]) -> Rows:
        count = len(self.times)
        numbers: list[Array] = []
        rows = Rows(self.times, self.series, numbers)
        faults: list[tuple[int, str]] = []
        acts = np.array(texts(self.cells[extras["action"]]), str) != "" if "action" in extras else None
        for series, members in members_of(self.series):
            for slot, feed in enumerate(feeds_of(series)):
                # In a row with an action, `value` is the action's.
                own = (
                    members[~acts[members]]
                    if acts is not None and feed.place == extras.get("value")
                    else members
                )
                cells = (
                    self.cells
                    if len(own) == count
                    else {place: self.cells[place].take(own) for place in feed.places}
                )
                readings = feed.reader.read(cells[feed.place], _units(feed, cells))
                if slot == len(numbers):
                    numbers.append(readings.numbers if len(own) == count else np.full(count, np.nan))
                if len(own) < count:
                    numbers[slot][own] = readings.numbers
                for index, text in readings.words.items():
                    rows.details.setdefault(int(own[index]), {}).setdefault("words", {})[feed.reader.name] = (
                        text
                    )
                faults += [(int(own[index]), reason) for index, reason in readings.faults.items()]
        for row, reason in sorted(faults):
            if self.times[row] != NO_TIME:
                self.spoilt.add(row)
                self.rejections.append(self.rejection(row, reason))
        return rows

    def annotate(self, rows: Rows, extras: Mapping[str, int], numbers: Numbers) -> Mask:
        """Adds each row's id, note and action, and says which rows cannot be used."""
        refused = np.zeros(len(self.times), bool)
        written = {key: texts(self.cells[place]) for key, place in extras.items()}
        for row in np.flatnonzero(self.times != NO_TIME).tolist() if extras else ():
            own = {key: column[row] for key, column in written.items() if column[row]}
            if "id" in own:
                rows.details.setdefault(row, {})["id"] = own["id"]
            if "note" in own:
                rows.details.setdefault(row, {})["note"] = own["note"]
            try:
                if "action" in own:
                    rows.details.setdefault(row, {})["action"] = _action(own, numbers)
            except InputError as error:
                # The row's readings may be the very ones that it meant to withdraw.
                self.rejections.append(self.rejection(row, str(error)))
                refused[row] = True
        return refused

    def reject_unlabelled(self, value_places: Sequence[int], action_place: int | None) -> None:
        """A reading without a label may be any channel's."""
        for row in np.flatnonzero((self.series == UNLABELLED) & (self.times != NO_TIME)).tolist():
            written = self.written(row)
            if any(written[place] for place in value_places) and (
                action_place is None or not written[action_place]
            ):
                self.spoilt.add(row)
                self.rejections.append(self.rejection(row, "the row has a value, but names no channel."))

    def ready_made(
        self, feeds_of: Callable[[int], Sequence[Feed]], rate: float
    ) -> Iterator[Record | Rejection]:
        """Rows whose cells are whole blocks, as in a log of messages."""
        for index in np.flatnonzero(self.times != NO_TIME).tolist():
            blocks, row = {}, {place: column[index : index + 1] for place, column in self.cells.items()}
            for feed in feeds_of(int(self.series[index])):
                cell = plain(row[feed.place].flatten()) if is_list(row[feed.place]) else row[feed.place]
                rates = (stated_rate({key: texts(row[place])[0]}) for place, key in feed.rate_places.items())
                fault = rate_fault(next(filter(None, rates), None), rate)
                if fault and len(cell) > 1:
                    yield self.rejection(index, f"{feed.reader.name}: {fault} Correct the rate.")
                    continue
                readings = feed.reader.read(cell, _units(feed, row) * len(cell))
                yield from (self.rejection(index, reason) for reason in readings.faults.values())
                blocks[feed.reader.name] = readings.numbers
            for first in range(0, max(map(len, blocks.values()), default=0), BLOCK):
                start = int(self.times[index]) + round(first * SECOND / rate)
                if record := block_record(start, blocks, first, first + BLOCK):
                    yield record


def _units(feed: Feed, cells: Mapping[int, Any]) -> list[str]:
    """Each row's, or none at all."""
    units = [] if feed.unit_place is None else texts(cells[feed.unit_place])
    units = feed.reader.fitting(units) if feed.shares_units else units
    for place in feed.own_unit_places:
        units = [own or other for own, other in zip_longest(texts(cells[place]), units, fillvalue="")]
    return units


def _action(row: Mapping[str, str], numbers: Numbers) -> tuple[str, str | None, float | None]:
    kind = row["action"].lower()
    if kind not in USER_ACTIONS:
        raise InputError(f"there is no action {row['action']!r:.60}. {suggest(kind[:60], USER_ACTIONS)}")
    return kind, row.get("target"), numbers.parse(tidy(row["value"])) if "value" in row else None
