"""Dates and times of day in the spellings of spreadsheets and loggers."""

import re
from collections.abc import Mapping
from datetime import date
from functools import lru_cache

from shm_daemon.plugin.times import DAY, SECOND
from shm_daemon.sources.files.cells import tidy

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "january januar janvier enero gennaio januari",
            "february februar février febrero febbraio februari",
            "march märz mrz mars marzo maart",
            "april avril abril aprile",
            "may mai mayo maggio mei",
            "june juni juin junio giugno",
            "july juli juillet julio luglio",
            "august août agosto augustus",
            "september septembre septiembre settembre",
            "october oktober octobre octubre ottobre",
            "november novembre noviembre",
            "december dezember décembre diciembre dicembre",
        ),
        1,
    )
    for name in names.split()
}
_TIME = r"(\d\d?):(\d\d)(?::(\d\d)(?:(?:[.,]|:(?=\d{3}))(\d+))?)?\s*(?:([ap])\.?m\b\.?)?"
_MOMENT = re.compile(rf"(.*?)(?:[t\s,_-]+|^){_TIME}\s*(.*)", re.ASCII)
_COMPACT = re.compile(
    r"(\d{8}|\d{4}-\d\d-\d\d)[t_ -]?(\d\d)-?(\d\d)?(?:-?(\d\d)(?:[.,](\d+))?)?()\s*(\D.*|)", re.ASCII
)
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:([-/. ])(\d\d?)\2(\d\d?)|()(\d\d)(\d\d)|(年)(\d\d?)月(\d\d?)日)", re.ASCII
)
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d)", re.ASCII)
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_DOTTED_TIME = re.compile(r"(?<=\d{4} )\d\d?(\.\d\d){1,2}$", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_FIRST_DAY = date(1970, 1, 1).toordinal()


@lru_cache(maxsize=256)
def month_named(word: str) -> int | None:
    """From three or more of its first letters, in lower case."""
    months = {number for name, number in _MONTHS.items() if len(word) >= 3 and name.startswith(word)}
    return months.pop() if len(months) == 1 else None


@lru_cache(maxsize=4096)
def split_moment(text: str) -> tuple[str, int | None, str]:
    """The date, the microseconds since midnight if a time is given, and the zone."""
    text = _DOTTED_TIME.sub(lambda time: time[0].replace(".", ":"), tidy(text[:100]).lower())
    match = _MOMENT.fullmatch(text) or _COMPACT.fullmatch(text)
    if match is None:
        return text, None, ""
    day, hour_text, minutes, seconds, fraction, half, zone = match.groups("")
    hours, rest = int(hour_text), int(minutes or 0) * 60 + int(seconds or 0)
    rest = rest * SECOND + (int(fraction[:7].ljust(7, "0")) + 5) // 10
    if int(minutes or 0) > 59 or int(seconds or 0) > 60 or hours > (12 if half else 23 if rest else 24):
        return text, None, ""
    if half:
        hours = hours % 12 + 12 * (half == "p")
    if year := re.fullmatch(r"(|.* )(\d{4})", zone):  # Thu Jan 1 00:00:00 UTC 1998
        day, zone = f"{day} {year[2]}", year[1].strip()
    return day, hours * 3600 * SECOND + rest, zone


def _day(year: str, month: str | int, day: str) -> int | None:
    number = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)
    try:
        return (date(number, int(month), int(day)).toordinal() - _FIRST_DAY) * DAY
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def readings_of(text: str) -> Mapping[str, int]:
    """Each midnight that the text can mean, by the order of its parts; under "" if there is no question."""
    text = _WEEKDAY.sub("", text)
    found: dict[str, int | None] = {}
    if match := _YEAR_FIRST.fullmatch(text):
        found[""] = _day(match[1], *[part for part in match.groups()[1:] if part and part.isdigit()])
    elif match := _YEAR_AND_MONTH.fullmatch(text):
        found[""] = _day(match[1], match[2], "1")
    elif match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        found = {"dmy": _day(third, second, first), "mdy": _day(third, first, second)}
        found["ymd"] = _day(first, second, third) if len(first) == len(third) == 2 else None
    else:
        words = [word for word in re.findall(r"[^\W\d]+", text) if word not in ("st", "nd", "rd", "th", "de")]
        numbers = re.findall("[0-9]+", text)
        month = month_named(words[0]) if len(words) == 1 else None
        if month and len(numbers) == 2:
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            if len(year) == len(day) == 2 and text[0].isdigit() and "'" not in text:  # 19MAR05
                found = {"dmy": _day(year, month, day), "ymd": _day(day, month, year)}
                found["mdy"] = found["dmy"]
            elif len(year) in (2, 4) and len(day) <= 2:
                found[""] = _day(year, month, day)
        elif month and len(numbers) == 1 and len(numbers[0]) == 4:
            found[""] = _day(numbers[0], month, "1")
    return {order: midnight for order, midnight in found.items() if midnight is not None}


@lru_cache(maxsize=4096)
def kind_of(text: str) -> str | None:
    """One of "date", "time of day" and "moment" (both), if the text is any of them."""
    day, time, _ = split_moment(text)
    if not day:
        return None if time is None or text[0] == "-" else "time of day"
    return None if not readings_of(day) else "date" if time is None else "moment"
