"""Drafts a structure file from what a recording holds."""

import json
import keyword
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.config.expressions import CONSTANTS
from shm_daemon.config.input_settings import StructureInput
from shm_daemon.config.model import CLOCKS
from shm_daemon.config.structure import parse_structure
from shm_daemon.config.units import is_unit
from shm_daemon.errors import InputError
from shm_daemon.plugin.readers import Table
from shm_daemon.plugin.records import RESERVED_KEYS, Record
from shm_daemon.plugin.times import SECOND, to_datetime
from shm_daemon.sources.files.cells import NO_NUMBER, Numbers, is_list, is_number, texts
from shm_daemon.sources.files.descriptions import unit_column
from shm_daemon.sources.files.inputs import blaming, find_files
from shm_daemon.sources.files.layout import first_rows
from shm_daemon.sources.files.long_layout import find_long_layout
from shm_daemon.sources.files.merge import merged
from shm_daemon.sources.files.reading import open_files
from shm_daemon.sources.files.spacing import resolution, stamps
from shm_daemon.sources.files.streams import batches
from shm_daemon.sources.files.time_columns import date_kind, find_time_columns
from shm_daemon.sources.files.titles import ANNOTATIONS, Titles, listed, match, split_unit

_NO_CHANNELS = ("time", "date", "record", "linenumber", "index", "row", "__index_level_0__")
_UNDATED = "2000-01-01"
_MEASURED_ROWS = 5000
_OPEN_QUESTIONS = {
    "time_unit": '"s"  # CHECK: the file does not say what its times count',
    "date_order": '"dmy"  # CHECK: the file does not settle whether the day or the month comes first',
    "decimal": '"."  # CHECK: the file does not settle whether this marks decimals or thousands',
    "timezone": '"UTC"  # CHECK: the title of the times names another zone',
}
_NEXT = """
# As it stands this file records the readings. To get a probability of failure, add a model, such as this
# one; `shm-daemon models` lists the others.
#
# [models.level]
# type = "formula"
# parameters.level = {{ dist = "normal", mean = 0, sd = 100, drift = 1 }}
# observe.{0} = {{ of = "level", sd = 1 }}
# limits.too_high = {{ margin = "250 - level", alert_below_beta = 3.8 }}
"""


@dataclass
class _Channel:
    column: str
    unit: str | None
    rate: float | None = None
    rate_unknown: bool = False


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else "?" for letter in text)


def _name_for(title: str, taken: dict[str, _Channel]) -> str:
    """One that can stand in an expression and in a topic."""
    letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    name = re.sub("[^A-Za-z0-9]+", "_", letters).strip("_")[:50] or "channel"
    if name[0].isdigit() or keyword.iskeyword(name) or name in {*RESERVED_KEYS, *CLOCKS, *CONSTANTS}:
        name = f"channel_{name}"
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(option for option in (name, *numbered) if option not in taken) if name in taken else name


class _Draft:
    def __init__(self) -> None:
        self.channels: dict[str, _Channel] = {}
        self.settings: dict[str, str] = {}
        self.left_out: dict[str, None] = {}

    def add(self, title: str, channel: _Channel) -> None:
        if all(other.column != channel.column for other in self.channels.values()):
            stem, unit = split_unit(title)
            if unit and (is_unit(unit) or unit == channel.unit):
                title, channel.unit = stem, channel.unit or unit
            self.channels[_name_for(title, self.channels)] = channel

    def add_table(self, table: Table, shared_titles: set[str]) -> None:
        sample = list(first_rows(table).cells)
        times = find_time_columns(table, sample, None, ())
        skipped = {
            *(times.places if times else ()),
            *match([*ANNOTATIONS, *_NO_CHANNELS], table.columns).values(),
        }
        if times is None and not table.bare:
            skipped.add(self._guess_time_column(table, sample))
        if long := find_long_layout(table):
            units: dict[str, str] = {}
            if (place := unit_column(table.columns, long.value, long=True)) is not None:
                for batch in batches(table, [long.label, place]):
                    units |= dict(zip(*map(texts, batch.cells), strict=True))
            if any(long.labels):
                for label in filter(None, long.labels):
                    self.add(label, _Channel(label, units.get(label) or None))
                return
        titles = [column.title for column in table.columns]
        for place, column in enumerate(table.columns):
            if place in skipped or not column.title:
                continue
            if titles.count(column.title) > 1 or not _holds_numbers(sample[place]):
                self.left_out[column.title] = None
                continue
            title = column.aliases[0] if column.title in shared_titles and column.aliases else column.title
            unknown = times is None and table.bare and not table.rate
            self.add(title, _Channel(title, column.unit, 1.0 if unknown else table.rate, unknown))

    def _guess_time_column(self, table: Table, sample: list[Any]) -> int:
        for place, (column, cells) in enumerate(zip(table.columns, sample, strict=True)):
            if date_kind(cells) in ("date", "moment"):
                self.settings["time_column"] = _quoted(column.title)
                return place
        for place, (column, cells) in enumerate(zip(table.columns, sample, strict=True)):
            values = Numbers(None, [cells]).column(cells[:50])[0]
            if column.title and len(values) > 1 and (np.diff(values) > 0).all():
                self.settings["time_column"] = (
                    f"{_quoted(column.title)}  # CHECK: the first column that increases"
                )
                return place
        raise InputError(
            f"no column holds times. Found: {listed(column.title for column in table.columns)}. "
            "Add a time or age column."
        )

    def text(self, path: Path, built: str, rates: bool = True) -> str:
        lines = [
            _comment(f"Drafted from {path.name}. `shm-daemon check` validates it."),
            "",
            f"built = {built}  # CHECK: the structure's age counts from this date",
            '# timezone = "Europe/Zurich"  # for times without an offset; by default UTC',
            *(f"{key} = {value}" for key, value in self.settings.items()),
        ]
        for name, channel in self.channels.items():
            lines += ["", f"[channels.{name}]"]
            if channel.column != name and split_unit(channel.column)[0] != name:
                lines.append(f"column = {_quoted(channel.column)}")
            lines.append(f"unit = {_quoted(channel.unit)}" if channel.unit else '# unit = "mm"')
            if channel.rate and (rates or channel.rate_unknown):
                remark = (
                    "CHECK: the file does not state its samples a second" if channel.rate_unknown else "Hz"
                )
                lines.append(f"rate = {channel.rate:.12g}  # {remark}")
        if self.left_out:
            lines += ["", _comment(f"Left out, as not numbers or not named once: {listed(self.left_out)}.")]
        return "\n".join(lines) + "\n" + _NEXT.format(next(iter(self.channels)))

    def first_records(self, path: Path, rates: bool = True) -> list[Record]:
        structure = parse_structure(self.text(path, _UNDATED, rates))
        records = (item for item in merged(open_files(structure, [path])) if isinstance(item, Record))
        return [record for record, _ in zip(records, range(1 if rates else _MEASURED_ROWS), strict=False)]


