"""What a column of plain numbers means as times.

Each calendar is proposed in turn, and stays if it puts the readings in years when they can have been made.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from shm_daemon.arrays import Array, Indices
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.plugin.times import DAY, SECOND, SMALLEST_EPOCH, YEAR, parse_time
from shm_daemon.sources.files.questions import Assumption, Assumptions, Question
from shm_daemon.sources.files.times.evenness import evident, likeliest

NO_TIME = np.iinfo(np.int64).min
CALENDAR_YEARS = (1700, 2300)

_HORIZON = parse_time("2045-01-01")
"""A record that begins later than this, and long after `built`, is in another calendar."""
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119
_HINT = (
    'Set time_unit = "s" (or "min", "d"...) for time since --start; "excel", "mjd", "year" or another '
    "calendar for dates; or call the column age, for years since built."
)
_SINCE = re.compile(r"(\w+) since (\d{4})-(\d\d?)-(\d\d?)[ T]?(.*)")


def scaled(values: Array, tick: float | Array, origin: int) -> Indices:
    offsets = np.rint(np.clip(np.clip(values, -1e30, 1e30) * tick, -1e18, 1e18))
    missing = np.isnan(offsets)
    return np.where(missing, NO_TIME, np.where(missing, 0, offsets).astype(np.int64) + origin)


def whole_year(years: Array) -> Array:
    """Two digits mean 1969 to 2068."""
    return np.where(years < 69, years + 2000, np.where(years < 100, years + 1900, years))


def midnights(years: Array, months: Array | int, days: Array | int) -> Indices:
    """`NO_TIME` for a date that the calendar does not have."""
    valid = (years >= CALENDAR_YEARS[0]) & (years <= CALENDAR_YEARS[1]) & (months >= 1) & (months <= 12)
    valid &= (days >= 1) & (days <= 31) & (np.floor(years + months) == years + months)
    month = np.where(valid, (years - 1970) * 12 + months - 1, 0).astype(np.int64).astype("M8[M]")
    first, following = (each.astype("M8[us]").astype(np.int64) for each in (month, month + 1))
    times = first + np.rint(np.where(valid, days - 1, 0) * DAY).astype(np.int64)
    return np.where(valid & (times < following), times, NO_TIME)


def later(times: Indices, amounts: Array, tick: int, below: float) -> Indices:
    """Each time and so many ticks; `NO_TIME` unless they are from 0 to under `below`."""
    valid = (times != NO_TIME) & (amounts >= 0) & (amounts < below)
    return np.where(valid, times + np.rint(np.where(valid, amounts, 0) * tick).astype(np.int64), NO_TIME)


def with_clock_digits(times: Indices, digits: Array, pairs: int) -> Indices:
    """Adds hh, hhmm or hhmmss."""
    times = later(times, digits // 100 ** (pairs - 1), 3600 * SECOND, 25)
    if pairs == 1:
        return times
    if pairs == 2:
        return later(times, digits % 100, 60 * SECOND, 60)
    return later(later(times, digits // 100 % 100, 60 * SECOND, 60), digits % 100, SECOND, 61)


def _unix(values: Array) -> Indices:
    size = np.abs(values)
    tick = np.select([size >= 1e17, size >= 1e14, size >= 1e11], [1e-3, 1, 1000], SECOND)
    return scaled(np.where(size < SMALLEST_EPOCH, np.nan, values), tick, 0)


def _days(in_1970: float, least: float, values: Array) -> Indices:
    """To the millisecond, which is all that a number of days holds."""
    days = np.where((values < least) | (values > in_1970 + 1e6), np.nan, values) - in_1970
    return scaled(np.round(days * (DAY // 1000)), 1000, 0)


def _seconds(year: int, per_second: float, values: Array) -> Indices:
    zero = int(np.datetime64(f"{year:04}", "us").astype(np.int64))
    return scaled(np.where(values < 1e6 * per_second, np.nan, values), SECOND / per_second, zero)


def _years(values: Array) -> Indices:
    first, following = (midnights(np.floor(values) + more, 1, 1) for more in (0, 1))
    valid = (first != NO_TIME) & (following != NO_TIME)
    seconds = np.where(valid, (values - np.floor(values)) * ((following - first) // SECOND), 0)
    return np.where(valid, first + np.rint(seconds).astype(np.int64) * SECOND, NO_TIME)


def _digits(pairs: int, of_year: int, values: Array) -> Indices:
    """So many digits of the year, mmdd, and so many pairs of digits for the time of day."""
    fits = (values >= 0) & (values < 10**of_year * 100 ** (2 + pairs))
    day, rest = np.divmod(np.where(fits, values, np.nan), 100**pairs)
    times = midnights(
        whole_year(day // 10_000) if of_year == 2 else day // 10_000, day // 100 % 100, day % 100
    )
    return with_clock_digits(times, rest, pairs) if pairs else times


def _year_and_day(values: Array) -> Indices:
    return later(midnights(values // 1000, 1, 1), values % 1000 - 1, DAY, 366)


@dataclass(frozen=True)
class Calendar:
    times: Callable[[Array], Indices]
    local: bool = False
    """It is a wall clock's time, and not UTC."""
    since: int = 1990
    """The first year in which it is believed without being named."""
    titles: str = "(?!)"
    """A pattern for the titles that name it."""
    relative: bool = False
    """It counts from a start that the file does not give."""


