"""Columns of Arrow cells as numbers, however people have written them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.arrays import Array, Indices
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import as_text
from shm_daemon.plugin.records import parse_number
from shm_daemon.sources.files.questions import Assumption, Question

NO_READING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "n.a.", "null", "nat"})
NO_NUMBER = NO_READING | {"none", "-", "--", "---", "–", "—", "unavailable", "unknown"}
"""These could be a grade, but they are no number."""

_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' ’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")
_LIST = re.compile(r"[0-9]{3}(,[0-9]{3}){2,}|[0-9]{1,2}(,[0-9]{3}){4,}")
"""Such as 101,102,103: thousands only where other cells show them, and never beyond a million millions."""
_LONGEST_GROUPED = len("999,999,999,999")
_DECIMAL = re.compile(r"[+-]?[0-9]*([.,])[0-9]+(?:[eE][+-]?[0-9]+)?")
_SIMPLE = r"^-?\d{1,30}(\.\d*)?([eE][-+]?\d\d?)?$"
_OTHER = {".": ",", ",": "."}
_HINT = 'Set decimal = "." or "," in the structure file.'


def is_text(cells: Any) -> bool:
    return bool(pa.types.is_string(cells.type))


def is_number(cells: Any) -> bool:
    return bool(pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))


def is_list(cells: Any) -> bool:
    kind = cells.type
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def plain(cells: Any) -> Any:
    """One of few types: text, a number, a timestamp, a duration or a list."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if is_text(cells) or is_number(cells) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return cells
    if is_list(cells):
        return cells
    if pa.types.is_decimal(kind):
        return cells.cast(pa.string()).cast(pa.float64())
    return pa.array([as_text(cell) for cell in cells.to_pylist()], pa.string())


def texts(cells: Any) -> list[str]:
    """Trimmed, with "" for an empty cell."""
    if is_text(cells):
        trimmed: list[str] = pc.utf8_trim_whitespace(cells.fill_null("")).to_pylist()
        return trimmed
    if is_number(cells):
        return [
            "" if cell is None or cell != cell else str(cell).removesuffix(".0") for cell in cells.to_pylist()
        ]
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        return [text.replace("NaT", "") for text in cells.to_numpy(zero_copy_only=False).astype(str).tolist()]
    return [as_text(cell) for cell in cells.to_pylist()]


def distinct_rows(columns: Sequence[Any]) -> tuple[list[tuple[str, ...]], Indices]:
    """The different rows of these columns, in order of appearance, and the number of each row among them."""
    codes = np.zeros(len(columns[0]), np.int64)
    for cells in columns:
        encoded = (pa.array(texts(cells)) if is_list(cells) else cells).dictionary_encode(
            null_encoding="encode"
        )
        both = pa.array(codes * len(encoded.dictionary) + encoded.indices.to_numpy())
        codes = both.dictionary_encode().indices.to_numpy().astype(np.int64)
    firsts = np.unique(codes, return_index=True)[1]
    return list(zip(*(texts(cells.take(firsts)) for cells in columns), strict=True)), codes


def is_list_of_numbers(text: str) -> bool:
    return text.count(",") > 1 and (not _GROUPED.fullmatch(text) or _LIST.fullmatch(text) is not None)


def tidy(text: str) -> str:
    """Full-width digits, typographic minus signs and odd spaces as plain ones."""
    if text.isascii():
        return text
    # Superscripts are left alone, or 10² would become 102.
    forms = (letter if letter in "⁰¹²³⁴⁵⁶⁷⁸⁹" else unicodedata.normalize("NFKC", letter) for letter in text)
    return "".join(forms).replace("−", "-").strip()


