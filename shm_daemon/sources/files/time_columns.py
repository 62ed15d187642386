"""Finds the columns that time a table's rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Table
from shm_daemon.sources.files.cells import is_number, texts
from shm_daemon.sources.files.dates import kind_of
from shm_daemon.sources.files.titles import TIMES, first_match, listed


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

    @property
    def places(self) -> list[int]:
        return list(
            dict.fromkeys(place for place in (self.main, self.time_of_day, self.age) if place is not None)
        )


def find_time_columns(
    table: Table, sample: Sequence[Any], named: str | None, taken: Collection[int]
) -> TimeColumns | None:
    """`sample` has each column's first cells, and `taken` the columns that are channels."""
    if table.clock is not None:
        return TimeColumns(table.clock)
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
    beside = [*times, main + 1] if main == date or _holds_days(sample[main]) else []
    hours = (place for place in beside if place < len(columns) and date_kind(sample[place]) == "time of day")
    is_complete = date_kind(sample[main]) == "moment" and not _holds_days(sample[main])
    return TimeColumns(main, None if is_complete else next(hours, None), age)


def _holds_days(cells: Any) -> bool:
    kinds = [kind_of(without_midnight(text)) for text in texts(cells[:200]) if text]
    return "date" in kinds and "moment" not in kinds


def without_midnight(text: str) -> str:
    """A spreadsheet's date is a moment at midnight."""
    day, _, time = text.replace(" 00:00", "T00:00").partition("T00:00")
    return text if time.strip(":0.Z") else day
