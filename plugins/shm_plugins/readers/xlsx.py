"""Each sheet is a table. A formula counts as the value that was last saved for it."""

import re
import warnings
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from shm_daemon.plugin import InputError, suggest
from shm_daemon.plugin.readers import Batch, Reader, Source, Table, as_array, as_text, require
from shm_plugins.readers.header import SEARCHED_ROWS, Header, check_repeat, find_header

_MAX_ROWS = 1 << 20  # the format's own limit
_KEPT_BYTES = 4 << 20
_REMARK_ROWS = 50


@contextmanager
def _workbook(source: Source, values: bool = True) -> Iterator[Any]:
    with source.path().open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that hold no data
            book = require("openpyxl").load_workbook(file, read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state too few rows
        yield book


def _value(cell: Any) -> object:
    value = cell.value
    if isinstance(value, timedelta):
        return str(value)
    if isinstance(value, datetime) and value.year < 1905:
        return f"{value:%Y-%m-%d} (a number formatted as a date)"
    if type(value) in (int, float) and "%" in (style := cell.number_format):
        shown_as_percent = "%" in re.sub(r'"[^"]*"|\\.', "", style)
        return f"{as_text(float(f'{value * 100:.15g}'))} %" if shown_as_percent else value
    return value


def _rows(source: Source, title: str, first_row: int) -> Iterator[list[object]]:
    """A formula that no spreadsheet has calculated yet is given as written, not as an empty cell."""
    with _workbook(source) as book:
        formulas = None
        for number, row in enumerate(islice(book[title].iter_rows(min_row=first_row + 1), _MAX_ROWS)):
            values = [_value(cell) for cell in row]
            # openpyxl gives cells that are absent from the file no coordinate.
            blank = [n for n, cell in enumerate(row) if cell.value is None and cell.data_type == "n"]
            if blank := [place for place in blank if hasattr(row[place], "row")]:
                formulas = formulas or _as_written(source, title, first_row)
                written = next(cells for index, cells in formulas if index == number)
                for place in blank:
                    values[place] = written[place]
            yield values


@lru_cache(maxsize=1)
def _kept(source: Source, title: str, first_row: int) -> list[list[object]]:
    """A sheet is gone through several times, and openpyxl is slow."""
    return list(_rows(source, title, first_row))


def _as_written(source: Source, title: str, first_row: int) -> Iterator[tuple[int, Sequence[object]]]:
    with _workbook(source, values=False) as book:
        yield from enumerate(book[title].iter_rows(min_row=first_row + 1, values_only=True))


def _read(
    source: Source, title: str, header: Header, wanted: Sequence[int], numeric: Collection[int]
) -> Iterator[Batch]:
    first_row, titles = header.first_row, {column.title for column in header.columns} - {""}
    is_small = source.path().stat().st_size <= _KEPT_BYTES
    rows = iter(_kept(source, title, first_row)) if is_small else _rows(source, title, first_row)
    number, size = first_row + 1, 256
    above: deque[list[object]] = deque(maxlen=_REMARK_ROWS)
    while part := list(islice(rows, size)):
        for line, row in enumerate(part, number):
            if titles <= {cell.strip() for cell in row if isinstance(cell, str)}:
                check_repeat(header, [list(map(as_text, each)) for each in above], line)
            above.append(row)
        cells = [as_array([row[place] if place < len(row) else None for row in part]) for place in wanted]
        yield Batch(cells, np.arange(number, number + len(part)))
        number, size = number + len(part), 2048


class Xlsx(Reader):
    """Excel workbooks."""

    suffixes = (".xlsx", ".xlsm")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"PK") and any(
            part in head for part in (b"[Content_Types]", b"xl/", b"docProps/")
        )

    def tables(self, source: Source) -> Iterator[Table]:
        with _workbook(source) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if source.sheet is not None and source.sheet not in sheets:
                raise InputError(f"there is no sheet '{source.sheet}'. {suggest(source.sheet, sheets)}")
            searched = (source.header_row or 0) + SEARCHED_ROWS
            for title in sheets if source.sheet is None else [source.sheet]:
                rows = [list(map(as_text, row)) for row in islice(sheets[title].values, searched)]
                width = max(map(len, rows), default=0)
                rows = [row + [""] * (width - len(row)) for row in rows]
                if len(rows) < (source.header_row or 0) and source.sheet is None:
                    continue
                if header := find_header(rows, source, source.header_row):
                    read = partial(_read, source, title, header)
                    yield Table(header.columns, read, title, remarks=header.remarks)