class Numbers:
    """Reads the numbers of one table. Only `1,234` and `1.234` depend on the rest of the file."""

    def __init__(
        self, mark: str | None, sample: Iterable[Any], everything: Callable[[], Iterable[Any]] = tuple
    ) -> None:
        """`sample` is the first cells of all columns; `everything` goes through those in use, if need be."""
        self._stated, self._everything = mark, everything
        self.seen: Counter[str] = Counter()
        """How many different cells show each mark as a decimal one, as one of groups, or as either."""
        for cells in sample:
            self._note(cells)

    def _note(self, cells: Any) -> None:
        if not is_text(cells):
            return
        hundreds, units, both = (
            pc.any(pc.match_substring_regex(cells, rf"^\s*-?{digits}\s*$")).as_py()
            for digits in (r"\d{3}", r"\d\d?\.\d{3}", r"\d{3}\.\d{3}")
        )
        self.seen["hundreds"] += bool(hundreds and units and not both)
        marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
        for text in texts(marked.unique()):
            text = tidy(text).lstrip("<>≤≥= ")
            if either := _EITHER.fullmatch(text):
                self.seen[f"either{either[1]}"] += 1
            elif (grouped := _GROUPED.fullmatch(text)) and grouped[1] in _OTHER and not _LIST.fullmatch(text):
                self.seen.update((_OTHER[grouped[1]], f"groups{grouped[1]}"))
            elif decimal := _DECIMAL.fullmatch(re.sub("[ '’]", "", text)):
                self.seen[decimal[1]] += 1

    def _evident(self) -> str | None:
        points, commas = self.seen["."], self.seen[","]
        return self._stated or (None if points == commas else "." if points > commas else ",")

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark, or None if the whole file leaves it open."""
        if not self._evident():
            for cells in self._everything():
                self._note(cells)
                if self._evident():
                    break
        # With no comma anywhere, 1.234 is what it seems; unless it stands among whole numbers like 987.
        plainly_points = not self.seen["either,"] and not self.seen["hundreds"]
        return self._evident() or ("." if plainly_points else None)

    @property
    def surely_plain(self) -> bool:
        """Whether a parser that knows only decimal points can be trusted with this table."""
        return self._evident() == "."

    def parse(self, text: str) -> float:
        if text.endswith("-") and text[0].isdigit():  # as some databases export
            text = f"-{text[:-1]}"
        if either := _EITHER.fullmatch(text):
            if self.mark == either[1]:
                return float(text.replace(",", "."))
            if self.mark is None or not (self._stated or self.seen[f"groups{either[1]}"]):
                problem = f"'{text}' could be {text.replace(',', '.')} or {text.replace(either[1], '')}"
                if self.mark is None:
                    raise Question(f"{problem}. {_HINT}", Assumption("decimal", either[1], problem))
                raise InputError(f"{problem}. {_HINT}")
        if grouped := _GROUPED.fullmatch(text):
            if _LIST.fullmatch(text) and (len(text) > _LONGEST_GROUPED or not self.seen["groups,"]):
                raise InputError(f"{text!r:.60} is a list, not a number.")
            return parse_number(text.replace(grouped[1], "").replace(",", "."))
        return parse_number(text.replace(",", ".") if _DECIMAL.fullmatch(text) else text)

    def column(self, cells: Any) -> tuple[Array, dict[int, str]]:
        """The numbers, with NaN for every other cell; and by row, the text of those that are not empty."""
        numbers = cells if is_number(cells) else self._all_plain(cells) if is_text(cells) else None
        if numbers is not None:
            values = numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            infinite = np.isinf(values)
            if not infinite.any():
                return values, {}
            return np.where(infinite, np.nan, values), {
                int(n): str(values[n]) for n in np.flatnonzero(infinite)
            }
        values, words = np.full(len(cells), math.nan), {}
        rest = np.arange(len(cells))
        if is_text(cells) and self.surely_plain:  # a few bad cells need not slow the others down
            simple = pc.match_substring_regex(cells, _SIMPLE).fill_null(False).to_numpy(zero_copy_only=False)
            values[simple] = cells.filter(simple).cast(pa.float64()).to_numpy()
            rest = rest[~simple]
        for row, text in zip(rest.tolist(), texts(cells.take(rest)), strict=True):
            if ":" in text:
                words[row] = text
            elif text.lower() not in NO_READING:
                try:
                    values[row] = self.parse(tidy(text))
                except Question:
                    raise
                except InputError:
                    words[row] = text
        return values, words

    def _all_plain(self, cells: Any) -> Any:
        """The quick way, for a column with nothing odd in it."""
        data = cells.buffers()[2]
        characters = data.to_pybytes() if data else b""
        marks = [mark for mark in ".," if mark.encode() in characters]
        if marks and marks != [self.mark]:
            return None
        cells = pc.ascii_trim_whitespace(pc.replace_substring(cells, ",", ".") if marks == [","] else cells)
        try:
            return pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
        except pa.ArrowInvalid:
            return None


def mark_that_applies(setting: str | None, sample: Iterable[Any]) -> str | None:
    """The setting is for files that leave the mark open. It must not turn 1.234, beside 0.25, into 1234."""
    if setting is None:
        return None
    seen, other = Numbers(None, sample).seen, _OTHER[setting]
    if seen[setting] or seen[f"either{setting}"] or not seen[other]:
        return setting
    if seen[other] < 3 and seen[f"either{other}"]:  # they could be slips of the pen
        raise InputError(
            f'decimal = "{setting}" would make 1{other}234 a whole number, but a cell has "{other}" as its '
            "decimal mark. Correct that cell, or the setting."
        )
    return None if seen[other] >= 3 else setting
