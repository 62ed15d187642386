"""Turns columns of a table into records in order of time: one a row, or blocks for channels with a rate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.plugin.readers import Batch, Table
from shm_daemon.plugin.records import Action, Record, Rejection, Value
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.blocks import BLOCK, Blocks
from shm_daemon.sources.files.cells import Numbers, is_list, texts
from shm_daemon.sources.files.inputs import InputFile, blaming
from shm_daemon.sources.files.joining import widened
from shm_daemon.sources.files.later_headers import LaterHeaders
from shm_daemon.sources.files.order import Sorter, Span
from shm_daemon.sources.files.rows import MAX_PAYLOAD, Cells, Rows, members_of
from shm_daemon.sources.files.selection import UNLABELLED, Feed, Selection
from shm_daemon.sources.files.tables import batches
from shm_daemon.sources.files.times.epochs import NO_TIME


@dataclass(frozen=True)
class Timing:
    places: Sequence[int]
    times: Callable[[Sequence[Any], Indices], tuple[Indices, dict[int, str]]]
    """From the cells at those places and their lines; with the reason for each time that cannot be read."""
    relative: bool
    """They count from a start, which `--start` sets."""
    dated: bool
    """The file says when it was recorded."""
    fixed: bool = False
    """They would be the same whenever the structure was built."""


@dataclass(eq=False)
class Stream:
    """Can be iterated more than once, and holds nothing open in between."""

    file: InputFile
    table: Table
    feeds: Sequence[Feed]
    selection: Selection
    """Of the whole table."""
    rate: float | None
    numbers: Numbers
    timing: Timing
    extras: Mapping[str, int] = field(default_factory=dict)
    """The places of `id`, `note`, `action`, `target` and `value`."""
    reports_rows: bool = True
    """Of the streams that read the same lines, one reports those that are nobody's."""
    shares_rows: bool = False
    """A row with none of its channels may be another stream's, so it is neither a request nor a sample."""
    only_times: bool = False
    done: float = 0.0
    _own: list[tuple[Feed, ...]] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.file.label} [{self.table.name}]" if self.table.name else self.file.label

    @cached_property
    def channels(self) -> set[str]:
        return {feed.reader.name for feed in self.feeds}

    @cached_property
    def continuous(self) -> set[str]:
        """Its channels that have one value at a time, unlike inspections."""
        return {feed.reader.name for feed in self.feeds if not feed.reader.channel.inspection}

    @cached_property
    def span(self) -> Span:
        """It takes a pass over the times, since the last row may be the earliest."""
        span = Span()
        with blaming(self.label):
            places = list(self.timing.places or [feed.place for feed in self.feeds[:1]])
            for batch, cells, series in self._batches(places):
                times = self.timing.times([cells[place] for place in self.timing.places], batch.rows)[0]
                keep = (times != NO_TIME) & (series != UNLABELLED if self.rate else True)
                span.follow(times[keep], batch.rows[keep])
        return span

    def __iter__(self) -> Iterator[Record | Rejection]:
        return self._records(self._sorted() if self.span.back else self.parsed())

    def as_filed(self) -> Iterator[Record | Rejection]:
        """For a quick look. Samples that are out of order are left as single readings."""
        return self._records(self.parsed(), in_blocks=not self.span.back)

    def _feeds_of(self, series: int) -> tuple[Feed, ...]:
        for takers in self.selection.takers[len(self._own) :]:
            self._own.append(tuple(feed for feed in takers if feed.reader.name in self.channels))
        return self._own[series]

    def _batches(
        self, places: Sequence[int], numeric: Sequence[int] = ()
    ) -> Iterator[tuple[Batch, dict[int, Any], Indices]]:
        """Its own rows, with their cells by place and their series."""
        places = list(dict.fromkeys([*places, *self.selection.places]))
        for batch in batches(self.table, places, numeric):
            cells = dict(zip(places, batch.cells, strict=True))
            series = self.selection.series(cells, len(batch.rows))
            if self.selection.places:
                own = np.array([bool(self._feeds_of(each)) for each in range(len(self.selection.takers))])
                own[UNLABELLED] = self.reports_rows
                keep = np.flatnonzero(own[series])
                cells = {place: column.take(keep) for place, column in cells.items()}
                batch, series = Batch((), batch.rows[keep], batch.faults), series[keep]
            yield batch, cells, series

    def parsed(self) -> Iterator[Rows | Record | Rejection]:
        """In the file's order. A record is a block that a cell holds whole."""
        values = list(dict.fromkeys(feed.place for feed in self.feeds))
        places = [
            *self.timing.places,
            *(place for feed in self.feeds for place in feed.places),
            *self.extras.values(),
        ]
        numeric = (
            [place for place in values if place not in self.selection.places]
            if self.numbers.surely_plain
            else []
        )
        readers = [(feed.place, feed.reader) for feed in self.feeds]
        headers = LaterHeaders(self.table, self.timing.places, readers, self.file.knows, self._warn)
        with blaming(self.label):
            for batch, by_place, series in self._batches(places, numeric):
                for row, reason, payload in batch.faults if self.reports_rows else ():
                    yield Rejection(f"{self.label}:{row}", reason, payload[:MAX_PAYLOAD])
                if not len(batch.rows):
                    continue
                times, bad_times = self.timing.times(
                    [by_place[place] for place in self.timing.places], batch.rows
                )
                cells = Cells(self.label, self.table.columns, by_place, batch.rows, times, series)
                yield from self._untimed(cells, bad_times, headers)
                if self.rate and any(is_list(by_place[place]) for place in values):
                    yield from cells.ready_made(self._feeds_of, self.rate)
                    continue
                rows = self._rows(cells, values)
                yield from cells.rejections
                yield rows

    def by_channel(self, rows: Rows) -> Iterator[tuple[str, Array]]:
        """The numbers that each channel has among these rows."""
        for series, members in members_of(rows.series):
            for feed, numbers in zip(self._feeds_of(series), rows.numbers, strict=False):
                yield feed.reader.name, (own := numbers[members])[~np.isnan(own)]

    def _warn(self, message: str) -> None:
        self.file.warn(f"{self.label}: {message}", once="words in place of readings")

    def _untimed(
        self, cells: Cells, reasons: Mapping[int, str], headers: LaterHeaders
    ) -> Iterator[Rejection]:
        untimed = np.flatnonzero(cells.times == NO_TIME)
        filled = np.zeros(len(untimed), bool)
        for column in cells.cells.values() if len(untimed) else ():
            filled |= np.array(texts(column.take(untimed))) != ""
        for row in untimed[filled].tolist():
            repeated = headers.repeats_header(cells.written(row), int(cells.lines[row]))
            if not repeated and (self.reports_rows or self.selection.places):
                yield cells.rejection(row, reasons.get(row, "the row has no time."))
        headers.follow(cells.times, cells.lines)

    def _rows(self, cells: Cells, values: Sequence[int]) -> Rows:
        rows = cells.readings(self._feeds_of, self.extras)
        keep = (cells.times != NO_TIME) & ~cells.annotate(rows, self.extras, self.numbers)
        cells.reject_unlabelled(values, self.extras.get("action"))
        if self.rate:
            return rows.taken(keep & (cells.series != UNLABELLED))
        idle = np.ones(len(keep), bool)
        for numbers in rows.numbers:
            idle &= np.isnan(numbers)
        idle[[row for row, each in rows.details.items() if "words" in each or "action" in each]] = False
        if not self.shares_rows:  # a row with a time alone asks for an assessment
            idle &= np.isin(np.arange(len(idle)), list(cells.spoilt))
        return rows.taken(keep & ~idle)

    def _sorted(self) -> Iterator[Rows | Rejection]:
        width = max(len(self._feeds_of(series)) for series in range(len(self.selection.takers)))
        rate = None if self.shares_rows else self.rate
        with closing(Sorter(width, self.span.back > self.span.forward, rate)) as sorter:
            for item in self.parsed():
                if isinstance(item, Rejection):
                    yield item
                    continue
                with blaming(self.label):
                    sorter.add(item if isinstance(item, Rows) else self._samples(item))
            with blaming(self.label):
                yield from sorter

    def _samples(self, record: Record) -> Rows:
        assert self.rate
        blocks = [np.atleast_1d(record.values.get(feed.reader.name, np.nan)) for feed in self.feeds]
        count = max(map(len, blocks))
        times = record.time + np.rint(np.arange(count) * (SECOND / self.rate)).astype(np.int64)
        numbers = [np.concatenate([block, np.full(count - len(block), np.nan)]) for block in blocks]
        return Rows(times, np.zeros(count, np.int64), numbers)

    def _records(
        self, items: Iterator[Rows | Record | Rejection], in_blocks: bool = True
    ) -> Iterator[Record | Rejection]:
        if self.rate and in_blocks:
            return self._blocks(items, self.rate)
        return widened(self._single(items)) if self.selection.places else self._single(items)

    def _blocks(
        self, items: Iterator[Rows | Record | Rejection], rate: float
    ) -> Iterator[Record | Rejection]:
        blocks = Blocks(rate, [feed.reader.name for feed in self.feeds])
        first, length = self.span.first, max(self.span.last - self.span.first, 1)
        for item in items:
            with blaming(self.label):
                if isinstance(item, Rows):
                    if self.shares_rows and len(item.times) and not blocks.fills_rows(item.times):
                        item = item.taken(~np.logical_and.reduce(np.isnan(item.numbers)))
                    if len(item.times):
                        blocks.add(item.times, item.numbers)
                    ready: list[Record | Rejection] = [*blocks.take(2 * BLOCK)]
                else:
                    ready = [item] if isinstance(item, Rejection) else [*blocks.take(0), item]
            for each in ready:
                if isinstance(each, Record):
                    self.done = min(max(self.done, (each.time - first) / length), 1)
                yield each
        with blaming(self.label):
            yield from blocks.take(0)
        self.done = 1.0

    def _single(self, items: Iterator[Rows | Record | Rejection]) -> Iterator[Record | Rejection]:
        count, total = 0, max(self.span.count, 1)
        for rows in items:
            if not isinstance(rows, Rows):
                yield rows
                continue
            names = {
                each: [feed.reader.name for feed in self._feeds_of(each)]
                for each in np.unique(rows.series).tolist()
            }
            values: list[dict[str, Value]] = [{} for _ in range(len(rows.times))]
            for slot, numbers in enumerate(rows.numbers):
                present = np.flatnonzero(~np.isnan(numbers))
                for row, series, number in zip(
                    present.tolist(), rows.series[present].tolist(), numbers[present].tolist(), strict=True
                ):
                    values[row][names[series][slot]] = number
            for row, time in enumerate(rows.times.tolist()):
                self.done = (count := count + 1) / total
                if (details := rows.details.get(row)) is None:
                    yield Record(time, values[row])
                else:
                    action = Action(*details["action"]) if "action" in details else None
                    yield Record(
                        time,
                        values[row] | details.get("words", {}),
                        action,
                        details.get("id"),
                        details.get("note"),
                    )
        self.done = 1.0
