"""Turns some columns of a table into records: a record a row, or blocks for channels that share a rate."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.errors import InputError, suggest
from shm_daemon.plugin.readers import Batch, Table
from shm_daemon.plugin.records import USER_ACTIONS, Action, Record, Rejection, Value
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.calibration import rate_fault
from shm_daemon.sources.documents import stated_rate
from shm_daemon.sources.files.blocks import BLOCK, Blocks, block_record
from shm_daemon.sources.files.cells import Numbers, is_list, plain, texts, tidy
from shm_daemon.sources.files.clock import NO_TIME
from shm_daemon.sources.files.inputs import InputFile, blaming
from shm_daemon.sources.files.later_headers import LaterHeaders
from shm_daemon.sources.files.values import ChannelReader, Readings

log = logging.getLogger(__name__)

_MAX_PAYLOAD = 2000


@dataclass(frozen=True)
class Selection:
    """In the long layout, the rows that belong to a stream."""

    place: int
    """The column that names each row's channel."""
    labels: frozenset[str]
    value_place: int

    def apply(self, batch: Batch, labels: Any) -> Batch:
        keep = rows_labelled(labels, self.labels)
        return Batch([cells.take(keep) for cells in batch.cells], batch.rows[keep], batch.faults, batch.done)


def rows_labelled(cells: Any, labels: frozenset[str]) -> Indices:
    encoded = cells.dictionary_encode(null_encoding="encode")
    fits = np.array([label in labels for label in texts(encoded.dictionary)], bool)
    return np.flatnonzero(fits[encoded.indices.to_numpy()])


def batches(
    table: Table, places: Sequence[int], numeric: Sequence[int] = (), selection: Selection | None = None
) -> Iterator[Batch]:
    """The cells at these places, in plain types."""
    wanted = list(dict.fromkeys([*places, *([selection.place] if selection else [])]))
    for batch in table.read(wanted, numeric):
        cells = {place: plain(column) for place, column in zip(wanted, batch.cells, strict=True)}
        batch = Batch([cells[place] for place in places], batch.rows, batch.faults, batch.done)
        yield selection.apply(batch, cells[selection.place]) if selection else batch


@dataclass(frozen=True)
class Feed:
    """Where one channel's readings are."""

    reader: ChannelReader
    place: int
    labels: frozenset[str] = frozenset()
    """In the long layout, how its rows are labelled."""
    unit_place: int | None = None
    """The column that gives each row's unit."""
    own_unit_places: Sequence[int] = ()
    """Those nested with the value, as in `{"value": 2, "unit": "cm"}`, which cannot be meant for another."""
    rate_places: Mapping[int, str] = field(default_factory=dict)
    """The columns that may state a block's rate, the surest first, each with its key."""

    @property
    def described_by(self) -> list[int]:
        shared = [] if self.unit_place is None else [self.unit_place]
        return [*shared, *self.own_unit_places, *self.rate_places]


