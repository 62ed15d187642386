"""Reads the times of a table's rows."""

from collections.abc import Callable, Iterator, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.arrays import Indices, Mask
from shm_daemon.config.structure import Structure
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Batch, Column, Table
from shm_daemon.plugin.times import DAY, EARLIEST, LATEST, SECOND, YEAR, from_datetime, to_datetime
from shm_daemon.sources.files.cells import NO_NUMBER, Numbers, is_text, texts
from shm_daemon.sources.files.descriptions import time_unit_at_end
from shm_daemon.sources.files.questions import Assumption, Assumptions, Question
from shm_daemon.sources.files.times.columns import (
    TimeColumns,
    date_kind,
    with_half_of_day,
    without_midnight,
)
from shm_daemon.sources.files.times.date_order import Dates
from shm_daemon.sources.files.times.dates import kind_of
from shm_daemon.sources.files.times.epochs import (
    CALENDARS,
    NO_TIME,
    Calendar,
    NumbersAsTimes,
    counted_from,
    scaled,
)
from shm_daemon.sources.files.times.local_time import LocalTime
from shm_daemon.sources.files.times.parts import assembled, numbers_in
from shm_daemon.sources.files.times.start import stated_start
from shm_daemon.sources.files.times.whole_columns import (
    as_iso,
    halves,
    microseconds,
    side_by_side,
    without_times,
)
from shm_daemon.sources.files.times.zones import Zones, is_zone, needs_timezone, offset_in_title, zone_in
from shm_daemon.sources.files.titles import split_unit

_PACE_ROWS = 5000
"""Of so many rows, all show the pace of the dates; beyond them, as many again from around each midnight."""
_QUARTER_HOUR = 900 * SECOND


def stated_unit(column: Column) -> str | None:
    return column.unit or split_unit(column.title)[1]


