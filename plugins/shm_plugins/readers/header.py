"""Finds the titles and units among the first rows of a table that a person laid out.

Every row is proposed as the header, and scored by what stands below it: a header is followed by rows of its
own width, which have data where it has words.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, pairwise, takewhile, zip_longest
from typing import NamedTuple

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Column, Source

SEARCHED_ROWS = 600
_HEADER_ROWS = 8
"""At most this many rows of units, serial numbers and the like stand between the titles and the data."""

_DATA = re.compile(
    r"[<>≤≥=\s]*[-+−]?[.,]?\d[-+\d\s.,:/'TZeE]*|.*\d:\d\d.*|.*\d[-\s][a-zA-Z]{3,9}[-\s]\d.*"
    r"|\d\d[A-Za-z]{3}\d\d(\d\d)?|[A-Za-z]{3,9}\.? \d\d?, \d{4}"
)
_DATE = re.compile(
    r".*(\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d[-\s]?[a-zA-Z]{3,9}[-\s]?\d).*|[dD]?_?(19|20)\d{6}(\.0)?"
)
_YEAR = re.compile(r"(19|20)\d\d")
_LIKE_EPOCH = re.compile(r"((19|20)\d\d|\d{5,})([.,]\d*)?")
_DATED, _TITLED = 8, 2
"""A list of sensors or events may be longer than the readings below it, but seldom by so much."""
_NOTHING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_UNITS_LABEL = re.compile(r"\W*units?\W*", re.IGNORECASE)
_UNIT_REMARK = re.compile(
    r"\W*(.*?)[\s_]*(?<![^\W_])(?:units?|unit_?symbol|einheit|unité)\s*[:=][\s:]*(.+)", re.IGNORECASE
)
_ALL_IN = re.compile(
    r"\W*(?:all )?(?:values|readings|measurements)(?: are| given)* in \(?(.+?)[.)]*", re.IGNORECASE
)
_ABOVE_TIMES = re.compile(r"\W*|ts|utc|.*(yy|hh:mm).*", re.IGNORECASE)
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # the row below the titles in the USGS's RDB files
_STATEMENT = re.compile(
    r"(\S+ ){0,2}(units?|einheit|unité|(time)?zone|zeitzone|tz|(utc|gmt) offset) .+"
    r"|(\S+ )?(times?|timestamps?|dates?|values|readings) (are|in|given) .+"
    r"|(\S+ )?(sensor|instrument|serial|s/n|station|site|location|point|channel|gau?ge|device|logger|well"
    r"|borehole|\w+ometer|id|name)( (id|name|no\.?|number|code) .+| \S+( \S{1,2})?)"
)
"""Of a line's `words`: it gives a unit, a zone or an instrument, unlike the date of an export."""


class Merit(NamedTuple):
    """Compared in this order."""

    channels: int
    """How many of its titles are those of channels."""
    weight: int
    """How many rows of data follow it, counted several times over if they seem to have times."""
    known: int
    words_above_data: bool
    width: int
    body: int


@dataclass(frozen=True)
class Header:
    columns: list[Column]
    row: int | None
    """The index of the row of titles, if there is one."""
    first_row: int
    """How many rows come before the data."""
    merit: Merit
    remarks: list[str]


@lru_cache(maxsize=4096)
def is_data(cell: str) -> bool:
    return len(cell) < 60 and _DATA.fullmatch(cell) is not None and not re.match(r"\D+(GMT|UTC) ?[-+]", cell)


@lru_cache(maxsize=4096)
def _is_date(cell: str) -> bool:
    return is_data(cell.lstrip("dD_")) and _DATE.fullmatch(cell) is not None


