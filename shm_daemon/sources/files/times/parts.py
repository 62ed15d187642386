"""Times that are spread over columns of numbers: year, month and day, or a day of the year, and so on."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.plugin.readers import Column
from shm_daemon.plugin.times import DAY, SECOND
from shm_daemon.sources.files.cells import is_list, texts
from shm_daemon.sources.files.times.dates import month_named
from shm_daemon.sources.files.times.epochs import NO_TIME, later, midnights, whole_year, with_clock_digits
from shm_daemon.sources.files.times.evenness import step_costs
from shm_daemon.sources.files.titles import stem

Parts = Mapping[str, int]
"""The place of each part."""

# Each part's titles, and the range of its numbers.
_PARTS = {
    "year": ("year yr yyyy yy jahr année annee año ano anno jaar", 0, 2200),
    "month": ("month mon mo mm monat mois mes mese maand", 1, 12),
    "day": ("day dd dy da dayofmonth tag jour dia día giorno dag", 1, 31),
    "day of year": ("doy dayofyear yday julianday jday julian jd ddd day", 1, 367),
    "hour": ("hour hr hh stunde heure hora ora uur", 0, 24),
    "hhmm": ("hhmm hourminute hrmin hrmn hour time", 0, 2400),
    "hhmmss": ("hhmmss time", 0, 240_000),
    "minute": ("minute min mn mi mm minuto", 0, 59),
    "second": ("second seconds sec ss sekunde", 0, 61),
    "millisecond": ("ms msec millisecond milliseconds", 0, 999),
}
_TICKS = {
    "hour": (3600 * SECOND, 24.5),
    "minute": (60 * SECOND, 60),
    "second": (SECOND, 61),
    "millisecond": (1000, 1000),
}
_UNTITLED = (
    ("month", "day", "hour", "minute", "second"),
    ("day of year", "hhmm", "second"),
    ("day of year", "hour", "minute", "second"),
    ("month", "day", "hhmm"),
)
_PLAIN = re.compile(r"\d{1,8}([.,]\d*)?", re.ASCII)


def numbers_in(cells: Any) -> Array:
    """With a month's name as its number, and NaN for any other word."""
    if is_list(cells):
        return np.full(len(cells), np.nan)
    encoded = cells.dictionary_encode(null_encoding="encode")
    numbers = [
        float(text.replace(",", ".")) if _PLAIN.fullmatch(text) else month_named(text.lower()) or np.nan
        for text in texts(encoded.dictionary)
    ]
    return np.take(np.array(numbers, np.float64), np.asarray(encoded.indices, np.int64))


def _can_be(part: str, cells: Any, title: str = "") -> bool:
    numbers, (_, least, most) = numbers_in(cells), _PARTS[part]
    numbers = numbers[~np.isnan(numbers)]
    fits = (numbers >= least) & (numbers <= most)
    if part not in ("day of year", "hour", "second"):
        fits &= numbers == np.floor(numbers)
    if part in ("hhmm", "hhmmss"):  # a plain count would pass through 60 to 99, or stay under an hour
        fits &= (numbers % 100 < 60) & (numbers.max(initial=0) >= 100 or title not in ("", "time", "hour"))
    return 2 * len(numbers) > len(cells) and fits.mean() > 0.98


def _finder(
    columns: Sequence[Column], sample: Sequence[Any], taken: Collection[int], found: dict[str, int]
) -> Callable[[str], bool]:
    stems = [stem(column.title).removesuffix("rtm") for column in columns]

    def find(part: str) -> bool:
        # Beside "Hour", "mm" is rain; and beside "Max", "Min" is no minute.
        others = {"mm"} if part == "minute" and "hh" not in stems else set()
        others |= {"min"} if "max" in stems else set()
        for title in (title for title in _PARTS[part][0].split() if title not in others):
            for place in (place for place, each in enumerate(stems) if each == title):
                if place not in taken and place not in found.values() and _can_be(part, sample[place], title):
                    found[part] = place
                    return True
        return False

    return find


def titled_date(columns: Sequence[Column], sample: Sequence[Any], taken: Collection[int]) -> Parts:
    """A year with a month or a day of the year; else nothing."""
    found: dict[str, int] = {}
    find = _finder(columns, sample, taken, found)
    if not find("year"):
        return {}
    if find("month") and not find("day"):
        month = found.pop("month")
        return found if find("day of year") else found | {"month": month}
    return found if "day" in found or find("day of year") else {}


def titled_clock(
    columns: Sequence[Column], sample: Sequence[Any], taken: Collection[int], timed: bool
) -> Parts:
    """What is to be added to a date; or, if it is `timed` already, to its last second."""
    found: dict[str, int] = {}
    find = _finder(columns, sample, taken, found)
    if timed:
        find("millisecond")
    elif (find("hour") and find("minute")) or ("hour" not in found and find("hhmm")):
        _ = find("second") and find("millisecond")
    elif not found:
        find("hhmmss")
    return found


def untitled(sample: Sequence[Any], taken: Collection[int]) -> Parts:
    """A column of years and those after it: the shortest layout that tells the rows apart, evenly."""
    for first, cells in enumerate(sample[:10]):
        if (
            first in taken
            or not _can_be("year", cells)
            or not 1900 <= np.nanmedian(numbers_in(cells)) <= 2100
        ):
            continue
        if len(cells.unique()) == len(cells):  # the year alone tells the rows apart
            continue
        proposals: list[tuple[tuple[int, ...], int, Parts]] = []
        for layout in _UNTITLED:
            parts = {"year": first}
            for place, part in enumerate(layout, first + 1):
                if place >= len(sample) or place in taken or not _can_be(part, sample[place]):
                    break
                if part != "second" and np.nansum(numbers_in(sample[place]) % 1):
                    break
                parts = parts | {part: place}
                times = assembled({name: numbers_in(sample[at]) for name, at in parts.items()})
                if (times != NO_TIME).mean() > 0.9:
                    times = times[times != NO_TIME]
                    merit = (
                        -len(np.unique(times)),
                        round(step_costs(times).sum()),
                        np.ptp(times) > 0 and part == "month",
                    )
                    proposals.append((merit, len(proposals), parts))
        if proposals:
            return min(proposals)[2]
    return {}


def assembled(parts: Mapping[str, Array], dates: Indices | None = None) -> Indices:
    """The times on the wall clock. Parts without a year are added to `dates`."""
    if dates is None:
        dates = midnights(whole_year(parts["year"]), parts.get("month", 1), parts.get("day", 1))
    for name, numbers in parts.items():
        if name == "day of year":
            dates = later(dates, numbers - 1, DAY, 366)
        elif name in ("hhmm", "hhmmss"):
            dates = with_clock_digits(dates, numbers, len(name) // 2)
        elif name in _TICKS:
            dates = later(dates, numbers, *_TICKS[name])
    return dates
