"""Finds the titles and units among the first rows of a table that a person laid out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from shm_daemon.plugin.readers import Column, Source

SEARCHED_ROWS = 300

_DATA = re.compile(r"[<>≤≥=\s]*[-+−]?[.,]?\d[-+\d\s.,:/'TZeE]*|.*\d:\d\d.*|.*\d[-\s][a-zA-Z]{3,9}[-\s]\d.*")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")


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
    below = next((index for index in range(best + 1, len(rows)) if filled[index]), None)
    if below is None or not _are_units(rows[below], source):
        return Header([Column(title) for title in titles], best + 1, merit(best))
    units = [_unbracketed(cell) or None for cell in rows[below][: len(titles)]]
    return Header([Column(title, unit) for title, unit in zip_longest(titles, units)], below + 1, merit(best))


def _unbracketed(cell: str) -> str:
    match = _BRACKETED.fullmatch(cell)
    return (match[match.lastindex or 0] if match else cell).strip()


def _are_units(row: Sequence[str], source: Source) -> bool:
    words = [cell for cell in row if cell not in ("", "1")]
    if any(map(_is_data, words)):
        return False
    return any(_BRACKETED.fullmatch(cell) or cell == "-" or source.is_unit(cell) for cell in words)
