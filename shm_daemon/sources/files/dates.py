"""Dates and times of day in the spellings of spreadsheets and loggers."""

import re
from collections.abc import Callable, Iterator
from datetime import date, tzinfo
from functools import cached_property

from shm_daemon.errors import InputError
from shm_daemon.plugin.times import DAY, EARLIEST, LATEST, SECOND, from_datetime, to_datetime
from shm_daemon.sources.files.cells import Ambiguous, tidy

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
_ZONE = re.compile(r"(?:z|utc|gmt)|(?:utc|gmt)?\s*([+-])(\d\d?):?([0-5]\d)?", re.ASCII)
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:([-/. ])(\d\d?)\2(\d\d?)|()(\d\d)(\d\d)|(年)(\d\d?)月(\d\d?)日)", re.ASCII
)
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_DOTTED_TIME = re.compile(r"(?<=\d{4} )\d\d?(\.\d\d){1,2}$", re.ASCII)
_ZONE_IN_TITLE = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?:\s*[+-][\d:]+)?", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_FIRST_DAY = date(1970, 1, 1).toordinal()


def _zone_offset(text: str) -> int | None:
    """Microseconds ahead of UTC, for `Z`, `UTC`, `+01:00` or `GMT-5`."""
    match = _ZONE.fullmatch(text.strip().lower())
    if match is None or int(match[2] or 0) > 18:
        return None
    return (int(match[2] or 0) * 60 + int(match[3] or 0)) * (-60 if match[1] == "-" else 60) * SECOND


def zone_in_title(title: str, unit: str | None) -> int | None:
    """The offset of a column such as `time_utc`, `Date Time, GMT-05:00` or `time [+01:00]`."""
    match = _ZONE_IN_TITLE.search(f"{title} {unit or ''}".lower())
    return _zone_offset(match[0] if match else unit or "")


def _split(text: str) -> tuple[str, int | None, str]:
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


def _readings(text: str) -> dict[str, int]:
    """Each midnight that the text can mean, by the order of its parts; under "" if there is no question."""
    text = _WEEKDAY.sub("", text)
    found: dict[str, int | None] = {}
    if match := _YEAR_FIRST.fullmatch(text):
        found[""] = _day(match[1], *[part for part in match.groups()[1:] if part and part.isdigit()])
    elif match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        found = {"dmy": _day(third, second, first), "mdy": _day(third, first, second)}
        found["ymd"] = _day(first, second, third) if len(first) == len(third) == 2 else None
    else:
        words = [word for word in re.findall(r"[^\W\d]+", text) if word not in ("st", "nd", "rd", "th", "de")]
        numbers = re.findall("[0-9]+", text)
        if len(words) == 1 and len(words[0]) >= 3 and len(numbers) == 2:
            months = {number for name, number in _MONTHS.items() if name.startswith(words[0])}
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            if len(months) == 1 and len(year) in (2, 4) and len(day) <= 2:
                found[""] = _day(year, months.pop(), day)
    return {order: midnight for order, midnight in found.items() if midnight is not None}


def kind_of(text: str) -> str | None:
    """One of "date", "time of day" and "moment" (both), if the text is any of them."""
    day, time, _ = _split(text)
    if not day:
        return None if time is None else "time of day"
    return None if not _readings(day) else "date" if time is None else "moment"


class Dates:
    """Reads the dates of one table. What 01/02/2024 means is settled by its other dates, or not at all."""

    def __init__(self, order: str | None, zone: tzinfo, everything: Callable[[], Iterator[str]]) -> None:
        self._stated, self._zone, self._everything = order, zone, everything
        self._days: dict[str, int] = {}

    def parse(self, text: str) -> tuple[int, int | None]:
        """The time on the wall clock, in microseconds since 1970, and its offset from UTC if it has one."""
        day, time, zone = _split(text)
        if day not in self._days:
            readings = _readings(day)
            if not readings:
                raise InputError(f"{text!r:.60} is not a time. Write it like 2026-03-01T12:00:00Z.")
            order = "" if "" in readings else self._stated or ("dmy" if "." in day else self._order)
            if order not in readings:
                problem = f"{text!r:.60} is not a date in the order {order}"
                # If the whole file fits another order, the dates that fit both would be misread.
                for other in readings:
                    if all(other in each for each in self._dates.values() if "" not in each):
                        raise Ambiguous(f'{problem}, but all fit {other}. Set date_order = "{other}".', True)
                raise InputError(f"{problem}.")
            self._days[day] = readings[order]
        wall = self._days[day] + (time or 0)
        offset = _zone_offset(zone) if zone else None
        if zone and offset is None and (offset := self._own_offset(wall, zone)) is None:
            raise InputError(
                f"the zone in {text!r:.60} is not clear. Write an offset, such as +01:00, or set timezone."
            )
        return wall, offset

    def _own_offset(self, wall: int, name: str) -> int | None:
        """For an abbreviation, such as CEST, that the structure's own zone uses at that time."""
        for fold in (0, 1) if EARLIEST <= wall <= LATEST else ():
            moment = to_datetime(wall).replace(tzinfo=self._zone, fold=fold)
            if (moment.tzname() or "").lower() == name and (offset := moment.utcoffset()) is not None:
                return round(offset.total_seconds()) * SECOND
        return None

    @cached_property
    def _dates(self) -> dict[str, dict[str, int]]:
        days = dict.fromkeys(_split(text)[0] for text in self._everything())
        return {day: readings for day in days if (readings := _readings(day))}

    @cached_property
    def _order(self) -> str:
        dates = {day: each for day, each in self._dates.items() if "" not in each and "." not in day}
        orders = [order for order in ("dmy", "mdy", "ymd") if all(order in each for each in dates.values())]
        if "ymd" in orders and len(orders) > 1:
            # 13/01/24 could be in 2013; but in a record the days change more often than the years.
            firsts, _, thirds = map(set, zip(*(re.findall("[0-9]+", day) for day in dates), strict=True))
            if len(thirds) < len(firsts) or (len(thirds) == 1 and "/" in next(iter(dates))):
                orders.remove("ymd")
        unclear = [day for day, readings in dates.items() if len({readings[order] for order in orders}) > 1]
        if orders and not unclear:
            self._check_unswapped([readings[orders[0]] for readings in dates.values()])
            return orders[0]
        if orders:
            problem = f"'{unclear[0]}' can be read in more than one order, and no other date settles which"
        else:
            examples = {min(readings): day for day, readings in dates.items() if len(readings) == 1}
            problem = f"the dates are not all in one order (such as {' and '.join(examples.values())})"
        raise Ambiguous(f'{problem}. Set date_order = "dmy", "mdy" or "ymd" in the structure file.', True)

    def _check_unswapped(self, written: list[int]) -> None:
        """A spreadsheet set to the other order swaps days up to the 12th, and leaves later ones as text."""
        typed = [each[""] for each in self._dates.values() if "" in each]
        days = list(map(to_datetime, typed))
        if not days or max(day.day for day in days) > 12 or min(to_datetime(at).day for at in written) <= 12:
            return
        swapped = [from_datetime(day.replace(month=day.day, day=day.month)) for day in days]
        if max(swapped + written) - min(swapped + written) < max(typed + written) - min(typed + written):
            raise Ambiguous(
                "a spreadsheet seems to have swapped day and month in the dates up to the 12th, and left the "
                'others as text. Import them again. Set date_order = "dmy" or "mdy" if they are right.',
                True,
            )