class _Page:
    """The first rows of a file or sheet."""

    def __init__(self, rows: Sequence[Sequence[str]], source: Source) -> None:
        self.rows, self._source = [[cell.strip() for cell in row] for row in rows], source
        self.filled = [sum(map(bool, row)) for row in self.rows]
        self.data = [sum(map(is_data, row)) for row in self.rows]
        self._ends = [max((n for n, cell in enumerate(row, 1) if cell), default=0) for row in self.rows]
        # "Sensors, 2" is a remark, though it has a number in it.
        self._is_body = [
            count > 0 and (end > 2 or is_data(row[0]) or not row[0])
            for row, count, end in zip(self.rows, self.data, self._ends, strict=True)
        ]

    def _fits(self, titles: int, row: int) -> bool:
        """A heading is no header, though a spreadsheet pads it to the table's width."""
        room = len(self.rows[titles]) if self.filled[titles] > 1 else min(len(self.rows[titles]), 2)
        return self.filled[titles] - 1 <= len(self.rows[row]) and self.filled[row] <= room

    def body(self, titles: int) -> list[int]:
        """The rows of data below it, up to a break and another row of titles."""
        found: list[int] = []
        passed = 0
        for row in range(titles + 1, len(self.rows)):
            if self._is_body[row] and self._fits(titles, row):
                found.append(row)
            elif self.filled[row] and not found:
                if (passed := passed + 1) > _HEADER_ROWS or self._begins_table(row, titles):
                    break
            elif self.filled[row] > 1 and not self.data[row] and not all(self.filled[found[-1] : row]):
                break
        return found

    def _begins_table(self, row: int, titles: int) -> bool:
        """A wider or narrower row of words, or one after a break, does not belong to the titles above it."""
        words = self.filled[row] > 1 and not self.data[row]
        apart = not self.filled[row - 1] or self.filled[row] > self.filled[titles]
        return words and apart and not _are_units(self.rows[row], self._source)

    def _reads_as_titles(self, index: int) -> bool:
        """Titles may be numbers (depths) or dates; but they are then unlike the row below."""
        if not self.data[index]:
            return True
        later = (n for n in range(index + 1, min(index + _HEADER_ROWS, len(self.rows))) if self.data[n])
        if (below := next(later, None)) is None or not self._is_body[below]:
            return False
        if self.filled[index] > len(self.rows[below]):
            return False
        pairs = list(zip(self.rows[index], self.rows[below], strict=False))
        if any(_is_date(title) and _is_date(cell) for title, cell in pairs):
            return False
        times = [cell for title, cell in pairs if _is_date(title) or _YEAR.fullmatch(title)]
        if len(times) > 1 and not any(map(_YEAR.fullmatch, times)):
            return True
        continues = index > 0 and self._is_body[index - 1] and self._ends[index - 1] == self._ends[index]
        unlike = any(
            is_data(cell) and not is_data(title) and title.lower() not in _NOTHING for title, cell in pairs
        )
        return unlike and not continues

    def _is_dated(self, index: int) -> bool:
        row = self.rows[index]
        return any(map(_is_date, row)) or _LIKE_EPOCH.fullmatch(row[0]) is not None

    def merit(self, index: int) -> Merit:
        row, source = self.rows[index], self._source
        body = self.body(index) if self._reads_as_titles(index) else []
        # "Date, 2024-03-01" above the table is a remark, though it has a title in it.
        known = max(sum(map(source.knows, row)) - (self.data[index] > 0), 0)
        weight = (
            _DATED
            if body and (any(map(_is_date, row)) or self._is_dated(body[0]))
            else _TITLED
            if known
            else 1
        )
        above = not self.data[index] and any(self.data[index + 1 : index + 6])
        channels = sum(map(source.wants, set(row))) if body else 0
        return Merit(channels, weight * len(body), known, above, self.filled[index], len(body))

    def _is_within_body(self, index: int) -> bool:
        """A row of data that follows its like is no header, unless it could be a row of dates."""
        follows = index > 0 and self._is_body[index - 1] and self._ends[index - 1] == self._ends[index]
        return follows and self._is_body[index] and sum(map(_is_date, self.rows[index])) <= 2

    def best(self) -> int:
        rows = (n for n in range(len(self.rows)) if self.filled[n] and not self._is_within_body(n))
        merits = {index: self.merit(index) for index in rows}
        # A second table further down, however good its titles, must not hide the rows of the first.
        for index, merit in merits.items():
            if merit.channels and merit.known > 1 and self._source.knows(self.rows[index][0]):
                return index
        return max(merits, key=merits.__getitem__)

    def below_comment(self, index: int, comments: Collection[int]) -> int:
        """A comment may list the columns too, but the titles proper stand between it and the data."""
        if index not in comments or not (body := self.body(index)):
            return index
        rivals = (
            row
            for row in range(index + 1, body[0])
            if row not in comments
            and not self.data[row]
            and self.filled[row] == len(self.rows[body[0]])
            and not self._source.is_unit(_unbracketed(self.rows[row][0]))
            and (self._source.knows(self.rows[row][0]) or not _are_units(self.rows[row], self._source))
            and self.merit(row).channels >= self.merit(index).channels
        )
        return next(rivals, index)

    def untitled(self) -> Header | None:
        widths = {n: self._ends[n] for n in range(len(self.rows)) if self._is_body[n]}
        if not widths:
            return None
        width = max(set(widths.values()), key=list(widths.values()).count)
        body = [n for n, each in widths.items() if each == width]
        first = body[0]
        while first - 1 in widths and len(self.rows[first - 1]) >= len(self.rows[body[0]]):
            first -= 1
        columns = [Column(f"column {number + 1}") for number in range(len(self.rows[first]))]
        merit = Merit(0, len(body) * (_DATED if self._is_dated(first) else 1), 0, False, width, len(body))
        return Header(columns, None, first, merit, _remarks(self.rows[:first]))


