"""Finds the titles and units among the first rows of a table that a person laid out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile, zip_longest

from shm_daemon.plugin.readers import Column, Source

SEARCHED_ROWS = 300
_HEADER_ROWS = 8

_DATA = re.compile(r"[<>≤≥=\s]*[-+−]?[.,]?\d[-+\d\s.,:/'TZeE]*|.*\d:\d\d.*|.*\d[-\s][a-zA-Z]{3,9}[-\s]\d.*")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_UNITS_LABEL = re.compile(r"\W*units?\W*", re.IGNORECASE)
_ABOVE_TIMES = re.compile(r"\W*|ts|utc|.*(yy|hh:mm).*", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    columns: list[Column]
    first_row: int
    """How many rows come before the data."""
    merit: tuple[int, ...]
    """Larger for a more convincing header; it also chooses between separators."""


def _is_data(cell: str) -> bool:
    return len(cell) < 60 and _DATA.fullmatch(cell) is not None and not re.match(r"\D+(GMT|UTC)[-+]", cell)


def find_header(rows: Sequence[Sequence[str]], source: Source) -> Header | None:
    """The row with most titles of use; failing that, the widest row of words that has data below it."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    data = [sum(map(_is_data, row)) for row in rows]
    if not any(filled):
        return None

    def merit(index: int) -> tuple[int, ...]:
        row = rows[index]
        # "Date, 2024-03-01" above the table is a remark, though it has a title in it.
        known = sum(map(source.knows, row)) - (data[index] > 0) if filled[index] > data[index] else 0
        below = [later for later in range(index + 1, min(index + 6, len(rows))) if data[later]]
        fits = any(filled[index] - 1 <= len(rows[later]) and filled[later] <= len(row) for later in below)
        return max(known, 0), not data[index] and bool(below), fits, filled[index]

    merits = {index: merit(index) for index in range(len(rows)) if filled[index]}
    # A second table further down, however good its titles, must not hide the rows of the first.
    sure = (
        n
        for n, each in merits.items()
        if each[0] > 1 and all(each) and source.knows(rows[n][0]) and data[n + 1]
    )
    best = next(sure, max(merits, key=merits.__getitem__))
    if data[best] == filled[best] and not any(map(source.knows, rows[best])):
        first = next(index for index in range(len(rows)) if data[index])
        columns = [Column(f"column {number + 1}") for number in range(len(rows[first]))]
        return Header(columns, first, merit(best))
    titles = [rows[best][0].lstrip("#% "), *rows[best][1:]]
    below = [index for index in range(best + 1, len(rows)) if filled[index]][:_HEADER_ROWS]
    units, first_row = list[str](), best + 1
    if below and _are_units(rows[below[0]], source):
        units, first_row = list(rows[below[0]]), below[0] + 1
    # Below rows such as "Serial number", one that says what it is.
    for index in takewhile(lambda index: not _is_data(rows[index][0]), below):
        if not data[index] and _UNITS_LABEL.fullmatch(rows[index][0]):
            units = ["", *rows[index][1:]]
            first_row = index + 1 if index == below[0] else first_row
    units = units or _units_above([row for row in rows[:best] if any(row)][-_HEADER_ROWS:], titles, source)
    stated = [_unbracketed(cell) or None for cell in units[: len(titles)]]
    return Header(
        [Column(title, unit) for title, unit in zip_longest(titles, stated)], first_row, merit(best)
    )


def _units_above(rows: Sequence[Sequence[str]], titles: Sequence[str], source: Source) -> list[str]:
    """Remarks such as "Pier, A" stand there too, so the row must begin like one of units and be as wide."""
    width = max((place for place, title in enumerate(titles, 1) if title), default=1)
    for distance, row in enumerate(reversed(rows)):
        if _UNITS_LABEL.fullmatch(row[0]):
            row = ["", *row[1:]]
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
    numbers = list(filter(_is_data, words))
    # One cell, such as 0-100 or 1e-6, may look like data; a row of data has a time as well.
    if len(numbers) > 1 or (numbers and _is_data(row[0])):
        return False
    units = (cell for cell in words if _BRACKETED.fullmatch(cell) or cell == "-" or source.is_unit(cell))
    return len(list(islice(units, 2))) > len(numbers)
