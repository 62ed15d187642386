"""Reads the times of a table's rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.arrays import Array, Indices, Mask
from shm_daemon.config.structure import Structure
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Batch, Column, Table
from shm_daemon.plugin.times import DAY, EARLIEST, LATEST, SECOND, SMALLEST_EPOCH, YEAR, from_datetime
from shm_daemon.sources.files.cells import NO_NUMBER, Ambiguous, Numbers, is_text, texts
from shm_daemon.sources.files.dates import Dates, kind_of, zone_in_title
from shm_daemon.sources.files.local_time import LocalTime
from shm_daemon.sources.files.time_columns import (
    TimeColumns,
    date_kind,
    times_of_day,
    with_half_of_day,
    without_midnight,
)
from shm_daemon.sources.files.titles import split_unit

NO_TIME = np.iinfo(np.int64).min
_NAMED_ZONE = re.compile(r"[A-Z]{1,3}[SDE]T|MES?Z|(Africa|America|Asia|Australia|Europe|Pacific)/.+")
_SPREADSHEET_ZERO = -25_569 * DAY
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119
_UNIT_HINT = (
    'Set time_unit = "s" (or "min", "d"...) for time since --start, or "excel" for a spreadsheet\'s dates; '
    "or call the column age, for years since built."
)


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
    ) -> None:
        """`everything` goes through the cells of `columns.places`, if the first rows leave a doubt."""
        self._columns, self._numbers, self._built = columns, numbers, structure.context.built
        self._title = table.columns[columns.main].title
        unit = stated_unit(table.columns[columns.main])
        self._zone = _stated_zone([table.columns[place] for place in columns.places], structure)
        self._origin = self._built if start is None else start
        if start is None and table.origin:
            self._origin = from_datetime(table.origin, structure.context.timezone)
        self._year = float(YEAR)
        if columns.age is not None and (age_unit := stated_unit(table.columns[columns.age])):
            self._year = _length_of_age_unit(age_unit)
        self._tick = float(SECOND)
        self.numbers_are = self._meaning_of_numbers(
            sample[columns.main], structure.settings.time_unit, unit, timed=sampled or start is not None
        )
        """One of "age", "relative", "epoch", "spreadsheet" (its days since 1900) or "digits" (20240301)."""
        self._dates = Dates(
            structure.settings.date_order,
            structure.context.timezone,
            lambda: (text for batch in everything() for text in _distinct_days(batch.cells[0])),
        )
        self._local = LocalTime(structure.context.timezone, lambda: map(self._local_rows, everything()))

    def _meaning_of_numbers(self, cells: Any, setting: str | None, unit: str | None, timed: bool) -> str:
        if pa.types.is_duration(cells.type):
            return "relative"
        if self._columns.main == self._columns.age:
            return "age"
        if setting == "excel":
            return "spreadsheet"
        values = np.array([]) if date_kind(cells) else self._numbers.column(cells[:2000])[0]
        if not len(values := values[np.isfinite(values)]):
            return "epoch"
        typical = float(np.median(values))
        if not setting and 1.9e7 < typical < 2.1e13 and str(int(typical))[:2] in ("19", "20"):
            digits = [kind_of(f"{value:.0f}") for value in values[:50]]
            if 2 * digits.count(None) < len(digits):
                return "digits"
        if given := setting or (unit if zone_in_title("", unit) is None else None):
            try:
                self._tick = conversion(given, "s")[0] * SECOND
            except InputError:
                if setting or abs(typical) < SMALLEST_EPOCH:
                    raise InputError(f"'{given}' is not a unit of time. {_UNIT_HINT}") from None
            else:
                is_epoch = self._tick <= SECOND and abs(typical) * self._tick >= SMALLEST_EPOCH * SECOND
                return "epoch" if is_epoch else "relative"
        if abs(typical) >= SMALLEST_EPOCH:
            return "epoch"
        like_days = _SPREADSHEET_DAYS[0] < values.min() and typical < _SPREADSHEET_DAYS[1]
        if like_days and "date" in self._title.lower():
            return "spreadsheet"
        if like_days or not timed:
            raise InputError(
                f"'{self._title}' holds numbers such as {values[0]:g}, of no stated unit. {_UNIT_HINT}"
            )
        return "relative"

    def times(self, cells: Sequence[Any], rows: Indices) -> tuple[Indices, dict[int, str]]:
        """From the cells of `columns.places`. A row has `NO_TIME`, and a reason unless its cell is empty."""
        times, local, faults = self._as_written(cells)
        if local.any():
            places = np.flatnonzero(local)
            times[places], unsettled = self._local.to_utc(rows[places], times[places])
            faults |= {int(places[index]): reason for index, reason in unsettled.items()}
        if self._columns.age not in (None, self._columns.main) and (times == NO_TIME).any():
            ages = _scaled(self._numbers.column(cells[-1])[0], self._year, self._built)
            times = np.where(times == NO_TIME, ages, times)
        times[list(faults)] = NO_TIME
        return times, faults

    def _local_rows(self, batch: Batch) -> tuple[Indices, Indices]:
        times, local, _ = self._as_written(batch.cells)
        return batch.rows[local], times[local]

    def _as_written(self, columns: Sequence[Any]) -> tuple[Indices, Mask, dict[int, str]]:
        """The times, which of them are local rather than in UTC, and what is wrong with others."""
        cells = columns[0]
        faults: dict[int, str] = {}
        if self._columns.half_of_day is not None:
            whole = cells if self._columns.time_of_day is None else _side_by_side(cells, columns[1])
            halves = columns[self._columns.places.index(self._columns.half_of_day)]
            cells = pa.array(list(map(with_half_of_day, texts(whole), texts(halves))), pa.string())
        elif self._columns.time_of_day is not None:
            cells = self._quickly(cells, columns[1]) or _side_by_side(cells, columns[1])
        elif is_text(cells) and self.numbers_are == "epoch":
            cells = _as_iso(cells) or self._quickly(*_halves(cells)) or cells
        if pa.types.is_timestamp(cells.type):
            times = _microseconds(cells)
            local = np.full(len(times), cells.type.tz is None)
        elif pa.types.is_duration(cells.type):
            times = _microseconds(cells)
            times[times != NO_TIME] += self._origin
            local = np.zeros(len(times), bool)
        else:
            times, local = self._from_numbers_and_words(cells, faults)
        outside = (times != NO_TIME) & ((times < EARLIEST) | (times > LATEST))
        faults |= dict.fromkeys(np.flatnonzero(outside).tolist(), "the time is outside the calendar.")
        times[outside] = NO_TIME
        local &= times != NO_TIME
        if self._zone is not None:
            times[local] -= self._zone
            local[:] = False
        return times, local, faults

    def _quickly(self, days: Any, hours: Any) -> Any:
        """Timestamps, if all times of day are plain. Dates, however spelled, are few and read once each."""
        if not (is_text(days) and is_text(hours)) or days.null_count:
            return None
        since_midnight = _as_iso(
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
        except InputError:
            return None
        times = midnights[encoded.indices.to_numpy()] + _microseconds(since_midnight)
        return pa.array(times, pa.timestamp("us", since_midnight.type.tz))

    def _from_numbers_and_words(self, cells: Any, faults: dict[int, str]) -> tuple[Indices, Mask]:
        if self.numbers_are == "digits":
            values, words = np.full(len(cells), np.nan), dict(enumerate(texts(cells)))
        else:
            values, words = self._numbers.column(cells)
        times, local = (
            self._from_numbers(values, faults),
            np.full(len(values), self.numbers_are == "spreadsheet"),
        )
        for row, text in words.items():
            if text.lower() in NO_NUMBER:
                continue
            try:
                if self.numbers_are in ("age", "relative"):
                    raise InputError(f"{text!r:.60} is not a number, as '{self._title}' should be.")
                wall, offset = self._dates.parse(text)
                times[row], local[row] = wall - (offset or 0), offset is None
            except Ambiguous:
                raise
            except InputError as error:
                faults[row] = str(error)
        return times, local

    def _from_numbers(self, values: Array, faults: dict[int, str]) -> Indices:
        if self.numbers_are == "age":
            return _scaled(values, self._year, self._built)
        if self.numbers_are == "relative":
            return _scaled(values, self._tick, self._origin)
        size = np.abs(values)
        if self.numbers_are == "spreadsheet":
            wrong = (values < 366) | (values > 1e6)
            times = _scaled(
                np.round(np.where(wrong, np.nan, values) * (DAY // 1000)), 1000, _SPREADSHEET_ZERO
            )
        else:
            wrong = size < SMALLEST_EPOCH
            tick = np.select([size >= 1e17, size >= 1e14, size >= 1e11], [1e-3, 1, 1000], SECOND)
            times = _scaled(np.where(wrong, np.nan, values), tick, 0)
        for row in np.flatnonzero(wrong).tolist():
            faults[row] = f"{values[row]:g} is not a time like those of the other rows."
        return times


def _stated_zone(columns: Sequence[Column], structure: Structure) -> int | None:
    for column in columns:
        unit = stated_unit(column)
        if (offset := zone_in_title(column.title, unit)) is not None:
            return offset
        if unit and _NAMED_ZONE.fullmatch(unit) and "timezone" not in structure.settings.model_fields_set:
            raise InputError(
                f"'{column.title}' is in {unit}, not UTC. Set timezone = \"Europe/Zurich\", say; "
                'or "Etc/GMT-1" for a clock that is an hour ahead all year.'
            )
    return None


def _length_of_age_unit(unit: str) -> float:
    if unit == "-":
        return YEAR
    try:
        if (length := conversion(unit, "s")[0] * SECOND) >= DAY:
            return length
    except InputError:
        pass
    raise InputError(f"the age column is in '{unit}', but ages are in years, months, weeks or days.")


def _scaled(values: Array, tick: float | Array, origin: int) -> Indices:
    offsets = np.rint(np.clip(np.clip(values, -1e30, 1e30) * tick, -1e18, 1e18))
    missing = np.isnan(offsets)
    return np.where(missing, NO_TIME, np.where(missing, 0, offsets).astype(np.int64) + origin)


def _microseconds(cells: Any) -> Indices:
    counts: Indices = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if cells.type.unit == "ns":
        return np.where(counts == NO_TIME, NO_TIME, (counts // 500 + 1) // 2)
    tick = {"s": SECOND, "ms": 1000, "us": 1}[cells.type.unit]
    return np.where(counts == NO_TIME, NO_TIME, np.clip(counts, -(10**18) // tick, 10**18 // tick) * tick)


def _as_iso(cells: Any) -> Any:
    """Timestamps if every cell is in ISO 8601, which Arrow reads a hundred times faster than Python."""
    first = (len(cells) and cells[0].as_py()) or ""
    zone = "UTC" if any(mark in first[10:] for mark in "Z+-") else None
    for unit in ("us", "ns") if first[4:5] == "-" else ():
        try:
            return pc.cast(cells, pa.timestamp(unit, zone))
        except pa.ArrowInvalid:
            continue
    return None


def _distinct_days(cells: Any) -> list[str]:
    if not is_text(cells):
        return []
    return texts(pc.replace_substring_regex(cells, r"[T ,_-]+\d\d?:\d\d(:[\d.,]+)?( ?[AP]M)?$", "").unique())


def _halves(cells: Any) -> tuple[Any, Any]:
    """What comes before the last space, and after it."""
    parts = pc.split_pattern(
        pc.binary_join_element_wise(" ", cells.fill_null(""), ""), " ", max_splits=1, reverse=True
    )
    return pc.list_element(parts, 0), pc.list_element(parts, 1)


def _side_by_side(days: Any, hours: Any) -> Any:
    pairs = zip(texts(days), times_of_day(hours), strict=True)
    return pa.array(
        [f"{without_midnight(day)} {time or '?'}" if day else time for day, time in pairs], pa.string()
    )