def find_header(
    rows: Sequence[Sequence[str]], source: Source, stated: int | None = None, comments: Collection[int] = ()
) -> Header | None:
    """`stated` is the number of the row of titles, from 1; or 0 for none."""
    page = _Page(rows, source)
    rows = page.rows
    if not any(page.filled):
        return None
    if stated == 0:
        return page.untitled()
    if stated and (stated > len(rows) or not page.filled[stated - 1]):
        raise InputError(f"header_row = {source.header_row}, but there are no titles there.")
    best = stated - 1 if stated else page.below_comment(page.best(), comments)
    # Of blocks with the same titles, a longer one must not hide the first.
    earlier = [index for index in range(best) if rows[index] == rows[best] and page.body(index)]
    best = earlier[0] if earlier and not stated else best
    merit = page.merit(best)
    convincing = stated or merit.known or (merit.body and merit.width > 1)
    if not convincing and (untitled := page.untitled()) and (not merit.body or untitled.merit.width > 1):
        return untitled
    titles = [rows[best][0].lstrip("#% ") or rows[best][0], *rows[best][1:]]
    below = [index for index in range(best + 1, len(rows)) if page.filled[index]][:_HEADER_ROWS]
    units, first_row = list[str](), best + 1
    if below and all(map(_FIELD_FORMAT.fullmatch, rows[below[0]])):
        first_row = below[0] + 1
    elif below and _are_units(rows[below[0]], source):
        units, first_row = [rows[below[0]][0].lstrip("#% "), *rows[below[0]][1:]], below[0] + 1
    # Below rows such as "Serial number", one that says what it is.
    for index in takewhile(lambda index: not is_data(rows[index][0]), below):
        if not page.data[index] and _UNITS_LABEL.fullmatch(rows[index][0]):
            units = ["", *rows[index][1:]]
            first_row = index + 1 if index == below[0] else first_row
    units = units or _units_above([row for row in rows[:best] if any(row)][-_HEADER_ROWS:], titles, source)
    plain = [_unbracketed(cell) or None for cell in units[: len(titles)]]
    columns = [Column(title, unit) for title, unit in zip_longest(titles, plain)]
    remarks = _remarks(rows[:best])
    if earlier and stated:  # what a block states holds in place of what an earlier one did
        end = max((n for n in page.body(earlier[-1]) if n < best), default=earlier[-1])
        own = _remarks(rows[end + 1 : best])
        keys = {line.partition(":")[0] for line in own}
        remarks = own + [line for line in _remarks(rows[: earlier[0]]) if line.partition(":")[0] not in keys]
    sample = next((rows[index] for index in page.body(best)), [])
    return Header(_with_remarked_units(columns, remarks, sample, source), best, first_row, merit, remarks)


def words(line: str) -> str:
    """The same however the line is split into cells, quoted or marked as a comment."""
    return " ".join(re.findall(r'[^\s,;:=|"#_]+', line.lower()))


