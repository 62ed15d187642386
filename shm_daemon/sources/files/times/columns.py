"""Finds the columns that time a table's rows."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Table
from shm_daemon.sources.files.cells import is_list, is_number, is_text, texts
from shm_daemon.sources.files.questions import Assumption, Assumptions, Question, as_toml
from shm_daemon.sources.files.times.dates import kind_of
from shm_daemon.sources.files.times.epochs import named_by, plausible
from shm_daemon.sources.files.times.parts import Parts, titled_clock, titled_date, untitled
from shm_daemon.sources.files.times.zones import is_zone
from shm_daemon.sources.files.titles import TIMES, first_match, listed, place_of, reference_to

_ZONES = ("tz", "tz cd", "timezone", "time zone code", "utc offset", "gmt offset", "zeitzone")
_ABOUT_TIME = re.compile("dat[eu]|time|zeit|epoch", re.IGNORECASE)
_COUNTS_TIME = re.compile(r"(age|time|elapsed|zeit|temps)\b|(age|time|elapsed)_", re.IGNORECASE)
_HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_LAST_TIME = re.compile(r"(?<![\d:])(\d\d?):\d\d[\d:.,]*$", re.ASCII)


class Untimed(Question):
    """A table with no dates at all. Beside others that have them, it is a list to look things up in."""


def date_kind(cells: Any) -> str | None:
    """What most of a column's first cells are: "date", "time of day", "moment", or None of these."""
    if is_number(cells) or is_list(cells):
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
    parts: Parts = field(default_factory=dict)
    """Numbers that make up the time, or add to the main column's. With a year among them, that is `main`."""
    zone: int | None = None

    @property
    def places(self) -> list[int]:
        places = (self.main, self.time_of_day, self.half_of_day, *self.parts.values(), self.zone, self.age)
        return list(dict.fromkeys(place for place in places if place is not None))


def find_time_columns(
    table: Table,
    sample: Sequence[Any],
    named: str | int | None,
    taken: Collection[int],
    assumptions: Assumptions,
) -> TimeColumns | None:
    """`sample` has each column's first cells, and `taken` the columns that are channels."""
    if table.clock is not None:
        return TimeColumns(table.clock)
    main = _named(table, sample, named, taken)
    if not (found := _from_parts(table, sample, main, taken) or _dates_and_times(table, sample, main, taken)):
        found = _from_numbers(table, sample, taken, assumptions)
    elif main is not None and not found.parts and (parts := untitled(sample, taken)).get("year") == main:
        found = TimeColumns(main, parts=parts)
    if found is None:
        return None
    found = replace(found, half_of_day=_find_half_of_day(found, sample))
    return replace(found, zone=_find_zone(table, sample, found, taken))


def missing_times(table: Table, sample: Sequence[Any], built: int, advice: str) -> Question:
    """Proposes a column of dates; else of numbers that are dates in some calendar; else one that rises."""
    problem = f"there is no time or age column. Found: {listed(column.title for column in table.columns)}."
    merits: dict[int, tuple[float, str]] = {}
    for place, cells in enumerate(sample):
        numbers = _numbers(cells)
        steps = np.diff(numbers)
        runs = len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())
        titled = _ABOUT_TIME.search(table.columns[place].title) is not None
        if date_kind(cells) in ("date", "moment"):
            merits[place] = 3 + (len(set(texts(cells))) > 1), "it holds dates"
        elif (runs or titled) and _could_be_dates(numbers, built):
            merits[place] = 2 + titled / 2, "its numbers could be dates"
        elif len(numbers) and _COUNTS_TIME.match(table.columns[place].title):
            merits[place] = 1.5, "its title speaks of time"
        elif runs and steps[0] > 0 and (len(sample) > 1 and not table.columns[place].describes):
            merits[place] = 1, "the first column that increases"
    if not merits:
        return Untimed(f"{problem} {advice}")
    best = max(merits, key=lambda place: merits[place][0])
    reference = reference_to(table.columns, best)
    fix = f"Set time_column = {as_toml(reference)}." if merits[best][0] > 2 else advice
    kind = Question if merits[best][0] > 2 else Untimed
    return kind(
        f"{problem} {fix}", Assumption("time_column", reference, merits[best][1], merits[best][0] <= 2)
    )


def _could_be_dates(numbers: Any, built: int) -> bool:
    large = len(numbers) > 0 and numbers[0] > 1e4
    return bool(large and (plausible(numbers, built) or kind_of(f"{numbers[0]:.0f}")))


def _numbers(cells: Any) -> Any:
    """The first of them, if all are plain."""
    try:
        numbers = np.array(
            [] if is_list(cells) else [text.replace(",", ".") for text in texts(cells[:50]) if text], float
        )
    except ValueError:
        return np.array([])
    return numbers[np.isfinite(numbers)]


def _named(
    table: Table, sample: Sequence[Any], named: str | int | None, taken: Collection[int]
) -> int | None:
    columns = table.columns
    main = None if named is None else place_of(named, columns)
    # One structure can take a logger's files, whose column it names, and inspections that follow the rule.
    usual = first_match([*TIMES[:-1], "age"], columns, taken, first=True)
    if named is not None and main is None and usual is None and not table.bare:
        kind = InputError if any(map(date_kind, sample)) else Untimed
        raise kind(f"there is no time_column '{named}'. Found: {listed(c.title for c in columns)}.")
    return main