def _holds_numbers(cells: Any) -> bool:
    """A column that is empty so far may be a rare measurement."""
    if is_number(cells) or is_list(cells):
        return True
    written = [text for text in texts(cells[:500]) if text.lower() not in NO_NUMBER]
    numeric = sum(
        re.fullmatch(r"[<>≤≥=\s]*[-+−]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?", text) is not None for text in written
    )
    return 2 * numeric >= len(written) and not date_kind(cells) and not pa.types.is_duration(cells.type)


def _measured_rate(times: np.ndarray) -> float | None:
    """The rate of rows that come evenly, at least once a second. Slower ones are single readings."""
    if len(times) < 20:
        return None
    rows, coarse = stamps(times)
    rows = rows[1:] if coarse else rows
    if len(rows) < 2:
        return None
    span = max(1, min(256, len(rows) // 4))
    counts = rows[span:] - rows[:-span]
    spans = times[rows[span:]] - times[rows[:-span]]
    period = float(np.median(spans / counts))
    steps = np.diff(times[rows]) / np.diff(rows)
    if not 0 < period <= SECOND or np.mean(np.abs(steps - period) < 0.6 * period) < 0.9:
        return None
    # The roundest rate that the times' last digit allows.
    doubt = min(0.002, max(1, resolution(times) if period % 1 else 1) / float(np.median(spans)))
    options = (float(f"{SECOND / period:.{digits}g}") for digits in range(1, 13))
    return next(rate for rate in options if abs(rate * period / SECOND - 1) <= max(doubt, 1e-9))


def draft_structure(path: Path) -> str:
    """The text of a commented structure file that replays this recording as it stands."""
    draft = _Draft()
    for file in find_files([path], StructureInput(), Titles()):
        with blaming(file.label):
            tables = file.tables()
            titles = [column.title for table in tables for column in table.columns]
            problems = []
            for table in tables:
                try:
                    draft.add_table(table, {title for title in titles if titles.count(title) > 1})
                except InputError as problem:  # a sheet of remarks, say
                    problems.append(problem)
            if len(problems) == len(tables) > 0:
                raise problems[0]
    if not draft.channels:
        raise InputError(f"{path}: no column holds numbers. Found: {listed(draft.left_out)}.")
    _settle_open_questions(draft, path)
    _measure_rates(draft, path)
    began = to_datetime(draft.first_records(path)[0].time)
    # Ages and relative times count from `built`, so for them any date will do.
    moved = parse_structure(draft.text(path, "2001-01-01"))
    first = next(item for item in merged(open_files(moved, [path])) if isinstance(item, Record))
    return draft.text(path, f"{began.year:04}-01-01" if to_datetime(first.time) == began else _UNDATED)


def _settle_open_questions(draft: _Draft, path: Path) -> None:
    """A draft is where settings get written, so what the file leaves open is filled in and marked."""
    for _ in _OPEN_QUESTIONS:
        try:
            draft.first_records(path)
            return
        except InputError as error:
            key = next((key for key in _OPEN_QUESTIONS if f"Set {key} =" in str(error)), None)
            if key is None or key in draft.settings:
                raise
            draft.settings[key] = _OPEN_QUESTIONS[key]


def _measure_rates(draft: _Draft, path: Path) -> None:
    if any(channel.rate for channel in draft.channels.values()):
        return
    records = draft.first_records(path, rates=False)
    for name, channel in draft.channels.items():
        channel.rate = _measured_rate(np.array([record.time for record in records if name in record.values]))
    try:
        draft.first_records(path)
    except InputError:  # even only at first
        for channel in draft.channels.values():
            channel.rate = None
