"""Text tables. Arrow parses each chunk that is regular; Python takes over, line by line, where one is not."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Batch, Column, Fault, Reader, Source, Table
from shm_daemon.plugin.records import RESERVED_KEYS
from shm_plugins.readers.header import SEARCHED_ROWS, find_header
from shm_plugins.readers.lines import chunks, lines

_SPACES = " "
_SEPARATORS = (",", "\t", ";", "|", _SPACES)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]{0,40}[\])])?)')
_REMARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|##)|```)")  # but #REF! is a spreadsheet's broken cell
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_MAY_BE_LEFT_OFF = {"", "value", "notes", "comment", "comments", "remarks", *RESERVED_KEYS} - {"time", "age"}
_MAX_LINES_IN_CELL = 50


def split(line: str, separator: str) -> list[str] | None:
    """The cells of a line, or None if its quotes do not pair up."""
    if separator == _SPACES:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    for text in (line, re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line)):
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            continue
    return None


def _next_row(texts: Sequence[str], index: int, separator: str) -> tuple[list[str] | None, int]:
    """The row that starts at this line, and how many lines it takes. A stray quote spoils only its own."""
    text = texts[index]
    if (cells := split(text, separator)) is not None:
        return cells, 1
    for count, following in enumerate(texts[index + 1 : index + _MAX_LINES_IN_CELL], 2):
        text += "\n" + following
        if '"' in following and (cells := split(text, separator)) is not None:
            return cells, count
    return None, 1


@dataclass(frozen=True)
class DelimitedText:
    """The rows below a header."""

    source: Source
    separator: str
    columns: Sequence[Column]
    header_lines: int
    spaced_times: bool = False
    """The first column holds a date and a time, with the separator between them."""

    def read(self, wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
        line = 0
        held: list[str] = []
        for chunk in chunks(self.source):
            if line < self.header_lines:
                parts = chunk.splitlines(keepends=True)
                chunk = b"".join(parts[self.header_lines - line :])
                line = min(self.header_lines, line + len(parts))
            if not chunk:
                continue
            if not held and (table := self._regular(chunk, wanted, numeric)) is not None:
                cells = [table[str(position)].combine_chunks() for position in wanted]
                yield Batch(cells, np.arange(line + 1, line + 1 + len(table)))
                line += len(table)
                continue
            texts = held + [text.decode() for text in chunk.splitlines()]
            batch, used = self._irregular(texts, line, wanted, more=True)
            line, held = line + used, texts[used:]
            yield batch
        if held:
            yield self._irregular(held, line, wanted, more=False)[0]

    def _regular(self, chunk: bytes, wanted: Sequence[int], numeric: Collection[int]) -> pa.Table | None:
        """None unless every line is one row of the header's width."""
        if self.separator == _SPACES or (b"#" in chunk and (chunk.startswith(b"#") or b"\n#" in chunk)):
            return None
        quoted = b'"' in chunk
        if quoted and (chunk.count(b'"') % 2 or f'{self.separator} "'.encode() in chunk):
            return None
        width = len(self.columns)
        first = chunk[: chunk.find(b"\n") + 1].rstrip(b"\r\n")
        spare = first.endswith(self.separator.encode()) and first.count(self.separator.encode()) == width
        names = [str(position) for position in range(width + spare)]
        included = [names[position] for position in dict.fromkeys(wanted)] + names[width:]
        # Arrow's threads free their input after the call returns. Were it Python's, they would enter the
        # interpreter at any moment, even as it shuts down.
        data = pa.allocate_buffer(len(chunk))
        memoryview(data).cast("B")[:] = chunk
        for floats in (numeric, ()) if numeric else ((),):
            kinds = {name: pa.float64() if int(name) in floats else pa.string() for name in included}
            try:
                table = pyarrow.csv.read_csv(
                    data,
                    pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 18),
                    pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                    pyarrow.csv.ConvertOptions(
                        column_types=kinds, include_columns=included, null_values=[""], check_utf8=False
                    ),
                )
            except pa.ArrowInvalid:
                continue
            if spare and table[names[-1]].unique().to_pylist() != [""]:
                return None
            return None if quoted and len(table) != chunk.count(b"\n") else table
        return None

    def _irregular(self, texts: list[str], line: int, wanted: Sequence[int], more: bool) -> tuple[Batch, int]:
        """Also how many lines it used: a quote left open near the end may close in the next chunk."""
        width = len(self.columns)
        titles = [column.title.lower() for column in self.columns]
        needed = max((n for n, title in enumerate(titles, 1) if title not in _MAY_BE_LEFT_OFF), default=1)
        rows, numbers, faults = [], [], []
        index = 0
        while index < len(texts):
            text, number = texts[index], line + index + 1
            if not text.strip(" \t\0" + self.separator) or _REMARK.match(text):
                index += 1
                continue
            cells, count = _next_row(texts, index, self.separator)
            if cells is None and more and len(texts) - index < _MAX_LINES_IN_CELL:
                break
            index += count
            if cells is None:
                faults.append(Fault(number, "a quote is not closed.", text))
                continue
            if self.spaced_times and len(cells) > 1 and _TIME_OF_DAY.match(cells[1]):
                cells[:2] = [" ".join(cells[:2])]
            # With a cell too many or too few, no value can be trusted to be in its column.
            if 1 < len(cells) < needed or "".join(cells[width:]).strip():
                reason = f"the row has {len(cells)} cells and the header has {width}."
                faults.append(Fault(number, reason, "\n".join(texts[index - count : index])))
                continue
            cells += [""] * (width - len(cells))
            rows.append([cells[position] for position in wanted])
            numbers.append(number)
        arrays = [pa.array([row[place] for row in rows], pa.string()) for place in range(len(wanted))]
        return Batch(arrays, np.array(numbers, np.int64), faults), index