def _from_parts(
    table: Table, sample: Sequence[Any], main: int | None, taken: Collection[int]
) -> TimeColumns | None:
    """A date in several columns, unless one column has it whole."""
    columns = table.columns
    if not (date := titled_date(columns, sample, taken)):
        return None
    clock = (
        titled_clock(columns, sample, {*taken, *date.values()}, timed=False)
        if len(date) > 2 or "month" not in date
        else {}
    )
    parts = {**date, **clock}
    others = [
        place
        for name in (*TIMES, "date", "age")
        if (place := first_match([name], columns, {*taken, *parts.values()})) is not None
    ]
    of_day = [place for place in range(len(columns)) if date_kind(sample[place]) == "time of day"]
    whole = {*others, *([0] if date_kind(sample[0]) else [])}.difference(of_day)
    if whole if main is None else main not in (*parts.values(), *of_day):
        return None
    return TimeColumns(date["year"], of_day[0] if of_day and not clock else None, parts=parts)


def _from_numbers(
    table: Table, sample: Sequence[Any], taken: Collection[int], assumptions: Assumptions
) -> TimeColumns | None:
    """Where no title says "time": a title that names a calendar, else a year and the columns after it."""
    if table.bare or any(date_kind(cells) in ("date", "moment") for cells in sample):
        return None
    if parts := untitled(sample, taken):
        reason = f"from this column on, the {', '.join(parts)} seem to follow each other"
        assumptions["time_column"] = Assumption(
            "time_column", reference_to(table.columns, parts["year"]), reason
        )
        return TimeColumns(parts["year"], parts=parts)
    for place, column in enumerate(table.columns[:20]):
        if place not in taken and named_by(column.title, _numbers(sample[place]), 0):
            return TimeColumns(place)
    return None


def _find_zone(table: Table, sample: Sequence[Any], found: TimeColumns, taken: Collection[int]) -> int | None:
    """A column with that title, or one beside the times that holds nothing but zones."""
    if (titled := first_match(_ZONES, table.columns, {*taken, *found.places})) is not None:
        return titled
    for place in (max(found.places) + 1, min(found.places) - 1):
        if 0 <= place < len(sample) and place not in taken and is_text(sample[place]):
            words = set(texts(sample[place].unique())) - {""}
            if words and all(map(is_zone, words)):
                return place
    return None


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
    table: Table, sample: Sequence[Any], main: int | None, taken: Collection[int]
) -> TimeColumns | None:
    columns = table.columns
    times = [
        place for name in TIMES[:-1] if (place := first_match([name], columns, taken, first=True)) is not None
    ]
    date, age, letter = (first_match([name], columns, taken, first=True) for name in ("date", "age", "t"))
    if main is None:
        complete = [place for place in times if date_kind(sample[place]) in ("date", "moment")]
        written = [place for place in times if any(texts(sample[place]))]
        unclear = written and not any(date_kind(sample[place]) for place in written)
        if date is not None and unclear and not titled_clock(columns, sample, taken, timed=False):
            raise Question(
                "there is a date column, but `time` has no times of day. Set time_column.",
                Assumption("time_column", reference_to(columns, date), "`time` has no times of day"),
            )
        first = 0 if 0 not in taken and date_kind(sample[0]) in ("date", "moment") else None
        candidates = (*complete, date, *times, age, first, letter)
        main = next((place for place in candidates if place is not None), None)
    if main is None:
        return None
    if date_kind(sample[main]) == "time of day":
        nearby = (
            place for place in (date, main - 1, main + 1) if place is not None and 0 <= place < len(columns)
        )
        day = next((place for place in nearby if _holds_days(sample[place])), None)
        if day is None:
            raise InputError(f"'{columns[main].title}' has times of day, but no column has their dates.")
        return TimeColumns(day, main, age, parts=titled_clock(columns, sample, taken, timed=True))
    is_complete = date_kind(sample[main]) == "moment" and not _holds_days(sample[main])
    if is_complete or not (main == date or _holds_days(sample[main])):
        return TimeColumns(main, None, age)
    # Where days repeat, a time of day tells their rows apart wherever it stands.
    days = [text for text in texts(sample[main]) if text]
    repeated = 2 * len(set(days)) <= len(days)
    beside = [place for place in (*times, main + 1, *range(len(columns) * repeated)) if place < len(columns)]
    time_of_day = next((place for place in beside if date_kind(sample[place]) == "time of day"), None)
    parts = titled_clock(columns, sample, taken, timed=time_of_day is not None)
    if "hour" in parts and len(parts) == 1:  # it may have AM or PM beside it; or, once a day, be a duration
        return TimeColumns(main, parts["hour"] if repeated else None, age)
    return TimeColumns(main, time_of_day, age, parts=parts)


def _holds_days(cells: Any) -> bool:
    kinds = [kind_of(without_midnight(text)) for text in texts(cells[:200]) if text]
    return "date" in kinds and "moment" not in kinds


def without_midnight(text: str) -> str:
    """A spreadsheet's date is a moment at midnight."""
    day, _, time = text.replace(" 00:00", "T00:00").partition("T00:00")
    return text if time.strip(":0.Z") else day