def check_repeat(header: Header, above: Sequence[Sequence[str]], line: int) -> None:
    """Refuses a repeated header if the rows just above it make its columns mean something else."""
    first = set(map(words, header.remarks))
    for row in reversed(above):
        text, cells = " ".join(row).strip(), [cell.strip() for cell in row]
        if not text.startswith("#") and sum(map(is_data, cells)) > (not text[:1].isdigit()):
            return  # the readings of the block before
        if _STATEMENT.fullmatch(words(text[:200])) and words(text) not in first:
            raise InputError(
                f"line {line} repeats the header below {text!r:.80}, which does not stand above the first. "
                "The rows may be in another unit or zone, or another sensor's. Split the file there."
            )


def _remarks(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each row as a line; and a row of keys above a row of values, as a line for each key."""
    lines = [": ".join(filter(None, row)) for row in rows if any(row)]
    for keys, values in pairwise(rows):
        if len(keys) == len(values) and sum(map(bool, keys)) > 2 and not any(map(is_data, keys)):
            lines += [f"{key}: {value}" for key, value in zip(keys, values, strict=True) if key and value]
    return lines


def _with_remarked_units(
    columns: list[Column], remarks: Sequence[str], sample: Sequence[str], source: Source
) -> list[Column]:
    """A line "Unit: m" is about the column named in it or just above it, else the only one it can be."""
    said = (_ALL_IN.fullmatch(line[:200]) for line in remarks)
    common = [match[1] for match in said if match and source.is_unit(match[1])]
    lines = [*remarks, *(f"Unit: {unit}" for unit in common)]
    if not (found := [(n, match) for n, line in enumerate(lines) if (match := _UNIT_REMARK.fullmatch(line))]):
        return columns
    if len(found) == len(common) == 1:  # columns titled by dates all hold the same quantity
        columns = [
            replace(each, unit=common[0])
            if _is_date(each.title) and not each.unit and not each.title.endswith(("]", ")"))
            else each
            for each in columns
        ]
    places = {column.title.lower(): place for place, column in enumerate(columns) if column.title}
    numbers = [
        n for n, cell in enumerate(sample[: len(columns)]) if n and is_data(cell) and not _is_date(cell)
    ]
    only = places.get("value", numbers[0] if len(numbers) == 1 else None) if len(found) == 1 else None
    for index, match in found:
        names = (match[1], *(line.rpartition(":")[2] for line in remarks[max(index - 1, 0) : index]))
        place = next((places[key] for name in names if (key := name.strip().lower()) in places), only)
        if place is not None and not columns[place].unit and not columns[place].title.endswith(("]", ")")):
            columns[place] = replace(columns[place], unit=match[2].strip())
    return columns


def _units_above(rows: Sequence[Sequence[str]], titles: Sequence[str], source: Source) -> list[str]:
    """Remarks such as "Pier, A" stand there too, so the row must begin like one of units and be as wide."""
    width = max((place for place, title in enumerate(titles, 1) if title), default=1)
    for distance, row in enumerate(reversed(rows)):
        if _UNITS_LABEL.fullmatch(row[0]):
            # The label stands in the first column, or before it.
            row = row[1:] if len(row) == len(titles) + 1 and row[-1] else ["", *row[1:]]
        elif distance or not (_ABOVE_TIMES.fullmatch(row[0]) or source.is_unit(_unbracketed(row[0]))):
            continue
        # In brackets there may be any remark, and a title's own unit is the surer one.
        plain = list(map(_unbracketed, row))
        if len(row) >= width and _are_units(plain, source):
            return ["" if title.endswith("]") else unit for title, unit in zip(titles, plain, strict=False)]
    return []


def _unbracketed(cell: str) -> str:
    match = _BRACKETED.fullmatch(cell)
    return (match[match.lastindex or 0] if match else cell).strip()


def _are_units(row: Sequence[str], source: Source) -> bool:
    words = [cell for cell in row if cell not in ("", "1")]
    numbers = list(filter(is_data, words))
    # One cell, such as 0-100 or 1e-6, may look like data; a row of data has a time as well.
    if len(numbers) > 1 or (numbers and is_data(row[0])):
        return False
    units = (cell for cell in words if _BRACKETED.fullmatch(cell) or cell == "-" or source.is_unit(cell))
    return len(list(islice(units, 2))) > len(numbers)