class Delimited(Reader):
    """Text tables separated by commas, semicolons, tabs, bars or spaces."""

    suffixes = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".log")

    def tables(self, source: Source) -> Iterator[Table]:
        texts, size = [], 0
        for text in islice(lines(source), SEARCHED_ROWS):
            texts.append(text)
            if (size := size + len(text)) > 1 << 16 and len(texts) > 10:
                break
        if texts and re.search("[\0-\x08]", "".join(texts[:2]).removesuffix("\0")):
            raise InputError("it is neither text nor a known format. Save a spreadsheet as xlsx or CSV.")
        separators: Sequence[str] = _SEPARATORS
        if texts and (stated := re.fullmatch(r'"?sep=([\t -~])"?\W*', texts[0], re.IGNORECASE)):
            separators, texts[0] = [stated[1]], ""
        found = []
        for separator in separators:
            if separator != separators[0] and not any(separator in text for text in texts):
                continue
            rows, ends = _first_rows(texts, separator)
            if header := find_header(rows, source):
                # Titles and remarks have spaces in them too, so spaces win only by being more useful.
                merit = (*header.merit[:3], separator != _SPACES and header.merit[3] > 1, header.merit[3])
                spaced = separator == _SPACES and any(
                    len(row) == len(header.columns) + 1 > 1 and _TIME_OF_DAY.match(row[1])
                    for row in rows[header.first_row :]
                )
                body = DelimitedText(source, separator, header.columns, ends[header.first_row], spaced)
                found.append((merit, body))
        if not found:
            raise InputError("the file is empty.")
        best = max(found, key=lambda candidate: candidate[0])[1]
        yield Table(best.columns, best.read)


def _first_rows(texts: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the number of lines before each."""
    rows, ends = [], [0]
    while ends[-1] < len(texts):
        cells, count = _next_row(texts, ends[-1], separator)
        if separator == _SPACES and cells and cells[0] in ("#", "%"):
            del cells[0]
        rows.append(cells or [])
        ends.append(ends[-1] + count)
    return rows, ends