class Clock:
    """Each row's time, in microseconds since 1970 in UTC."""

    def __init__(
        self,
        table: Table,
        columns: TimeColumns,
        sample: Sequence[Any],
        numbers: Numbers,
        structure: Structure,
        start: int | None,
        sampled: bool,
        everything: Callable[[], Iterator[Batch]],
        assumptions: Assumptions,
    ) -> None:
        """`everything` goes through the cells of `columns.places`, if the first rows leave a doubt."""
        self._columns, self._numbers, self._everything = columns, numbers, everything
        self._built, settings = structure.context.built, structure.settings
        self._main = table.columns[columns.main]
        self._zones = Zones(structure.context.timezone, "timezone" in settings.model_fields_set)
        self._dates = Dates(settings.date_order, self._zones, self._survey, assumptions)
        self._local: dict[tzinfo, LocalTime] = {}
        self._remarks, self._assumptions, self._unstated = table.remarks, assumptions, False
        titles = [table.columns[place] for place in columns.places if place != columns.zone]
        self._zone = self._zones.in_titles([(column.title, stated_unit(column)) for column in titles])
        self._zone_place = None if self._zone else columns.zone
        self._year = float(YEAR)
        if columns.age is not None and (age_unit := stated_unit(table.columns[columns.age])):
            self._year = _length_of_age_unit(age_unit)

        first, timed = sample[columns.main], sampled or start is not None
        self._origin = self._built if start is None else start
        self._calendar = self._calendar_of(first, settings.time_unit, timed, assumptions)
        """What numbers mean; None if they are a date's digits, as in 20240301."""
        self.relative = bool(self._calendar and self._calendar.relative)
        """The times count from a start, which `--start` sets."""
        origin = table.origin
        if self.relative and start is None:
            origin = origin or stated_start(table.remarks, settings.date_order, assumptions)
            if origin:
                self._origin = from_datetime(origin, self._wall_zone())
                self._calendar = self._calendar_of(first, settings.time_unit, timed, assumptions)
        self.dated = not self.relative or origin is not None
        """The file says when it was recorded."""
        self.fixed = self.dated and columns.main != columns.age

    def _calendar_of(
        self, cells: Any, setting: str | None, timed: bool, assumptions: Assumptions
    ) -> Calendar | None:
        if pa.types.is_duration(cells.type):
            return counted_from(self._origin, SECOND)
        if self._columns.main == self._columns.age:
            return counted_from(self._built, self._year, relative=False)
        is_written = "year" in self._columns.parts or date_kind(cells)
        values = np.array([]) if is_written else self._numbers.column(cells[:2000])[0]
        if not len(values := values[np.isfinite(values)]):
            return CALENDARS["excel" if setting == "excel" else "unix"]
        typical = float(np.median(values))
        if not setting and (1.9e7 < typical < 2.1e7 or 1.9e13 < typical < 2.1e13):
            digits = [kind_of(f"{value:.0f}") for value in values[:50]]
            if 2 * digits.count(None) < len(digits):
                return None
        unit = stated_unit(self._main) or time_unit_at_end(self._main.title)
        unit = None if offset_in_title("", unit) is not None or is_zone(unit or "") else unit
        numbers = NumbersAsTimes(values, self._main.title, unit, self._built, self._origin, timed)
        return numbers.calendar(setting, assumptions)

    def _wall_zone(self) -> tzinfo:
        """The header's is looked for only once a time needs it."""
        if not (self._zone or self._unstated):
            self._zone = self._zones.in_remarks(self._remarks)
            self._unstated = self._zone is None
            if self._unstated and not self._zones.is_set:
                self._assumptions["timezone"] = Assumption(
                    "timezone", "UTC", "the file states no zone", shaky=False
                )
        return self._zone or self._zones.own

    def times(self, cells: Sequence[Any], rows: Indices) -> tuple[Indices, dict[int, str]]:
        """From the cells of `columns.places`. A row has `NO_TIME`, and a reason unless its cell is empty."""
        by_place = dict(zip(self._columns.places, cells, strict=True))
        times, local, faults = self._as_written(by_place)
        if self._zone_place is not None and local.any():
            names = np.array(texts(by_place[self._zone_place]), str)
            for name in set(names[local].tolist()) - {""}:
                own = local & (names == name)
                if zone := zone_in(name, hours=True):
                    self._to_utc(zone, own, rows, times, faults)
                else:
                    own[own] = self._abbreviated(name, times, np.flatnonzero(own))
                local &= ~own
        if local.any():
            self._to_utc(self._wall_zone(), local, rows, times, faults)
        if (age := self._columns.age) is not None and age != self._columns.main and (times == NO_TIME).any():
            ages = scaled(self._numbers.column(by_place[age])[0], self._year, self._built)
            times = np.where(times == NO_TIME, ages, times)
        times[list(faults)] = NO_TIME
        return times, faults

    def _to_utc(
        self, zone: tzinfo, chosen: Mask, rows: Indices, times: Indices, faults: dict[int, str]
    ) -> None:
        if zone not in self._local:
            self._local[zone] = LocalTime(zone, lambda: map(self._local_rows, self._everything()))
        places = np.flatnonzero(chosen)
        times[places], unsettled = self._local[zone].to_utc(rows[places], times[places])
        faults |= {int(places[index]): reason for index, reason in unsettled.items()}

    def _abbreviated(self, name: str, times: Indices, places: Indices) -> Mask:
        """Moves these times to UTC, and says which it could. The others are left to the structure's zone."""
        quarters, inverse = np.unique(times[places] // _QUARTER_HOUR, return_inverse=True)
        offsets = [
            self._zones.abbreviated(name, at * _QUARTER_HOUR, foreign=True) for at in quarters.tolist()
        ]
        if None in offsets and not self._zones.is_set:
            raise needs_timezone(f"a column gives the time zone as {name!r:.60}", name)
        times[places] -= np.array([offset or 0 for offset in offsets])[inverse]
        known: Mask = np.array([offset is not None for offset in offsets])[inverse]
        return known

    def _local_rows(self, batch: Batch) -> tuple[Indices, Indices]:
        times, local, _ = self._as_written(dict(zip(self._columns.places, batch.cells, strict=True)))
        return batch.rows[local], times[local]

    def _survey(self) -> tuple[list[str], list[str]]:
        """Every date as written, and the moments that show their pace."""
        days: dict[str, None] = {}
        moments: list[str] = []
        for batch in self._everything():
            cells = dict(zip(self._columns.places, batch.cells, strict=True))
            if not is_text(main := cells[self._columns.main]) or not len(main):
                continue
            encoded = without_times(main).dictionary_encode(null_encoding="encode")
            written, codes = texts(encoded.dictionary), encoded.indices.to_numpy()
            changes = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
            chosen = np.unique(np.clip(changes[:, None] + np.arange(-2, 2), 0, len(main) - 1))
            chosen = np.union1d(np.arange(len(main))[: max(_PACE_ROWS - len(moments), 0)], chosen)
            # Each date counts once at least, or an order could be judged on none of them.
            new = [code for code, day in enumerate(written) if day not in days]
            firsts = np.unique(codes, return_index=True)[1][new][: max(4 * _PACE_ROWS - len(moments), 0)]
            chosen = np.union1d(chosen[: max(2 * _PACE_ROWS - len(moments), 0)], firsts).astype(np.int64)
            moments += self._moments({place: column.take(chosen) for place, column in cells.items()})
            days |= dict.fromkeys(written)
        return list(days), moments

    def _moments(self, cells: dict[int, Any]) -> list[str]:
        """With any time of day that other columns add to a date."""
        written = texts(self._joined(cells, cells[self._columns.main]))
        if not self._columns.parts or self._columns.time_of_day is not None:
            return written
        parts = {name: numbers_in(cells[place]) for name, place in self._columns.parts.items()}
        added = assembled(parts, np.zeros(len(written), np.int64)).clip(0, DAY - 1).tolist()
        return [f"{day} {to_datetime(time):%H:%M:%S}" for day, time in zip(written, added, strict=True)]

    def _joined(self, cells: dict[int, Any], days: Any) -> Any:
        """The date, the time of day and AM or PM as one text."""
        time_of_day, half = self._columns.time_of_day, self._columns.half_of_day
        whole = days if time_of_day is None else side_by_side(days, cells[time_of_day])
        if half is None:
            return whole
        return pa.array(list(map(with_half_of_day, texts(whole), texts(cells[half]))), pa.string())

    def _as_written(self, columns: dict[int, Any]) -> tuple[Indices, Mask, dict[int, str]]:
        """The times, which of them are local rather than in UTC, and what is wrong with others."""
        cells, time_of_day = columns[self._columns.main], self._columns.time_of_day
        faults: dict[int, str] = {}
        parts = {name: numbers_in(columns[place]) for name, place in self._columns.parts.items()}
        if "year" in parts:
            times, parts = assembled(parts), {}
            written = np.flatnonzero((times == NO_TIME) & (np.array(texts(cells), str) != ""))
            faults |= dict.fromkeys(written.tolist(), "its columns of year, day and so on make no time.")
            cells = pa.array(times, pa.timestamp("us"), mask=times == NO_TIME)
        if self._columns.half_of_day is not None:
            cells = self._joined(columns, cells)
        elif time_of_day is not None:
            cells = self._quickly(cells, columns[time_of_day]) or self._joined(columns, cells)
        elif is_text(cells) and self._calendar is CALENDARS["unix"]:
            cells = as_iso(cells) or self._quickly(*halves(cells)) or cells
        if pa.types.is_timestamp(cells.type):
            times = microseconds(cells)
            local = np.full(len(times), cells.type.tz is None)
        elif pa.types.is_duration(cells.type):
            times = microseconds(cells)
            times[times != NO_TIME] += self._origin
            local = np.zeros(len(times), bool)
        else:
            times, local = self._from_numbers_and_words(cells, faults)
        if parts:
            dates, times = times, assembled(parts, times)
            spoilt = np.flatnonzero((times == NO_TIME) & (dates != NO_TIME))
            faults |= dict.fromkeys(spoilt.tolist(), f"its {' or '.join(parts)} is not part of a time.")
        outside = (times != NO_TIME) & ((times < EARLIEST) | (times > LATEST))
        faults |= dict.fromkeys(np.flatnonzero(outside).tolist(), "the time is outside the calendar.")
        times[outside] = NO_TIME
        return times, local & (times != NO_TIME), faults

    def _quickly(self, days: Any, hours: Any) -> Any:
        """Timestamps, if all times of day are plain. Dates, however spelled, are few and read once each."""
        if not (is_text(days) and is_text(hours)) or days.null_count:
            return None
        since_midnight = as_iso(
            pc.binary_join_element_wise("1970-01-01", pc.replace_substring(hours, ",", "."), "T")
        )
        encoded = days.dictionary_encode()
        spellings = [without_midnight(day) for day in texts(encoded.dictionary)]
        if since_midnight is None or since_midnight.null_count or {"date"} != set(map(kind_of, spellings)):
            return None
        if pc.min(pc.binary_length(hours)).as_py() < len("00:00"):
            return None
        try:
            midnights = np.array([self._dates.parse(day)[0] for day in spellings])
        except Question:
            raise
        except InputError:
            return None
        times = midnights[encoded.indices.to_numpy()] + microseconds(since_midnight)
        return pa.array(times, pa.timestamp("us", since_midnight.type.tz))

    def _from_numbers_and_words(self, cells: Any, faults: dict[int, str]) -> tuple[Indices, Mask]:
        if calendar := self._calendar:
            values, words = self._numbers.column(cells)
            times, local = calendar.times(values), np.full(len(values), calendar.local)
            for row in np.flatnonzero((times == NO_TIME) & ~np.isnan(values)).tolist():
                faults[row] = f"{values[row]:g} is not a time like those of the other rows."
        else:
            times, local = np.full(len(cells), NO_TIME), np.zeros(len(cells), bool)
            words = dict(enumerate(texts(cells)))
        counts = self._columns.main == self._columns.age or self.relative
        for row, text in words.items():
            if text.lower() in NO_NUMBER:
                continue
            try:
                if counts:
                    raise InputError(f"{text!r:.60} is not a number, as '{self._main.title}' should be.")
                wall, offset = self._dates.parse(text)
                times[row], local[row] = wall - (offset or 0), offset is None
            except Question:
                raise
            except InputError as error:
                faults[row] = str(error)
        return times, local


def _length_of_age_unit(unit: str) -> float:
    if unit == "-":
        return YEAR
    try:
        if (length := conversion(unit, "s")[0] * SECOND) >= DAY:
            return length
    except InputError:
        pass
    raise InputError(f"the age column is in '{unit}', but ages are in years, months, weeks or days.")