CALENDARS = {
    "unix": Calendar(_unix, since=1973, titles="unix|posix|ts"),
    "excel": Calendar(partial(_days, 25_569, 366), local=True, since=1927, titles="excel"),
    "mjd": Calendar(partial(_days, 40_587, 366), since=1970, titles="mjd|modified.?julian"),
    "julian": Calendar(partial(_days, 2_440_587.5, 2e6), since=1900, titles="jd|julian"),
    "matlab": Calendar(partial(_days, 719_529, 6e5), local=True, since=1950, titles="datenum|matlab"),
    "labview": Calendar(partial(_seconds, 1904, 1), titles="labview"),
    "campbell": Calendar(partial(_seconds, 1990, 1), local=True, since=9000),
    "ntp": Calendar(partial(_seconds, 1900, 1), since=9000),
    "dotnet": Calendar(partial(_seconds, 1, 1e7), local=True, since=2002, titles="ticks"),
    "year": Calendar(_years, local=True, since=1800, titles="years?|yr|yyyy(.y+)?|jahr|ann[ée]e|a[ñn]n?o"),
    "yyyymmddhhmm": Calendar(partial(_digits, 2, 4), local=True, since=1950, titles="yyyymmddhhmm"),
    "yyyymmddhh": Calendar(partial(_digits, 1, 4), local=True, since=1950, titles="yyyymmddhh"),
    "yymmddhhmmss": Calendar(partial(_digits, 3, 2), local=True, since=2001, titles="yymmddhhmmss"),
    "yymmddhhmm": Calendar(partial(_digits, 2, 2), local=True, since=2001, titles="yymmddhhmm"),
    "yymmdd": Calendar(partial(_digits, 0, 2), local=True, since=2005, titles="yymmdd"),
    "yyyyddd": Calendar(_year_and_day, local=True, since=1900, titles="yyyyddd"),
    "yyyymm": Calendar(lambda values: midnights(values // 100, values % 100, 1), True, 1900, "yyyymm"),
}
_MEANT_BY_DATE = ("excel", "mjd", "julian", "matlab", "year")


def counted_from(origin: int, tick: float, relative: bool = True) -> Calendar:
    return Calendar(lambda values: scaled(values, tick, origin), relative=relative)


def plausible(values: Array, built: int) -> dict[str, Indices]:
    """The calendars in which nearly all the numbers are times, of a record that has begun by now."""
    found = {}
    for name, calendar in CALENDARS.items():
        times = calendar.times(values)
        if 10 * len(valid := times[times != NO_TIME]) >= 9 * len(times) > 0:
            began = np.quantile(valid, 0.1)
            if (calendar.since - 1970) * YEAR - DAY <= began < max(_HORIZON, built + 15 * YEAR):
                found[name] = valid
    return found


def named_by(title: str, values: Array, built: int) -> str | None:
    """The calendar that a title such as "MJD" or "decimal year" names, if the numbers bear it out."""
    pattern = r"(?<![^\W_])(?:decimal|dec)?(?:{})(?![^\W_])"
    fitting = plausible(values, built)
    return next(
        (name for name in fitting if re.search(pattern.format(CALENDARS[name].titles), title.lower())), None
    )


@dataclass(frozen=True)
class NumbersAsTimes:
    """The first numbers of a column, and what is said about them."""

    values: Array
    title: str
    unit: str | None
    built: int
    origin: int
    timed: bool
    """A rate or a start is given, so that small numbers can be seconds."""

    def calendar(self, setting: str | None, assumptions: Assumptions) -> Calendar:
        typical = float(np.median(self.values))
        if setting in CALENDARS and setting != "year":
            return CALENDARS[setting]
        if not setting and (since := _SINCE.fullmatch(self.unit or "")):
            zero = (
                f"{since[2]}-{since[3]:0>2}-{since[4]:0>2} {since[5].removesuffix('UTC').strip() or '00:00'}"
            )
            return counted_from(parse_time(zero), conversion(since[1], "s")[0] * SECOND, relative=False)
        if not setting and (name := named_by(f"{self.title} {self.unit or ''}", self.values, self.built)):
            return CALENDARS[name]
        if given := setting or self.unit:
            try:
                tick = conversion(given, "s")[0] * SECOND
            except InputError:
                if setting or abs(typical) < SMALLEST_EPOCH:
                    raise self._question(f"'{given}' is not a unit of time.") from None
            else:
                if abs(tick / YEAR - 1) < 0.01 and CALENDAR_YEARS[0] <= typical <= CALENDAR_YEARS[1]:
                    return CALENDARS["year"]
                if tick > SECOND or abs(typical) * tick < SMALLEST_EPOCH * SECOND:
                    return counted_from(self.origin, tick)
        if abs(typical) >= SMALLEST_EPOCH:
            return CALENDARS[self._among_large(assumptions)]
        return self._among_small(typical, assumptions)

    def _among_large(self, assumptions: Assumptions) -> str:
        fitting = plausible(self.values, self.built)
        # Fractions of seconds since 1970 were hardly counted before 2001, where ticks and digits would fall.
        if (
            len(fitting) > 1
            and np.median(self.values) >= 1e11
            and np.median(fitting.get("unix", 0)) < 31 * YEAR
        ):
            fitting.pop("unix", None)
        if set(fitting) <= {"unix"}:
            return "unix"
        name = next(iter(fitting)) if len(fitting) == 1 else evident(fitting)
        in_full = next((name for name in fitting if name.startswith("yyyy")), None)
        # One or two epochs look like a date's digits by chance.
        if name is None and in_full is None and len(np.unique(self.values)) > 2:
            raise self._question(f"'{self.title}' can be read as {' or as '.join(fitting)}.")
        chosen = name or in_full or next(iter(fitting))
        usual = name == "unix" or (
            chosen == in_full and (name is not None or set(fitting) == {"unix", in_full})
        )
        reason = f"'{self.title}' holds numbers such as {self.values[0]:.15g}, of no stated epoch"
        assumptions["time_unit"] = Assumption("time_unit", chosen, reason, shaky=not usual)
        return chosen

    def _among_small(self, typical: float, assumptions: Assumptions) -> Calendar:
        problem = f"'{self.title}' holds numbers such as {self.values[0]:.15g}, of no stated unit"
        like_days = _SPREADSHEET_DAYS[0] < self.values.min() and typical < _SPREADSHEET_DAYS[1]
        if re.search("dat[eu]", self.title.lower()):
            fitting = plausible(self.values, self.built)
            name = next((name for name in _MEANT_BY_DATE if name in fitting), "excel" if like_days else None)
            if name:
                assumptions["time_unit"] = Assumption("time_unit", name, problem, shaky=name != "excel")
                return CALENDARS[name]
        if like_days or not self.timed:
            raise self._question(f"{problem}.")
        return counted_from(self.origin, SECOND)

    def _question(self, problem: str) -> Question:
        fitting = plausible(self.values, self.built)
        large = abs(np.median(self.values)) >= SMALLEST_EPOCH
        guess = (evident(fitting) or likeliest(fitting)) if large and fitting else next(iter(fitting), "s")
        return Question(
            f"{problem} {_HINT}", Assumption("time_unit", guess, "the file does not say what its times count")
        )
