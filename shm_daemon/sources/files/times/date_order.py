"""Reads a table's dates. What 01/02/24 means is settled by the other dates and their pace, or not at all."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.errors import InputError
from shm_daemon.plugin.times import YEAR, from_datetime, to_datetime
from shm_daemon.sources.files.questions import Assumption, Assumptions, Question
from shm_daemon.sources.files.times.dates import readings_of, split_moment
from shm_daemon.sources.files.times.evenness import evident, likeliest, turns
from shm_daemon.sources.files.times.zones import Zones, offset_in

_ORDERS = ("dmy", "mdy", "ymd")
_Dates = Mapping[str, Mapping[str, int]]
"""For each date as written, its midnight in each order that it fits."""


def _is_day_first_by_custom(day: str) -> bool:
    """As dates with dots, or with the month's name in the middle, nearly always are."""
    return re.search(r"\.|[^\W\d]", day) is not None


def _ask(problem: str, guess: str, choices: str = '"dmy", "mdy" or "ymd"') -> Question:
    reason = "the file does not settle the order of day, month and year"
    return Question(f"{problem}. Set date_order = {choices}.", Assumption("date_order", guess, reason))


class Dates:
    def __init__(
        self,
        order: str | None,
        zones: Zones,
        survey: Callable[[], tuple[Iterable[str], Sequence[str]]],
        assumptions: Assumptions,
    ) -> None:
        """`survey` gives every date of the table, and enough of its moments to show their pace."""
        self._stated, self._zones, self._survey, self._assumptions = order, zones, survey, assumptions
        self._days: dict[str, int] = {}
        self._orders: dict[bool, str] = {}

    def parse(self, text: str) -> tuple[int, int | None]:
        """The time on the wall clock, in microseconds since 1970, and its offset from UTC if it has one."""
        day, time, zone = split_moment(text)
        if day not in self._days:
            readings = readings_of(day)
            if not readings:
                raise InputError(f"{text!r:.60} is not a time. Write it like 2026-03-01T12:00:00Z.")
            order = "" if "" in readings else self._order(_is_day_first_by_custom(day))
            if order not in readings:
                raise InputError(f"{text!r:.60} is not a date in the order {order}.")
            self._days[day] = readings[order]
        wall = self._days[day] + (time or 0)
        offset = offset_in(zone) if zone else None
        if zone and offset is None:
            offset = self._zones.abbreviated(zone, wall, foreign=not self._zones.is_set)
            if offset is None:
                raise InputError(
                    f"the zone in {text!r:.60} is not clear. Write an offset, like +01:00, or set timezone."
                )
        return wall, offset

    @cached_property
    def _seen(self) -> tuple[_Dates, list[tuple[str, int]]]:
        written, moments = self._survey()
        days = dict.fromkeys(split_moment(text)[0] for text in written)
        dates = {day: readings for day in days if (readings := readings_of(day))}
        return dates, [(day, time or 0) for day, time, _ in map(split_moment, moments)]

    def _times(self, dates: _Dates, order: str) -> Indices:
        return np.array([dates[day][order] + time for day, time in self._seen[1] if day in dates], np.int64)

    def _order(self, by_custom: bool) -> str:
        if by_custom not in self._orders:
            dates = {
                day: each
                for day, each in self._seen[0].items()
                if "" not in each and _is_day_first_by_custom(day) == by_custom
            }
            # Orders that give the same dates are one reading, under the name of the first.
            fitting = [order for order in _ORDERS if all(order in each for each in dates.values())]
            fitting.sort(key=lambda order: order != self._stated)
            distinct = {tuple(each[order] for each in dates.values()): order for order in reversed(fitting)}
            readings = {order: self._times(dates, order) for order in fitting if order in distinct.values()}
            self._orders[by_custom] = (
                self._confirmed(self._stated, dates, readings)
                if self._stated
                else self._inferred(dates, readings, by_custom)
            )
        return self._orders[by_custom]

    def _confirmed(self, stated: str, dates: _Dates, readings: Mapping[str, Indices]) -> str:
        """If the whole file fits another order, the dates that fit both would be misread."""
        if readings and stated not in readings:
            other = evident(readings, at_midnights=True) or next(iter(readings))
            day = next(day for day, each in dates.items() if stated not in each)
            raise _ask(
                f"'{day}' is not a date in the order {stated}, but all fit {other}", other, f'"{other}"'
            )
        if len(readings) > 1 and (other := evident(readings, at_midnights=True) or stated) != stated:
            problem = f"its times leap about in the order {stated}, and run evenly in the order {other}"
            if turns(readings[stated]) > turns(readings[other]):
                raise _ask(problem, other, f'"{other}"')
            self._assumptions["date_order"] = Assumption("date_order", stated, problem)
        return stated

    def _inferred(self, dates: _Dates, readings: Mapping[str, Indices], by_custom: bool) -> str:
        if not readings:
            if by_custom:
                return "dmy"
            examples = {min(each): day for day, each in dates.items() if len(each) == 1}
            raise _ask(
                f"the dates are not all in one order (such as {' and '.join(examples.values())})", "dmy"
            )
        first = next(iter(readings))
        if len(readings) == 1 and (first == "dmy" or not by_custom):
            self._check_unswapped([each[first] for each in dates.values()])
            return first
        if order := evident(readings, at_midnights=True):
            reason = "the only order in which the times run evenly"
            self._assumptions["date_order"] = Assumption("date_order", order, reason, shaky=False)
            return order
        if len(readings) == 1:
            raise _ask(f"not all its dates are in the order dmy, but all fit {first}", first, f'"{first}"')
        return self._customary(dates, readings, by_custom)

    def _customary(self, dates: _Dates, readings: Mapping[str, Indices], by_custom: bool) -> str:
        """Where pace settles nothing. 13/01/24 could be in 2013; but days change more often than years."""
        digits = [re.findall("[0-9]+", day) for day in dates]
        firsts, lasts = (len({each[place] for each in digits}) for place in (0, -1))
        example, orders = next(iter(dates)), list(readings)
        if lasts < firsts or (lasts == firsts and (by_custom or (lasts == 1 and "/" in example))):
            orders = [order for order in orders if order != "ymd"]
        problem = f"'{example}' can be read in more than one order, and no other date settles which"
        guess = likeliest({order: readings[order] for order in orders})
        if "ymd" in orders or (len(orders) > 1 and not by_custom):
            raise _ask(problem, guess)
        order = orders[0]
        self._check_unswapped([each[order] for each in dates.values()])
        # With a year of two digits, one day shows nothing; and 19MAR05 is as often a year first.
        one_day = (
            firsts == lasts and "ymd" in readings and (not by_custom or example.isalnum() or len(dates) == 1)
        )
        shaky = (
            guess != order
            or one_day
            or ("ymd" in readings and np.ptp(readings["ymd"]) + YEAR < np.ptp(readings[order]))
        )
        self._assumptions["date_order"] = Assumption("date_order", order, problem, bool(shaky))
        return order

    def _check_unswapped(self, written: list[int]) -> None:
        """A spreadsheet set to the other order swaps days up to the 12th, and leaves later ones as text."""
        typed = [each[""] for each in self._seen[0].values() if "" in each]
        days = list(map(to_datetime, typed))
        if not days or max(day.day for day in days) > 12 or min(to_datetime(at).day for at in written) <= 12:
            return
        swapped = [from_datetime(day.replace(month=day.day, day=day.month)) for day in days]
        if max(swapped + written) - min(swapped + written) < max(typed + written) - min(typed + written):
            raise Question(
                "a spreadsheet seems to have swapped day and month in the dates up to the 12th, and left the "
                'others as text. Import them again. Set date_order = "dmy" or "mdy" if they are right.'
            )
