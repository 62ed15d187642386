"""Text tables. Arrow parses each chunk that is regular; Python takes over, line by line, where one is not."""

import csv
import re
from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.csv

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Batch, Column, Fault, Reader, Source, Table
from shm_daemon.plugin.records import RESERVED_KEYS
from shm_plugins.readers.header import SEARCHED_ROWS, Header, check_repeat, find_header, is_data, words
from shm_plugins.readers.lines import chunks, lines

_SPACES = " "
_SEPARATORS = (",", "\t", ";", "|", _SPACES)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]{0,40}[\])])?)')
_REMARK = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|##)|```)")  # but #REF! is a spreadsheet's broken cell
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_MAY_BE_LEFT_OFF = {"", "value", "notes", "comment", "comments", "remarks", *RESERVED_KEYS} - {"time", "age"}
_MAX_LINES_IN_CELL = 50
_BLOCK = 1 << 18
_REMARK_BYTES = 1 << 14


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
    """A column holds a date and a time, with the separator between them."""
    last_line: int | None = None
    """Where it ends, if another table follows."""
    header: Header | None = None
    """What a repeat of the titles is compared with."""

    def read(self, wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
        line = 0
        held: list[str] = []
        before = b""
        for chunk in self._chunks():
            if line < self.header_lines:
                parts = chunk.splitlines(keepends=True)
                chunk = b"".join(parts[self.header_lines - line :])
                line = min(self.header_lines, line + len(parts))
            if not chunk:
                continue
            self._check_repeats(before, chunk, line + len(held))
            before = chunk[-_REMARK_BYTES:]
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

    def _check_repeats(self, before: bytes, chunk: bytes, line: int) -> None:
        titles = [column.title for column in self.columns]
        if not self.header or (longest := max(titles, key=len)).encode() not in chunk:
            return
        texts = [text.decode(errors="replace") for text in (before + chunk).splitlines()]
        first, last, wanted = len(before.splitlines()), 0, words(" ".join(titles))
        for index, text in enumerate(texts):
            if longest in text and words(text.lstrip("% ")) == wanted:
                if index >= first:
                    above = texts[max(last, index - SEARCHED_ROWS) : index]
                    rows = [split(each, self.separator) or [each] for each in above]
                    check_repeat(self.header, rows, line + index - first + 1)
                last = index + 1

    def _chunks(self) -> Iterator[bytes]:
        left = self.last_line
        for chunk in chunks(self.source):
            if left is not None:
                parts = chunk.splitlines(keepends=True)[:left]
                chunk, left = b"".join(parts), left - len(parts)
            yield chunk
            if left == 0:
                return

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
                    pyarrow.csv.ReadOptions(
                        column_names=names, block_size=_BLOCK, use_threads=len(chunk) > _BLOCK
                    ),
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
            if self.spaced_times:
                cells = _with_whole_times(cells)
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
        texts = _first_lines(source)
        if texts and re.search("[\0-\x08]", "".join(texts[:2]).removesuffix("\0")):
            raise InputError("it is neither text nor a known format. Save a spreadsheet as xlsx or CSV.")
        separators: Sequence[str] = _SEPARATORS
        if texts and (stated := re.fullmatch(r'"?sep=([\t -~])"?\W*', texts[0], re.IGNORECASE)):
            separators, texts[0] = [stated[1]], ""
        separators = [source.separator] if source.separator else separators
        used = [each for each in separators if each == separators[0] or any(each in text for text in texts)]
        proposals = [proposal for each in used for proposal in _proposals(source, texts, each)]
        if not proposals:
            raise InputError("the file is empty.")
        most = max((each.header.merit.channels, each.splits, each.header.merit.body) for each in proposals)
        best = max(proposals, key=lambda each: each.rank(longest=most[2]))
        header, ends = best.header, best.ends
        first = ends[header.first_row]
        last = _end_of_table(source, best.separator, header, first) if source.header_row else None
        body = DelimitedText(source, best.separator, header.columns, first, best.spaced_times, last, header)
        row = 0 if header.row is None else ends[header.row] + 1
        # Split at spaces, a sentence has been taken for keys and values.
        whole = [line.replace(": ", " ") for line in header.remarks if best.separator == _SPACES]
        yield Table(body.columns, body.read, remarks=[*whole, *header.remarks], header_row=row)


@dataclass(frozen=True)
class _Proposal:
    """One way to split the first lines."""

    separator: str
    spaced_times: bool
    header: Header
    ends: list[int]
    """The number of lines before each row."""

    @property
    def splits(self) -> bool:
        return self.header.merit.width > 1 and self.header.merit.body > 0

    def rank(self, longest: int) -> tuple[int, ...]:
        """Titles and remarks have spaces in them too, so spaces win only by being more useful."""
        merit, titled = self.header.merit, self.header.row is not None
        marked = self.separator != _SPACES and merit.width > 1
        return merit.channels, self.splits, 2 * merit.body > longest, marked, titled, *merit[2:]


def _first_lines(source: Source) -> list[str]:
    texts, size, above = [], 0, source.header_row or 0
    for text in islice(lines(source), above + SEARCHED_ROWS):
        texts.append(text)
        if (size := size + len(text)) > 1 << 16 and len(texts) > above + 10:
            break
    return texts


def _proposals(source: Source, texts: list[str], separator: str) -> Iterator[_Proposal]:
    rows, ends = _first_rows(texts, separator)
    stated = source.header_row and bisect_right(ends, source.header_row - 1)
    comments = {row for row, line in enumerate(ends[:-1]) if _REMARK.match(texts[line])}
    joined = list(map(_with_whole_times, rows)) if separator == _SPACES else rows
    found = [
        _Proposal(separator, each is not rows, header, ends)
        for each in ([rows] if joined == rows else [rows, joined])
        if (header := find_header(each, source, stated, comments))
    ]
    # "Date Time gap" and "time gap" can stand above the same rows.
    exact = [
        each
        for each in found
        if any(
            len(row) == len(each.header.columns)
            for row in (joined if each.spaced_times else rows)[each.header.first_row :]
        )
    ]
    yield from exact or found


def _with_whole_times(cells: list[str]) -> list[str]:
    """With a date and the time of day after it in one cell."""
    for place, (day, time) in enumerate(pairwise(cells)):
        if _TIME_OF_DAY.match(time) and is_data(day):
            return [*cells[:place], f"{day} {time}", *cells[place + 2 :]]
    return cells


def _end_of_table(source: Source, separator: str, header: Header, first: int) -> int | None:
    """The last line before another header: words, after a break or with a known title among them."""
    titles = [column.title for column in header.columns]
    begun, apart = False, None
    for number, text in enumerate(islice(lines(source), first, None), first):
        cells = [cell.strip() for cell in split(text, separator) or []]
        if any(map(is_data, cells)):
            begun, apart = True, None
        elif not any(cells):
            apart = number if apart is None else apart
        elif (
            begun
            and sum(map(bool, cells)) > 1
            and cells != titles
            and (apart or any(map(source.knows, cells)))
        ):
            return apart or number
    return None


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
