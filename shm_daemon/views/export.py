"""Results as CSV or as a workbook. Text stays text: a spreadsheet never takes it for a formula."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.errors import InputError, suggest
from shm_daemon.monitor.results import DATASETS
from shm_daemon.storage.formats import in_present_format
from shm_daemon.storage.parquet import read_if_sound, segment_paths
from shm_daemon.storage.tables import schema

FORMATS = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*+[=+\-@＝＋－＠])""")
"""Where a cell could start with one, also in a spreadsheet that splits at semicolons or tabs."""
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_575, 32_767
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Selection:
    structures: Sequence[str]
    datasets: Sequence[str] = ("readings",)
    start: int | None = None
    end: int | None = None
    """Left out itself."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By column of text, the values wanted."""

    def __post_init__(self) -> None:
        for dataset in self.datasets:
            if dataset not in DATASETS:
                raise InputError(f"there is no data set {dataset!r:.60}. {suggest(dataset[:60], DATASETS)}")
            texts = [each.name for each in schema(dataset) if each.type == pa.string()]
            for column in self.where.keys() - set(texts):
                raise InputError(
                    f"{dataset} has no text column {column!r:.60}. {suggest(column[:60], texts)}"
                )


def export(folder: Path, selection: Selection, kind: str, file: BinaryIO) -> int:
    """Returns the number of rows. They keep the order in which they were stored."""
    if kind not in FORMATS:
        raise InputError(f"an export is {' or '.join(f'.{each}' for each in FORMATS)}, not {kind!r:.20}.")
    return (_write_csv if kind == "csv" else _write_workbook)(folder, selection, file)


def _rows(folder: Path, selection: Selection, dataset: str) -> Iterator[tuple[Any, ...]]:
    """Times come without a zone, in UTC."""
    for path in (path for name in selection.structures for path in segment_paths(folder, dataset, name)):
        if (table := read_if_sound(path)) is None:
            raise InputError(f"{path.name} of {dataset}/ is damaged. A running daemon makes it again.")
        table = in_present_format(dataset, table)
        for bound, keeps in (selection.start, pc.greater_equal), (selection.end, pc.less):
            if bound is not None:
                table = table.filter(keeps(table["time"].cast(pa.int64()), bound))
        for column, values in selection.where.items():
            table = table.filter(pc.is_in(table[column], pa.array(values, pa.string())))
        for batch in table.to_batches(_ROWS_AT_ONCE):
            columns = (
                each.cast(pa.timestamp("us")) if pa.types.is_timestamp(each.type) else each
                for each in batch.columns
            )
            yield from zip(*(each.to_pylist() for each in columns), strict=True)


def _write_csv(folder: Path, selection: Selection, file: BinaryIO) -> int:
    def cell(value: Any) -> Any:
        if isinstance(value, datetime):
            return f"{value.isoformat()}Z"
        return _FORMULA.sub("'", value) if isinstance(value, str) else value

    if len(selection.datasets) > 1:
        raise InputError("a CSV file holds one data set. Choose one, or export to .xlsx.")
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    writer, count = csv.writer(text), 0
    writer.writerow(schema(selection.datasets[0]).names)
    for row in _rows(folder, selection, selection.datasets[0]):
        writer.writerow(map(cell, row))
        count += 1
    text.detach()
    return count


def _write_workbook(folder: Path, selection: Selection, file: BinaryIO) -> int:
    try:
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell
    except ImportError:
        raise InputError("a workbook needs the `formats` extra. Install that, or export to .csv.") from None

    def new_sheet(dataset: str, number: int) -> Any:
        sheet = book.create_sheet(f"{dataset} {number + 1}" if number else dataset)
        sheet.freeze_panes, sheet.column_dimensions["A"].width = "A2", 20
        sheet.append(
            [
                f"{each.name} (UTC)" if pa.types.is_timestamp(each.type) else each.name
                for each in schema(dataset)
            ]
        )
        return sheet

    def cell(value: Any) -> Any:
        if isinstance(value, datetime) and value.year < 1900:  # before a spreadsheet's calendar
            value = value.isoformat()
        if not isinstance(value, str):
            return str(value) if isinstance(value, float) and not math.isfinite(value) else value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value)[:_CELL_CHARACTERS])
        text.data_type = "s"
        return text

    book, count = Workbook(write_only=True), 0
    try:
        for dataset in selection.datasets:
            sheet = new_sheet(dataset, 0)
            for index, row in enumerate(_rows(folder, selection, dataset)):
                if index and not index % _SHEET_ROWS:
                    sheet = new_sheet(dataset, index // _SHEET_ROWS)
                sheet.append([*map(cell, row)])
                count += 1
    finally:
        book.save(file)  # which also removes its temporary files
    return count
