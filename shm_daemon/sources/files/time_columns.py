"""Finds the columns that time a table's rows."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Table
from shm_daemon.sources.files.cells import is_number, is_text, texts
from shm_daemon.sources.files.dates import kind_of
from shm_daemon.sources.files.titles import TIMES, first_match, listed

_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_LAST_TIME = re.compile(r"(?<![\d:])(\d\d?):\d\d[\d:.,]*$", re.ASCII)


def date_kind(cells: Any) -> str | None:
    """What most of a column's first cells are: "date", "time of day", "moment", or None of these."""
    if is_number(cells):
        return None
    written = [text for text in texts(cells[:2000]) if text][:50]
    kinds = [kind_of(text) for text in written if not text.isdigit()]
    return max(dict.fromkeys(kinds), key=kinds.count) if 2 * len(kinds) > len(written) else None


@dataclass(frozen=True)
class TimeColumns:
    main: int
    time_of_day: int | None = None
    age: int | None = None
    """It times the rows that have nothing in the main column, and may be the main column itself."""
    half_of_day: int | None = None
    """AM or PM."""

    @property
    def places(self) -> list[int]:
        places = (self.main, self.time_of_day, self.half_of_day, self.age)
        return list(dict.fromkeys(place for place in places if place is not None))


def find_time_columns(
    table: Table, sample: Sequence[Any], named: str | None, taken: Collection[int]
) -> TimeColumns | None:
    """`sample` has each column's first cells, and `taken` the columns that are channels."""
    if table.clock is not None:
        return TimeColumns(table.clock)
    found = _dates_and_times(table, sample, named, taken)
    return found and replace(found, half_of_day=_find_half_of_day(found, sample))


def _find_half_of_day(found: TimeColumns, sample: Sequence[Any]) -> int | None:
    """Beside a 24-hour clock, AM and PM name a shift or a round."""
    clock = found.main if found.time_of_day is None else found.time_of_day
    for place in sorted(range(len(sample)), key=lambda place: abs(place - clock - 0.1)):
        words = [text for text in texts(sample[place][:50]) if text] if is_text(sample[place]) else []
        if 2 * sum(bool(_HALF_OF_DAY.fullmatch(word)) for word in words) > len(words):
            times = texts(sample[clock]) if found.time_of_day is None else times_of_day(sample[clock])
            hours = [int(time[1]) for time in map(_LAST_TIME.search, times) if time]
            return place if hours and max(hours) <= 12 and not _holds_days(sample[clock]) else None
    return None


def times_of_day(cells: Any) -> list[str]:
    """A column of them may hold just the hour."""
    return [f"{time}:00" if time.isdigit() and len(time) < 3 else time for time in texts(cells)]


def with_half_of_day(time: str, half: str) -> str:
    """Without its AM or PM, a time on a 12-hour clock is made unreadable."""
    written = _LAST_TIME.search(time)
    return f"{time} {half or 'AM or PM?'}" if written and int(written[1]) <= 12 else time


def _dates_and_times(
    table: Table, sample: Sequence[Any], named: str | None, taken: Collection[int]
) -> TimeColumns | None:
    columns = table.columns
    times = [place for name in TIMES[:-1] if (place := first_match([name], columns, taken)) is not None]
    date, age, letter = (first_match([name], columns, taken) for name in ("date", "age", "t"))
    main = None if named is None else first_match([named], columns)
    # One structure can take a logger's files, whose column it names, and inspections that follow the rule.
    if named is not None and main is None and not times and age is None and not table.bare:
        raise InputError(f"there is no time_column '{named}'. Found: {listed(c.title for c in columns)}.")
    if main is None:
        complete = [place for place in times if date_kind(sample[place]) in ("date", "moment")]
        written = [place for place in times if any(texts(sample[place]))]
        if date is not None and written and not any(date_kind(sample[place]) for place in written):
            raise InputError("there is a date column, but `time` has no times of day. Set time_column.")
        first = 0 if 0 not in taken and date_kind(sample[0]) in ("date", "moment") else None
        candidates = (*complete, date, *times, age, first, letter)
        main = next((place for place in candidates if place is not None), None)
    if main is None:
        return None
    if date_kind(sample[main]) == "time of day":
        nearby = (place for place in (date, main - 1) if place is not None and place >= 0)
        day = next((place for place in nearby if _holds_days(sample[place])), None)
        if day is None:
            raise InputError(f"'{columns[main].title}' has times of day, but no column has their dates.")
        return TimeColumns(day, main, age)
    is_complete = date_kind(sample[main]) == "moment" and not _holds_days(sample[main])
    if is_complete or not (main == date or _holds_days(sample[main])):
        return TimeColumns(main, None, age)
    # Where days repeat, a time of day tells their rows apart wherever it stands.
    days = [text for text in texts(sample[main]) if text]
    repeated = 2 * len(set(days)) <= len(days)
    beside = [place for place in (*times, main + 1, *range(len(columns) * repeated)) if place < len(columns)]
    time_of_day = next((place for place in beside if date_kind(sample[place]) == "time of day"), None)
    if time_of_day is None and repeated:
        time_of_day = first_match(["hour"], columns, taken)
    return TimeColumns(main, time_of_day, age)


def _holds_days(cells: Any) -> bool:
    kinds = [kind_of(without_midnight(text)) for text in texts(cells[:200]) if text]
    return "date" in kinds and "moment" not in kinds


def without_midnight(text: str) -> str:
    """A spreadsheet's date is a moment at midnight."""
    day, _, time = text.replace(" 00:00", "T00:00").partition("T00:00")
    return text if time.strip(":0.Z") else day
