"""Works out which streams of records a file holds for a structure."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Column, Table
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.calibration import RATE_TOLERANCE, UNIT_NAMES
from shm_daemon.sources.files import matching
from shm_daemon.sources.files.cells import texts
from shm_daemon.sources.files.descriptions import (
    is_unit_title,
    rate_columns,
    unit_column,
    unit_of,
    unit_within,
)
from shm_daemon.sources.files.inputs import InputFile
from shm_daemon.sources.files.matching import Claim
from shm_daemon.sources.files.outline import Outline
from shm_daemon.sources.files.selection import Feed, Selection
from shm_daemon.sources.files.streams import Stream, Timing
from shm_daemon.sources.files.times.columns import Untimed, date_kind, missing_times
from shm_daemon.sources.files.times.epochs import NO_TIME
from shm_daemon.sources.files.titles import ANNOTATIONS, VALUES, listed, match, stem
from shm_daemon.sources.files.values import ChannelReader

ADVICE_ON_TIMES = (
    "Name it with time_column; or, for evenly sampled rows, give the channels a rate and use --start."
)


@dataclass
class Layout:
    file: InputFile
    table: Table
    structure: Structure
    start: int | None
    alone: bool
    """It is the file's only table, so made-up titles may be matched by position."""
    found: list[str] = field(default_factory=list)
    """The titles or labels that it offers, for a message."""
    problems: list[str] = field(default_factory=list)
    """Why a channel that has a column takes nothing."""

    def streams(self) -> list[Stream]:
        table, structure = self.table, self.structure
        self.found = [column.title for place, column in enumerate(table.columns) if place != table.clock]
        places = matching.by_title(table, structure)
        places = places or (matching.by_position(table, structure) if self.alone else {})
        acts = bool(match(["action"], table.columns, places.values()))
        try:
            outline = Outline(self.file, table, structure, self.start, set(places.values()))
        except InputError:
            if places or acts or self.alone:
                raise
            return []  # a sheet of remarks, say
        claims = self._claims(outline, places)
        if not claims and not acts and structure.channels:
            return []
        titled = {claim.place for claim in claims.values() if not claim.labels and not claim.where}
        keys = {place for claim in claims.values() for place in claim.where}
        extras = match([*ANNOTATIONS, "value"], table.columns, titled | keys)
        if "action" not in extras:
            extras = {key: place for key, place in extras.items() if key not in ("target", "value")}

        feeds = self._feeds(outline, claims)
        groups: dict[tuple[float | None, str], list[Feed]] = defaultdict(list)
        if "action" in extras or not all(self._rate(name) for name in claims) or not feeds:
            groups[None, ""] = []
        for feed in feeds:
            rate = self._rate(feed.reader.name)
            groups[rate, str(feed.where) if rate else ""].append(feed)
        timing = self._timing(outline, claims, sampled=any(rate for rate, _ in groups))
        selection, streams = Selection(feeds), list[Stream]()
        # Streams share their rows if two of them choose the same ones.
        choices = [choice for own in groups.values() for choice in {str(feed.where) for feed in own}]
        shared = len(set(choices)) < len(choices) or (not keys and len(groups) > 1)
        for (rate, _), own in groups.items():
            streams.append(
                Stream(
                    self.file,
                    table,
                    own,
                    selection,
                    rate,
                    outline.numbers,
                    timing or self._counting(outline, rate, bool(keys)),
                    extras={} if rate else extras,
                    reports_rows=len(streams) == 0,
                    shares_rows=shared or (table.rate is not None and not rate),
                    only_times=outline.only_times,
                )
            )
        return streams

    def _timing(self, outline: Outline, claims: Mapping[str, Claim], sampled: bool) -> Timing | None:
        """Once rows have times, it shows whether any channel would get several series."""
        if outline.time_columns is None:
            return None
        clock = outline.clock(sampled)
        matching.check_apart(outline, clock, self.structure, claims)
        self._question(outline, claims)
        return Timing(outline.time_places, clock.times, clock.relative, clock.dated, clock.fixed)

    def _claims(self, outline: Outline, places: Mapping[str, int]) -> dict[str, Claim]:
        channels = self.structure.channels
        claims = {name: Claim(place) for name, place in places.items()}
        others = [name for name in channels if name not in places]
        # Beside a column that a channel takes whole, a word in a cell is no channel's name.
        if others and all(channels[name].where for name in places):
            claims |= matching.by_label(outline, self.structure, others, self.found)
        claims = {name: claims[name] for name in channels if name in claims}
        return matching.with_where(outline, self.structure, claims, self.problems)

    def _feeds(self, outline: Outline, claims: Mapping[str, Claim]) -> list[Feed]:
        columns = self.table.columns
        used = {*(claim.place for claim in claims.values()), *outline.time_places}
        spare = {column.title: place for place, column in enumerate(columns) if place not in used}
        has_units = any(is_unit_title(column.title) for column in columns)
        feeds = []
        for name, claim in claims.items():
            channel, unit = self.structure.channels[name], self._unit(name, claim)
            reader = ChannelReader(name, channel, unit, name in self.structure.text_channels, outline.numbers)
            long = bool(claim.labels) or (bool(claim.where) and stem(columns[claim.place].title) in VALUES)
            by_row = has_units and (long or not unit) and not channel.column_unit
            nested = f"{columns[claim.place].title}."
            feeds.append(
                Feed(
                    reader,
                    claim.place,
                    claim.where,
                    unit_column(columns, claim.place, long) if by_row else None,
                    not long,
                    [
                        spare[nested + key]
                        for key in UNIT_NAMES
                        if nested + key in spare and not channel.column_unit
                    ],
                    rate_columns(spare, nested) if channel.rate else {},
                )
            )
        return feeds

    def _unit(self, name: str, claim: Claim) -> str | None:
        """A label's own comes before that of the column."""
        channel, title = self.structure.channels[name], matching.reference(self.structure, name)

        def warn(message: str) -> None:
            self.file.warn(f"{self.file.label}: {message}")

        stated = {unit_of(Column(label), str(title), channel, warn) for label in claim.labels} - {None}
        if len(stated) > 1:
            raise InputError(
                f"'{name}' comes in several units: {listed(sorted(claim.labels))}. "
                "Give them in a `unit` column."
            )
        chosen = (unit_within(word, channel.unit) for words in claim.where.values() for word in words)
        column = self.table.columns[claim.place]
        return (
            next(iter(stated), None)
            or (None if channel.column_unit else next(filter(None, chosen), None))
            or unit_of(
                column,
                "" if claim.labels else title if isinstance(title, str) else column.title,
                channel,
                warn,
            )
        )

    def _question(self, outline: Outline, claims: Mapping[str, Claim]) -> None:
        """Warns of columns that are passed over, though they may hold a channel's readings or their times."""
        assert outline.time_columns
        titles, sample = [column.title for column in self.table.columns], outline.head.cells
        places = {name: claim.place for name, claim in claims.items() if not claim.labels}
        taken = {
            stem(titles[place]): name
            for name, place in places.items()
            if not self.structure.channels[name].column
        }
        main, used = outline.time_columns.main, {*places.values(), *outline.time_places}
        for place, title in enumerate(titles):
            if place in used:
                continue
            if name := taken.get(stem(title)):
                self.file.warn(
                    f"{self.file.label}: '{title}' is passed over, "
                    f"because {name} is read from '{titles[places[name]]}'."
                )
            elif (
                not self.table.columns[place].describes
                and date_kind(sample[place]) in ("date", "moment")
                and any(main < other < place for other in places.values())
                and (after := [name for name, other in places.items() if other > place])
                and texts(sample[place]) != texts(sample[main])
            ):
                self.file.warn(
                    f"{self.file.label}: {after[0]} is timed by '{titles[main]}' (column {main + 1}), "
                    f"not by '{title}' (column {place + 1}). "
                    "If series stand side by side, split the file."
                )

    def _rate(self, name: str) -> float | None:
        rate, stated = self.structure.channels[name].rate, self.table.rate
        if rate and stated and abs(stated / rate - 1) > RATE_TOLERANCE:
            raise InputError(
                f"it is sampled at {stated:.9g} Hz, but '{name}' has rate = {rate:g}. Correct the rate."
            )
        return rate

    def _counting(self, outline: Outline, rate: float | None, long: bool) -> Timing:
        """Times for a table that has none: from the start, at the rate."""
        rate, head, built = rate or self.table.rate, outline.head, self.structure.context.built
        if self.table.bare and not rate:
            raise InputError("it has no times, so its channels need a rate. Set `rate` for each.")
        if (
            any(map(date_kind, head.cells))
            or long
            or not rate
            or (self.start is None and not self.table.bare)
        ):
            raise missing_times(self.table, head.cells, built, ADVICE_ON_TIMES)
        origin = built if self.start is None else self.start
        first, step = min([*head.rows[:1], *(fault.row for fault in head.faults)], default=0), 1
        # A blank line is a missing sample; but not one after every row, as Python on Windows often writes.
        filled = head.rows[np.any([np.array(texts(cells), str) != "" for cells in head.cells], axis=0)]
        if not self.table.bare and len(filled) > 2 and np.gcd.reduce(np.diff(filled)) == 2:
            first, step = first + (filled[0] - first) % 2, 2

        def times(cells: object, rows: Indices) -> tuple[Indices, dict[int, str]]:
            counts, between = np.divmod(rows - first, step)
            return np.where(between, NO_TIME, origin + np.rint(counts * (SECOND / rate)).astype(np.int64)), {}

        return Timing([], times, relative=True, dated=False)


def streams_of(file: InputFile, structure: Structure, start: int | None) -> list[Stream]:
    file.rates = {channel.rate for channel in structure.channels.values() if channel.rate}
    tables = file.tables()
    layouts = [Layout(file, table, structure, start, alone=len(tables) == 1) for table in tables]
    streams, untimed = [], []
    for layout in layouts:
        try:
            streams += layout.streams()
        except Untimed as problem:
            untimed.append(problem)
            file.warn(f"{file.label} [{layout.table.name}] is passed over, as it has no times.")
    if untimed and not streams:
        raise untimed[0]
    if not streams:
        if problems := [problem for layout in layouts for problem in layout.problems]:
            raise InputError(f"it has rows for none of the channels. {problems[0]}")
        wanted = listed(str(matching.reference(structure, name)) for name in structure.channels)
        found = listed(dict.fromkeys(title for layout in layouts for title in layout.found))
        raise InputError(
            f"it has a column for none of the channels ({wanted}). Found: {found}. "
            "Rename a column, or set the channel's `column`."
        )
    return streams
