"""What a table holds, whichever channels will take it. `init --from` and `replay` both start from here."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

from shm_daemon.config.structure import Structure
from shm_daemon.config.units import is_unit
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import MAX_COLUMNS, Batch, Table
from shm_daemon.sources.files.cells import (
    NO_NUMBER,
    Numbers,
    distinct_rows,
    is_list,
    is_list_of_numbers,
    is_number,
    is_text,
    mark_that_applies,
    texts,
    tidy,
)
from shm_daemon.sources.files.descriptions import is_unit_title
from shm_daemon.sources.files.inputs import InputFile
from shm_daemon.sources.files.samples import Labels, Sample, thinned
from shm_daemon.sources.files.tables import batches, first_rows
from shm_daemon.sources.files.times.clock import Clock
from shm_daemon.sources.files.times.columns import date_kind, find_time_columns
from shm_daemon.sources.files.times.epochs import NO_TIME
from shm_daemon.sources.files.titles import ANNOTATIONS, LABELS, NAMELESS, VALUES, first_match, match, stem
from shm_daemon.sources.files.values import READING

_COUNTERS = ("time", "date", "record", "linenumber", "index", "row", "__index_level_0__", "#", "entry id")
_MOST_CANDIDATES, _MOST_WITNESSES = 16, 6
"""So many columns of words, as many of numbers, and so many of readings are looked at for series."""
_SAMPLE_ROWS = 100_000


_is_unit = lru_cache(maxsize=1024)(is_unit)


def unit_in_cell(text: str) -> str | None:
    """The unit of a reading such as "1.5 mm"; "" for a plain number or a bound, else None."""
    reading = READING.fullmatch(tidy(text)) if len(text) < 100 else None
    if reading is None or not re.search(r"\d", reading[2]) or (reading[3] and not _is_unit(reading[3])):
        return None
    # 1A and 2B are names.
    is_name = reading[3] and len(reading[3]) == 1 and reading[3].isupper() and not reading[2].endswith(" ")
    return None if is_name and "." not in text else reading[3] or ""


class Outline:
    def __init__(
        self,
        file: InputFile,
        table: Table,
        structure: Structure,
        start: int | None = None,
        taken: Collection[int] = (),
    ) -> None:
        """`taken` are the columns that channels name."""
        self.file, self.table, self._structure, self._start, self._taken = (
            file,
            table,
            structure,
            start,
            taken,
        )
        self.head = first_rows(table)
        settings, sample = structure.settings, self.head.cells
        self.time_columns = find_time_columns(table, sample, settings.time_column, taken, file.assumptions)
        self.time_places = self.time_columns.places if self.time_columns else []
        self.annotations = match(ANNOTATIONS, table.columns, taken)

    @cached_property
    def numbers(self) -> Numbers:
        sample, used = self.head.cells, [*(self._taken or self.measured), *self.time_places]
        stated = self.table.decimal or mark_that_applies(
            self._structure.settings.decimal, [sample[place] for place in used]
        )
        return Numbers(
            stated, sample, lambda: (cells for batch in batches(self.table, used) for cells in batch.cells)
        )

    def clock(self, sampled: bool) -> Clock:
        assert self.time_columns
        everything = partial(batches, self.table, self.time_places)
        return Clock(
            self.table, self.time_columns, self.head.cells, self.numbers, self._structure, self._start,
            sampled, everything, self.file.assumptions,
        )  # fmt: skip

    @property
    def only_times(self) -> bool:
        """Its first rows have nothing else, as when they are meant to ask for assessments."""
        written = {*self.time_places, *self.annotations.values()}
        return not any(
            any(texts(cells)) for place, cells in enumerate(self.head.cells) if place not in written
        )

    @cached_property
    def _others(self) -> list[int]:
        """The columns that are neither times, counters, annotations nor units."""
        columns = self.table.columns
        counters = match(_COUNTERS, columns, self._taken, first=True)
        skipped = {*self.time_places, *counters.values(), *self.annotations.values()}
        return [
            place
            for place, column in enumerate(columns)
            if place not in skipped and not is_unit_title(column.title)
        ]

    @cached_property
    def _numeric(self) -> dict[int, None]:
        return dict.fromkeys(place for place in self._others if _holds_numbers(self.head.cells[place]))

    @cached_property
    def measured(self) -> list[int]:
        """The columns that could be readings. One that is empty so far may be a rare measurement."""
        columns = self.table.columns
        # A first column without a title numbers the rows.
        written = (n for n in self._numeric if columns[n].title or (n and any(texts(self.head.cells[n]))))
        return [place for place in written if not columns[place].describes]

    @cached_property
    def worded(self) -> list[int]:
        """The columns of words, which could name what a row is about."""
        sample = self.head.cells
        return [
            place
            for place in self._others
            if place not in self._numeric and is_text(sample[place]) and not date_kind(sample[place])
        ]

    @cached_property
    def value_place(self) -> int | None:
        """In a table with a row a reading, the column of the readings."""
        columns = self.table.columns
        titled = first_match(
            VALUES, columns, [n for n, column in enumerate(columns) if column.describes], first=True
        )
        likely = [place for place in self.measured if stem(columns[place].title) in NAMELESS] or self.measured
        return likely[0] if titled is None and len(likely) == 1 else titled

    @cached_property
    def naming(self) -> list[int]:
        """The columns in which a channel's name is looked for, those titled for it first."""
        titled = (first_match([title], self.table.columns, self.time_places, first=True) for title in LABELS)
        return list(
            dict.fromkeys(
                [*(place for place in titled if place is not None), *self.worded[:_MOST_CANDIDATES]]
            )
        )

    def combinations(self, places: Sequence[int]) -> list[tuple[str, ...]]:
        """All that these columns hold together, in order of appearance."""
        found: dict[tuple[str, ...], None] = {}
        for batch in batches(self.table, places):
            found |= dict.fromkeys(distinct_rows(batch.cells)[0])
            if len(found) > MAX_COLUMNS:
                titles = " and ".join(f"'{self.table.columns[place].title}'" for place in places)
                raise InputError(f"{titles} names more than {MAX_COLUMNS:,} series. Choose one with `where`.")
        return list(found)

    def labels(self, places: Sequence[int]) -> dict[int, list[str]]:
        """All that each column holds. One of more labels than any table has series counts as empty."""
        found: dict[int, dict[str, None]] = {place: {} for place in places}
        for batch in batches(self.table, places) if places else ():
            for place, cells in zip(places, batch.cells, strict=True):
                if len(found[place]) <= 10 * MAX_COLUMNS:
                    found[place] |= dict.fromkeys(texts(cells if is_list(cells) else cells.unique()))
        return {place: list(each) for place, each in found.items() if len(each) <= 10 * MAX_COLUMNS}

    def sample(self, clock: Clock, values: Sequence[int], given: Sequence[int], numbers_too: bool) -> Sample:
        """Rows from all over the table, with the columns that could split it, and `values` as witnesses."""
        columns, head = self.table.columns, self.head.cells
        numeric = [
            place
            for place in self._numeric
            if place not in self._taken
            and place != self.value_place
            and (columns[place].describes or (numbers_too and _could_label(head[place])))
        ]
        numeric.sort(key=lambda place: not all(map(str.isdigit, texts(head[place][:200]))))
        words = [place for place in self.naming if place not in self._taken and place not in self._numeric]
        words += [place for key, place in self.annotations.items() if key == "id"]
        places = list(dict.fromkeys([*given, *words, *numeric[:_MOST_CANDIDATES]]))
        values = sorted(dict.fromkeys(values), key=lambda place: place in places)[:_MOST_WITNESSES]
        labels = {place: Labels(columns[place], place not in self._numeric) for place in places}
        sample = Sample.empty(labels, values)
        wanted = [*self.time_places, *places, *values]
        first = [Batch([head[place] for place in wanted], self.head.rows)]
        for batch in batches(self.table, wanted) if places else first:
            cells = dict(zip(wanted, batch.cells, strict=True))
            times = clock.times([cells[place] for place in self.time_places], batch.rows)[0]
            numbers = {place: self._roughly(cells[place]) for place in values}
            codes = {place: each.numbered(cells[place]) for place, each in labels.items()}
            sample = thinned(
                sample, Sample(times, labels, codes, numbers).taken(times != NO_TIME), _SAMPLE_ROWS
            )
        return sample

    def _roughly(self, cells: Any) -> Any:
        """With any unit in a cell passed over."""
        numbers, words = self.numbers.column(cells)
        numbers = numbers.copy()
        for row, text in words.items():
            if number := re.match(r"[-+]?\d+([.,]\d+)?(?= ?[^\d,.:/-])", text):
                numbers[row] = float(number[0].replace(",", "."))
        return numbers


def _holds_numbers(cells: Any) -> bool:
    if is_number(cells) or is_list(cells):
        return True
    if not is_text(cells) or date_kind(cells):
        return False
    written = [
        text.strip("()") for text in texts(cells[:: 1 + len(cells) // 100]) if text.lower() not in NO_NUMBER
    ]
    return 2 * sum(
        unit_in_cell(text) is not None and not is_list_of_numbers(text) for text in written
    ) >= len(written)


def _could_label(cells: Any) -> bool:
    """Whole numbers, or few different ones."""
    if is_list(cells) or not (written := [text for text in texts(cells.unique()) if text]):
        return False
    return 2 * len(written) <= len(cells) or all(map(str.isdigit, written))