@dataclass
class Stream:
    """Can be iterated more than once, and holds nothing open in between."""

    file: InputFile
    table: Table
    feeds: Sequence[Feed]
    rate: float | None
    numbers: Numbers
    time_places: Sequence[int]
    times: Callable[[Sequence[Any], Indices], tuple[Indices, dict[int, str]]]
    relative: bool = False
    """Its times count from a start that the file does not give."""
    extras: Mapping[str, int] = field(default_factory=dict)
    """The places of `id`, `note`, `action`, `target` and `value`."""
    selection: Selection | None = None
    reports_rows: bool = True
    """Of the streams that read the same lines, one reports those that cannot be split."""
    shares_rows: bool = False
    """A row with none of its channels may be another stream's, so it is neither a request nor a sample."""
    done: float = 0.0
    warned: bool = False

    @property
    def label(self) -> str:
        return f"{self.file.label} [{self.table.name}]" if self.table.name else self.file.label

    @property
    def channels(self) -> set[str]:
        return {feed.reader.name for feed in self.feeds}

    def __iter__(self) -> Iterator[Record | Rejection]:
        return _joined(self._items()) if self.selection and not self.rate else self._items()

    def _doubt(self, message: str) -> None:
        if self.reports_rows and not self.warned:
            log.warning("%s: %s", self.label, message)
        self.warned = True

    def _items(self) -> Iterator[Record | Rejection]:
        values = [feed.place for feed in self.feeds]
        labels = [self.selection.place, self.selection.value_place] if self.selection else []
        beside = [place for feed in self.feeds for place in feed.described_by]
        places = list(dict.fromkeys([*self.time_places, *labels, *values, *beside, *self.extras.values()]))
        numeric = values if self.numbers.surely_plain else []
        blocks = Blocks(self.rate, [feed.reader.name for feed in self.feeds]) if self.rate else None
        readers = [(feed.place, feed.reader) for feed in self.feeds]
        headers = LaterHeaders(self.table.columns, self.time_places, readers, self.file.knows, self._doubt)
        with blaming(self.label):
            for batch in batches(self.table, places, numeric, self.selection):
                start, end = self.done, self.file.done if batch.done is None else batch.done
                if self.reports_rows:
                    for row, reason, payload in batch.faults:
                        yield Rejection(f"{self.label}:{row}", reason, payload[:_MAX_PAYLOAD])
                if len(batch.rows):
                    cells = dict(zip(places, batch.cells, strict=True))
                    times, bad_times = self.times([cells[place] for place in self.time_places], batch.rows)
                    ordered = np.sort(times[times != NO_TIME]) if blocks or self.shares_rows else None
                    # A batch can be a whole file, and its rows can take minutes to assess.
                    items = self._batch(cells, batch.rows, times, bad_times, blocks, headers)
                    for count, item in enumerate(items, 1):
                        # Where items are not one to a row, their times say how many rows are behind.
                        behind = count if ordered is None else int(np.searchsorted(ordered, item.time or 0))
                        self.done = max(self.done, start + (end - start) * min(behind / len(batch.rows), 1))
                        yield item
                self.done = end
            if blocks:
                yield from blocks.take(0)
        self.done = 1.0

    def _batch(
        self,
        cells: dict[int, Any],
        rows: Indices,
        times: Indices,
        bad_times: dict[int, str],
        blocks: Blocks | None,
        headers: LaterHeaders,
    ) -> Iterator[Record | Rejection]:
        def written(index: int) -> dict[int, str]:
            return {place: texts(cells[place][index : index + 1])[0] for place in sorted(cells)}

        def rejection(index: int, reason: str) -> Rejection:
            payload = ", ".join(
                f"{self.table.columns[place].title}={text}" for place, text in written(index).items()
            )
            time = None if times[index] == NO_TIME else int(times[index])
            return Rejection(f"{self.label}:{rows[index]}", reason, payload[:_MAX_PAYLOAD], time)

        untimed = np.flatnonzero(times == NO_TIME)
        filled = np.zeros(len(untimed), bool)
        for column in cells.values() if len(untimed) else ():
            filled |= np.array(texts(column.take(untimed))) != ""
        for index in untimed[filled].tolist():
            if not headers.repeats_header(written(index), int(rows[index])) and (
                self.reports_rows or self.selection
            ):
                yield rejection(index, bad_times.get(index, "the row has no time."))
        headers.follow(times, rows)
        if blocks and any(is_list(cells[feed.place]) for feed in self.feeds):
            yield from blocks.take(0)
            yield from self._ready_made(cells, times, rejection)
            return
        readings = {feed.reader.name: self._readings(feed, cells) for feed in self.feeds}
        spoilt = set()
        for index, reason in sorted(fault for each in readings.values() for fault in each.faults.items()):
            if times[index] != NO_TIME:
                spoilt.add(index)
                yield rejection(index, reason)
        if blocks:
            usable = times != NO_TIME
            if self.shares_rows and not blocks.fills_rows(times[usable]):
                usable &= ~np.logical_and.reduce([np.isnan(each.numbers) for each in readings.values()])
                usable[list(spoilt)] = True
            keep = slice(None) if usable.all() else usable
            blocks.add(times[keep], [each.numbers[keep] for each in readings.values()])
            yield from blocks.take(2 * BLOCK)
        else:
            yield from self._rows(cells, times, readings, spoilt, rejection)

    def _units(self, feed: Feed, cells: dict[int, Any]) -> list[str]:
        """Each row's, or none at all."""
        units = [] if feed.unit_place is None else texts(cells[feed.unit_place])
        units = units if self.selection else feed.reader.fitting(units)
        for place in feed.own_unit_places:
            units = [own or other for own, other in zip_longest(texts(cells[place]), units, fillvalue="")]
        return units

    def _readings(self, feed: Feed, cells: dict[int, Any]) -> Readings:
        if self.selection is None or self.rate:
            return feed.reader.read(cells[feed.place], self._units(feed, cells))
        own = rows_labelled(cells[self.selection.place], feed.labels)
        if "action" in self.extras:  # there the value is the action's
            own = own[np.array(texts(cells[self.extras["action"]].take(own)), str) == ""]
        taken = {place: cells[place].take(own) for place in (feed.place, *feed.described_by)}
        part = feed.reader.read(taken[feed.place], self._units(feed, taken))
        whole = Readings(np.full(len(cells[feed.place]), np.nan))
        whole.numbers[own] = part.numbers
        whole.words = {int(own[index]): text for index, text in part.words.items()}
        whole.faults = {int(own[index]): text for index, text in part.faults.items()}
        return whole

    def _rows(
        self,
        cells: dict[int, Any],
        times: Indices,
        readings: dict[str, Readings],
        spoilt: set[int],
        rejection: Callable[[int, str], Rejection],
    ) -> Iterator[Record | Rejection]:
        values: list[dict[str, Value]] = [{} for _ in range(len(times))]
        for name, each in readings.items():
            present = np.flatnonzero(~np.isnan(each.numbers))
            for index, number in zip(present.tolist(), each.numbers[present].tolist(), strict=True):
                values[index][name] = number
            for index, text in each.words.items():
                values[index][name] = text
        extras = {key: texts(cells[place]) for key, place in self.extras.items()}
        nameless = set()
        if self.selection:
            rows = rows_labelled(cells[self.selection.place], frozenset([""]))
            written = texts(cells[self.selection.value_place].take(rows))
            nameless = {row for row, text in zip(rows.tolist(), written, strict=True) if text}
        for index, time in enumerate(times.tolist()):
            if time == NO_TIME:
                continue
            action = identifier = note = None
            if extras:
                row = {key: column[index] for key, column in extras.items() if column[index]}
                identifier, note = row.get("id"), row.get("note")
                try:
                    action = self._action(row) if "action" in row else None
                except InputError as error:
                    # The row's readings may be the very ones that it meant to withdraw.
                    yield rejection(index, str(error))
                    continue
            if index in nameless and not action:
                yield rejection(index, "the row has a value, but names no channel.")
            elif values[index] or action or not (self.shares_rows or index in spoilt):
                yield Record(time, values[index], action, identifier, note)

    def _action(self, row: dict[str, str]) -> Action:
        kind = row["action"].lower()
        if kind not in USER_ACTIONS:
            raise InputError(f"there is no action {row['action']!r:.60}. {suggest(kind[:60], USER_ACTIONS)}")
        return Action(
            kind, row.get("target"), self.numbers.parse(tidy(row["value"])) if "value" in row else None
        )

    def _ready_made(
        self, cells: dict[int, Any], times: Indices, rejection: Callable[[int, str], Rejection]
    ) -> Iterator[Record | Rejection]:
        """Rows whose cells are whole blocks, as in a log of messages."""
        assert self.rate
        for index in np.flatnonzero(times != NO_TIME).tolist():
            blocks, row = {}, {place: column[index : index + 1] for place, column in cells.items()}
            for feed in self.feeds:
                cell = plain(row[feed.place].flatten()) if is_list(row[feed.place]) else row[feed.place]
                rates = (stated_rate({key: texts(row[place])[0]}) for place, key in feed.rate_places.items())
                fault = rate_fault(next(filter(None, rates), None), self.rate)
                if fault and len(cell) > 1:
                    yield rejection(index, f"{feed.reader.name}: {fault} Correct the rate.")
                    continue
                readings = feed.reader.read(cell, self._units(feed, row) * len(cell))
                yield from (rejection(index, reason) for reason in readings.faults.values())
                blocks[feed.reader.name] = readings.numbers
            for first in range(0, max(map(len, blocks.values()), default=0), BLOCK):
                start = int(times[index]) + round(first * SECOND / self.rate)
                if record := block_record(start, blocks, first, first + BLOCK):
                    yield record


def join(first: Record, second: Record) -> Record | None:
    """One record for both, if they are readings of different channels made together."""
    if first.time != second.time or first.action or second.action or first.id != second.id:
        return None
    if not first.values.keys().isdisjoint(second.values) or (
        first.note and second.note not in (None, first.note)
    ):
        return None
    return Record(first.time, {**first.values, **second.values}, None, first.id, first.note or second.note)


def _joined(items: Iterator[Record | Rejection]) -> Iterator[Record | Rejection]:
    """The rows of a long table as those of a wide one."""
    held = None
    for item in items:
        if isinstance(item, Rejection):
            yield item
        elif held and (both := join(held, item)):
            held = both
        else:
            if held:
                yield held
            held = item
    if held:
        yield held
