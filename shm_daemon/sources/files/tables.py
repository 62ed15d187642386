"""A reader's table as the rest of this package sees it: plain cells, with time running down the rows."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import MAX_COLUMNS, Batch, Column, Table, as_text
from shm_daemon.sources.files.cells import is_text, plain
from shm_daemon.sources.files.times.columns import date_kind
from shm_daemon.sources.files.times.dates import kind_of
from shm_daemon.sources.files.titles import TIMES, first_match, split_unit

_SAMPLE_ROWS = 2000
_TURNED_CELLS = 1 << 16
_LETTERS_BEFORE = re.compile(r"[A-Za-z]{1,5}_?(?=\d{8}|\d{4}[-_.]\d\d[-_.]\d\d)")  # D_20200103
_NUMBER = re.compile(r"\d[-+\d\s.,/:eE]*")
_YEAR = re.compile(r"(19|20)\d\d")


def batches(table: Table, places: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Batch]:
    """The cells at these places, in plain types."""
    wanted = list(dict.fromkeys(places))
    for batch in table.read(wanted, numeric):
        cells = {place: plain(column) for place, column in zip(wanted, batch.cells, strict=True)}
        yield replace(batch, cells=[cells[place] for place in places])


def first_rows(table: Table) -> Batch:
    """The first cells of every column."""
    if len(table.columns) > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS:,} columns.")
    for batch in batches(table, range(len(table.columns))):
        if len(batch.rows):
            cells = [column[:_SAMPLE_ROWS] for column in batch.cells]
            return Batch(cells, batch.rows[:_SAMPLE_ROWS], batch.faults)
    return Batch([pa.array([], pa.string())] * len(table.columns), np.arange(0))


def _time_in(title: str) -> str | None:
    text = split_unit(title)[0].removesuffix(".0")
    if letters := _LETTERS_BEFORE.match(text):
        text = text[letters.end() :].replace("_", "-")
    if _YEAR.fullmatch(text):
        return f"{text}-01-01"
    return text if text[:1].isalnum() and len(text) > 5 and kind_of(text) in ("date", "moment") else None


def upright(table: Table) -> Table:
    """A table with dates as titles becomes one with a row a reading. Any other stays as it is."""
    columns = table.columns
    times = {place: time for place, column in enumerate(columns) if (time := _time_in(column.title))}
    others = [place for place in range(len(columns)) if place not in times]
    if len(times) < 2 or table.clock is not None or table.bare:
        return table
    # Beside a column of times, such titles are the numbers or the years of sensors.
    years = all(_YEAR.fullmatch(columns[place].title) for place in times)
    titled = first_match([*TIMES[:-1], "age"], columns, first=True) is not None
    if (years and titled) or ((years or titled) and date_kind(first_rows(table).cells[0])):
        return table
    if odd := [
        columns[place].title
        for place in others
        if place > min(times) and _NUMBER.fullmatch(columns[place].title)
    ]:
        raise InputError(f"its columns are dates, but '{odd[0]}' among them is none. Correct that title.")
    units = {columns[place].unit or split_unit(columns[place].title)[1] for place in times}
    if len(units) > 1:
        raise InputError("its columns are dates, in more than one unit. Give them all the same.")
    stamps = pa.array(list(times.values()), pa.string())

    def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
        step = max(1, _TURNED_CELLS // len(times))
        for batch in batches(table, [*others, *times]):
            yield Batch([pa.array([], pa.string())] * len(wanted), batch.rows[:0], batch.faults)
            for first in range(0, len(batch.rows), step):
                part = [cells[first : first + step] for cells in batch.cells]
                row, column, values = _written(part[len(others) :])
                turned = [
                    part[place].take(row)
                    if place < len(others)
                    else values
                    if place > len(others)
                    else stamps.take(column)
                    for place in wanted
                ]
                yield Batch(turned, batch.rows[first + row])

    describing = [replace(columns[place], describes=True) for place in others]
    return replace(
        table,
        columns=[*describing, Column("time"), Column("value", units.pop())],
        read=read,
        clock=len(others),
    )


def _written(columns: Sequence[Any]) -> tuple[Any, Any, Any]:
    """The row, the column and the text of each cell that is not empty, row by row."""
    as_texts = [
        cells if is_text(cells) else pa.array(list(map(as_text, cells.to_pylist())), pa.string())
        for cells in columns
    ]
    row, column = np.divmod(np.arange(len(columns) * len(columns[0])), len(columns))
    values = pa.concat_arrays(as_texts).take(column * len(columns[0]) + row)
    filled = pc.not_equal(pc.utf8_trim_whitespace(values.fill_null("")), "").to_numpy(zero_copy_only=False)
    return row[filled], column[filled], values.filter(filled)
