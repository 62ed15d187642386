"""Works out from a table's titles and first rows which streams of records it holds."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.arrays import Indices
from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import MAX_COLUMNS, Batch, Column, Table
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.calibration import RATE_TOLERANCE, UNIT_NAMES
from shm_daemon.sources.files.cells import Numbers, is_number, mark_that_applies, texts
from shm_daemon.sources.files.clock import NO_TIME, Clock
from shm_daemon.sources.files.descriptions import rate_columns, unit_column, unit_of
from shm_daemon.sources.files.inputs import InputFile
from shm_daemon.sources.files.long_layout import channels_by_label, find_long_layout
from shm_daemon.sources.files.streams import Feed, Selection, Stream, batches
from shm_daemon.sources.files.time_columns import TimeColumns, date_kind, find_time_columns
from shm_daemon.sources.files.titles import (
    ANNOTATIONS,
    first_match,
    listed,
    match,
    stem,
)
from shm_daemon.sources.files.values import ChannelReader

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 2000


def first_rows(table: Table) -> Batch:
    """The first cells of every column."""
    if len(table.columns) > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS:,} columns.")
    for batch in batches(table, range(len(table.columns))):
        if len(batch.rows):
            cells = [column[:_SAMPLE_ROWS] for column in batch.cells]
            return Batch(cells, batch.rows[:_SAMPLE_ROWS], batch.faults)
    return Batch([pa.array([], pa.string())] * len(table.columns), np.arange(0))


def _keeps_time(cells: Any, rate: float | None) -> bool:
    """Whether it mostly rises by one sample, in seconds, milliseconds or days."""
    values = cells.to_numpy(zero_copy_only=False).astype(float) if is_number(cells) else np.array([])
    if len(steps := np.diff(values[np.isfinite(values)])) < 4:
        return False
    usual = np.median(steps)
    if rate and not any(abs(usual * rate * seconds - 1) < 0.2 for seconds in (1, 1e-3, 86400)):
        return False
    return bool((steps >= 0).all() and np.mean(np.abs(steps - usual) < 0.4 * usual) > 0.9)


@dataclass
class Layout:
    file: InputFile
    table: Table
    structure: Structure
    start: int | None
    alone: bool
    """It is the file's only table, so made-up titles may be matched by position."""
    found: list[str] = field(default_factory=list)
    """The titles or labels that it offers, for a message."""

    def streams(self) -> list[Stream]:
        table, channels = self.table, self.structure.channels
        names = {name: channel.column or name for name, channel in channels.items()}
        reserved = [] if table.clock is None else [table.clock]
        self.found = [column.title for place, column in enumerate(table.columns) if place not in reserved]
        wide = match(set(names.values()), table.columns, reserved)
        places = {name: wide[title] for name, title in names.items() if title in wide}
        long = None if places else find_long_layout(table, list(names.values()))
        labels = channels_by_label(list(names.values()), long.labels) if long else {}
        if long:
            self.found += long.labels
            places = {name: long.value for name, title in names.items() if title in labels}
            unused = set(long.labels).difference([""], *labels.values())
            if places and unused:
                log.warning("%s: no channel takes the rows of %s.", self.file.label, listed(sorted(unused)))
        places = places or self._by_position()
        extras = match([*ANNOTATIONS, "value"], table.columns, () if long else places.values())
        if "action" not in extras:
            extras = {key: place for key, place in extras.items() if key not in ("target", "value")}
        if not places and "action" not in extras and channels:
            return []

        head = first_rows(table)
        sample = head.cells
        columns = find_time_columns(table, sample, self.structure.settings.time_column, set(places.values()))
        used = list(dict.fromkeys([*places.values(), *(columns.places if columns else [])]))
        numbers = Numbers(
            table.decimal
            or mark_that_applies(self.structure.settings.decimal, [sample[place] for place in used]),
            sample,
            lambda: (cells for batch in batches(table, used) for cells in batch.cells),
        )
        groups: dict[tuple[float | None, str], list[Feed]] = defaultdict(list)
        has_units = any(column.title.strip().lower().endswith(UNIT_NAMES) for column in table.columns)
        spare = {column.title: place for place, column in enumerate(table.columns) if place not in used}
        if not long:
            self._question(places, spare, columns, sample)
        for name, place in places.items():
            own = frozenset(labels.get(names[name], ()))
            wanted = channels[name].unit
            stated = {unit_of(Column(label), names[name], wanted) for label in own} - {None}
            if len(stated) > 1:
                raise InputError(
                    f"'{name}' comes in several units: {listed(sorted(own))}. Give them in a `unit` column."
                )
            unit = (
                stated.pop() if stated else unit_of(table.columns[place], "" if long else names[name], wanted)
            )
            reader = ChannelReader(name, channels[name], unit, name in self.structure.text_channels, numbers)
            rate = self._rate(name)
            units = (
                unit_column(table.columns, place, bool(long)) if has_units and (long or not unit) else None
            )
            nested = f"{table.columns[place].title}."
            nested_units = [spare[nested + key] for key in UNIT_NAMES if nested + key in spare]
            rates = rate_columns(spare, nested) if rate else {}
            groups[rate, name if long and (rate or long.grouped) else ""].append(
                Feed(reader, place, own, units, nested_units, rates)
            )
        if "action" in extras or not groups or (long and "" in long.labels):
            groups.setdefault((None, ""), [])

        streams: list[Stream] = []
        for (rate, only), feeds in groups.items():
            selection = None
            if long:
                own = frozenset([] if only else [""]).union(*(feed.labels for feed in feeds))
                selection = Selection(long.label, own, long.value)
            if columns is None:
                times, relative = self._counting(rate, head, bool(long)), True
            else:
                sampled = any(rate for rate, _ in groups)
                everything = partial(batches, table, columns.places, (), selection)
                clock = Clock(
                    table, columns, sample, numbers, self.structure, self.start, sampled, everything
                )
                times, relative = clock.times, clock.numbers_are == "relative"
            streams.append(
                Stream(
                    self.file,
                    table,
                    feeds,
                    rate,
                    numbers,
                    columns.places if columns else [],
                    times,
                    relative,
                    extras={} if rate else extras,
                    selection=selection,
                    reports_rows=not streams,
                    shares_rows=not long and (len(groups) > 1 or (table.rate is not None and not rate)),
                )
            )
        return streams

    def _question(
        self, places: Mapping[str, int], spare: Mapping[str, int], times: TimeColumns | None, sample: Any
    ) -> None:
        """Warns of columns that are passed over, though they may hold a channel's readings or their times."""
        titles = [column.title for column in self.table.columns]
        channels = self.structure.channels
        taken = {stem(titles[place]): name for name, place in places.items() if not channels[name].column}
        for title, place in spare.items():
            if name := taken.get(stem(title)):
                log.warning(
                    "%s: '%s' is passed over, because %s is read from '%s'.",
                    self.file.label, title, name, titles[places[name]],
                )  # fmt: skip
            elif (
                times
                and any(times.main < other < place for other in places.values())
                and (after := [name for name, other in places.items() if other > place])
                and date_kind(sample[place]) in ("date", "moment")
                and texts(sample[place]) != texts(sample[times.main])
            ):
                log.warning(
                    "%s: %s is timed by '%s', not by '%s'. If series stand side by side, split the file.",
                    self.file.label, after[0], titles[times.main], title,
                )  # fmt: skip

    def _by_position(self) -> dict[str, int]:
        """A matrix without titles feeds the sampled channels in order, if it has just as many columns."""
        columns, named = self.table.columns, self.structure.settings.time_column
        clock = first_match([named], columns) if named else None
        places = [place for place, column in enumerate(columns) if column.anonymous and place != clock]
        channels = self.structure.channels
        names = [name for name, channel in channels.items() if channel.rate] or list(channels)
        if not self.alone or len(places) != len(names) or any(channels[name].column for name in names):
            return {}
        sample = first_rows(self.table).cells
        for name, place in zip(names, places, strict=True):
            if len(places) > 1 and _keeps_time(sample[place], channels[name].rate):
                raise InputError(
                    f"'{columns[place].title}' rises evenly, like a time, but by position it would be "
                    f"channel '{name}'. Give each channel its `column`, and name any times with time_column."
                )
        return dict(zip(names, places, strict=True))

    def _rate(self, name: str) -> float | None:
        rate, stated = self.structure.channels[name].rate, self.table.rate
        if rate and stated and abs(stated / rate - 1) > RATE_TOLERANCE:
            raise InputError(
                f"it is sampled at {stated:.9g} Hz, but '{name}' has rate = {rate:g}. Correct the rate."
            )
        return rate

    def _counting(self, rate: float | None, head: Batch, long: bool) -> Any:
        """Times for a table that has none: from the start, at the rate."""
        rate = rate or self.table.rate
        titles = (column.title for column in self.table.columns)
        dated = [title for title, cells in zip(titles, head.cells, strict=True) if date_kind(cells)]
        if self.table.bare and not rate:
            raise InputError("it has no times, so its channels need a rate. Set `rate` for each.")
        if dated or long or not rate or (self.start is None and not self.table.bare):
            fix = f'Set time_column = "{dated[0]}".' if dated else "Name it with time_column"
            fix += "" if dated else "; or, for evenly sampled rows, give the channels a rate and use --start."
            raise InputError(f"there is no time or age column. Found: {listed(self.found)}. {fix}")
        origin = self.structure.context.built if self.start is None else self.start
        first, step = min([*head.rows[:1], *(fault.row for fault in head.faults)], default=0), 1
        # A blank line is a missing sample; but not one after every row, as Python on Windows often writes.
        filled = head.rows[np.any([np.array(texts(cells), str) != "" for cells in head.cells], axis=0)]
        if not self.table.bare and len(filled) > 2 and np.gcd.reduce(np.diff(filled)) == 2:
            first, step = first + (filled[0] - first) % 2, 2

        def times(cells: object, rows: Indices) -> tuple[Indices, dict[int, str]]:
            counts, between = np.divmod(rows - first, step)
            return np.where(between, NO_TIME, origin + np.rint(counts * (SECOND / rate)).astype(np.int64)), {}

        return times


def streams_of(file: InputFile, structure: Structure, start: int | None) -> list[Stream]:
    file.rates = {channel.rate for channel in structure.channels.values() if channel.rate}
    tables = file.tables()
    layouts = [Layout(file, table, structure, start, alone=len(tables) == 1) for table in tables]
    streams = [stream for layout in layouts for stream in layout.streams()]
    if not streams:
        wanted = listed(channel.column or name for name, channel in structure.channels.items())
        found = listed(dict.fromkeys(title for layout in layouts for title in layout.found))
        raise InputError(
            f"it has a column for none of the channels ({wanted}). Found: {found}. "
            "Rename a column, or set the channel's `column`."
        )
    return streams
