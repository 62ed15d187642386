"""A file header, then segments, each with a header that gives every channel's start, step and unit.

The `lvm_read` package holds the whole file in memory and turns a bad cell into NaN without a word, so the
format is read here, and the tests compare the two.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Batch, Column, Reader, Source, Table, time_axis
from shm_plugins.readers.lines import decode_head, lines

_EPOCH = datetime(1904, 1, 1, tzinfo=UTC)
_BATCH = 8192


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _step(text: str, rates: Collection[float]) -> float:
    """Delta_X is rounded: 0.000167 at 6,000 Hz. A single digit, as in 0.001, is taken as exact."""
    if not 0 < (step := _number(text)) < np.inf:
        return step
    _, digits, exponent = Decimal(text.replace(",", ".")).as_tuple()
    doubt = 0.5001 * 10.0 ** int(exponent) if len(digits) > 1 else 0
    fitting = [1 / rate for rate in rates if abs(1 / rate - step) <= doubt]
    return fitting[0] if len(fitting) == 1 else step


@dataclass
class _Part:
    """Some rows of one segment."""

    header: dict[str, list[str]]
    before: int = 0
    """Rows of the segment in earlier parts."""
    rows: list[list[str]] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)

    @property
    def titles(self) -> list[str]:
        return self.header["X_Value"]

    def setting(self, key: str, place: int) -> str:
        """A channel's entry is in its own column, or in that of its X values."""
        cells = self.header.get(key, [])
        own_axis = place > 1 and self.titles[place - 1] == "X_Value"
        places = (place, place - 1) if own_axis else (place,)
        return next((cells[at] for at in places if at < len(cells) and cells[at]), "")

    def column(self, place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for row in self.rows]

    def axis(self, place: int) -> tuple[int, str, str, str, str]:
        """The column of a channel's X values, and its date, time, first X value and step."""
        own = max(at for at in range(place) if self.titles[at] == "X_Value")
        date, time, first, step = (self.setting(key, place) for key in ("Date", "Time", "X0", "Delta_X"))
        return own, date, time, first, step

    def seconds(self, place: int, rates: Collection[float]) -> np.ndarray:
        own, _, _, first, step = self.axis(place)
        if self.header.get("X_Columns", [""])[1:2] != ["No"]:
            return np.array([_number(cell) for cell in self.column(own)])
        return _number(first or "0") + (self.before + np.arange(len(self.rows))) * _step(step, rates)

    def times(self, place: int, rates: Collection[float]) -> pa.Array:
        _, date, time, _, _ = self.axis(place)
        seconds = self.seconds(place, rates)
        if seconds[0] > 2e9:
            return time_axis(_EPOCH, seconds)
        try:
            hours, minutes, rest = time.split(":")
            start = datetime.strptime(date, "%Y/%m/%d")
            start += timedelta(hours=int(hours), minutes=int(minutes), seconds=_number(rest))
        except (ValueError, OverflowError):
            raise InputError(f"a segment starts at '{date} {time}', which is not a date and time.") from None
        return time_axis(start if start.year > 1904 else None, seconds)


def _parts(source: Source) -> Iterator[_Part]:
    stated = (text[10:] for text in islice(lines(source), 20) if text.startswith("Separator"))
    separator = "," if next(stated, "").startswith("Comma") else "\t"
    part = _Part({})
    in_data = special = False
    for number, text in enumerate(lines(source), 1):
        cells = [cell.strip() for cell in text.split(separator)]
        if special or cells[0] == "***Start_Special***":
            special = cells[0] != "***End_Special***"
        elif not any(cells):
            continue
        elif in_data and cells[0] not in ("Channels", "Notes", "X_Value", "LabVIEW Measurement"):
            part.rows.append(cells)
            part.numbers.append(number)
            if len(part.rows) == _BATCH:
                yield part
                part = _Part(part.header, part.before + _BATCH)
        else:
            if part.rows:
                yield part
            part = _Part(part.header | {cells[0]: cells})
            in_data = cells[0] == "X_Value"
    if part.rows:
        yield part


def _read(
    source: Source, first: _Part, places: list[int], wanted: Sequence[int], numeric: Collection[int]
) -> Iterator[Batch]:
    def meaning(part: _Part) -> object:
        return part.titles, [part.setting("Y_Unit_Label", place) for place in places]

    for part in _parts(source):
        if meaning(part) != meaning(first):
            raise InputError(
                f"the channels or their units change at line {part.numbers[0]}. Split the file there."
            )
        cells = [
            pa.array(part.column(places[position]))
            if position < len(places)
            else part.times(places[0], source.rates)
            for position in wanted
        ]
        yield Batch(cells, np.array(part.numbers))


class Lvm(Reader):
    """LabVIEW measurement files."""

    suffixes = (".lvm",)

    def recognises(self, head: bytes) -> bool:
        return re.match(r"LabVIEW Measurement\s*[\t,\r\n]", decode_head(head)) is not None

    def tables(self, source: Source) -> Iterator[Table]:
        first = next(_parts(source), None)
        if first is None:
            raise InputError("it has no rows below a line of titles that begins with X_Value.")
        alike = defaultdict(list)
        for place, title in enumerate(first.titles):
            if title not in ("X_Value", "Comment", ""):
                alike[first.axis(place)].append(place)
        decimal = "," if first.header.get("Decimal_Separator", [""])[1:2] == [","] else "."
        layout = _Part(first.header)
        for axis, places in alike.items():
            columns = [Column(first.titles[at], first.setting("Y_Unit_Label", at) or None) for at in places]
            # Delta_X is written even when the X values are irregular.
            step, seconds = _step(axis[-1], source.rates), first.seconds(places[0], source.rates)[:100]
            even = step > 0 and np.allclose(np.diff(seconds), step, rtol=0.1, atol=0)
            read = partial(_read, source, layout, places)
            rate = 1 / step if even else None
            yield Table([*columns, Column("time")], read, clock=len(places), rate=rate, decimal=decimal)
