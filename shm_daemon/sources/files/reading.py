"""Opens every file far enough to know that it can be replayed, then replays them together."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin.records import Record, Rejection
from shm_daemon.plugin.times import format_time
from shm_daemon.sources.files.inputs import InputFile, blaming, find_files
from shm_daemon.sources.files.layout import streams_of
from shm_daemon.sources.files.merge import merged
from shm_daemon.sources.files.order import overlap
from shm_daemon.sources.files.streams import Stream
from shm_daemon.sources.files.titles import Titles, listed

log = logging.getLogger(__name__)

_CHOOSE = 'Choose one with `sheet`, or with column = "sheet/title" or "group/channel".'


def read_files(
    structure: Structure,
    inputs: Sequence[Path],
    *,
    start: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Record | Rejection]:
    """The records of files, folders and glob patterns, in order of time and in bounded memory.

    `start` is what relative times count from, by default `built`. `progress` gets the fraction done.
    A file that cannot be used at all raises `InputError` here, before the first record is asked for.
    """
    streams = open_files(structure, inputs, start)
    if absent := [name for name in structure.channels if not any(name in each.channels for each in streams)]:
        log.warning("No file has a column for %s.", listed(absent))
    _report(dict.fromkeys(stream.file for stream in streams))
    if start is not None and not any(stream.timing.relative for stream in streams):
        log.warning("--start is not used: the files have times of their own.")
    if start is None and (unplaced := [stream for stream in streams if not stream.timing.dated]):
        built = format_time(structure.context.built)
        log.warning(
            "%s has no dates, so it begins at built (%s). --start moves it.", unplaced[0].label, built
        )
    return _not_in_vain(merged(streams, progress), streams, structure)


def _not_in_vain(
    items: Iterator[Record | Rejection], streams: Sequence[Stream], structure: Structure
) -> Iterator[Record | Rejection]:
    """Files without a reading are an error, unless all they hold is times at which to assess a model."""
    rejection = None
    for item in items:
        yield item
        if isinstance(item, Rejection):
            rejection = rejection or item
        elif item.values or item.action:
            yield from items
            return
    labels = ", ".join(list(dict.fromkeys(stream.file.label for stream in streams))[:5])
    if not structure.channels:
        return
    if rejection or not (structure.models and all(stream.only_times for stream in streams)):
        cause = f"{rejection.source}: {rejection.reason}" if rejection else "Their cells are empty."
        raise InputError(f"{labels}: no channel got a reading. {cause}")
    log.warning("%s: it holds only times, so it adds no reading to what the models know.", labels)


def _report(files: Iterable[InputFile]) -> None:
    """An assumption that many files share is told once."""
    assumed = {}
    for file in files:
        for assumption in file.assumptions.values():
            if assumption.shaky and (assumption.key, assumption.value) not in assumed:
                assumed[assumption.key, assumption.value] = f"{file.label}: {assumption}"
        file.quiet = False
        for message in file.warnings.values():
            log.warning("%s", message)
    for message in assumed.values():
        log.warning("%s", message)


def files_for(structure: Structure, inputs: Sequence[Path], quiet: bool) -> list[InputFile]:
    named = structure.settings.time_column
    references = (channel.column or name for name, channel in structure.channels.items())
    titles = Titles(
        (each for each in references if isinstance(each, str)), named if isinstance(named, str) else None
    )
    return find_files(inputs, structure.settings, titles, quiet)


def open_files(
    structure: Structure, inputs: Sequence[Path], start: int | None = None, quiet: bool = False
) -> list[Stream]:
    streams: list[Stream] = []
    openings: dict[tuple[object, str], tuple[Stream, int]] = {}
    for file in files_for(structure, inputs, quiet):
        opened = _opened(file, structure, start)
        for stream, first in opened:
            streams.append(stream)
            _note_turns(stream)
            if first:
                _check_distinct(stream, first, structure, openings)
        _check_tables([stream for stream, first in opened if first], structure)
    return streams


def _opened(file: InputFile, structure: Structure, start: int | None) -> list[tuple[Stream, Record | None]]:
    """The file's streams, each with its first record."""
    with blaming(file.label):
        streams = streams_of(file, structure, start)
    opened: list[tuple[Stream, Record | None]] = []
    rejections: list[Rejection] = []
    for stream in streams:
        first = None
        for item in stream.as_filed():
            if isinstance(item, Record):
                first = item
                break
            if len(rejections) < 3:
                rejections.append(item)
        stream.done = 0.0
        opened.append((stream, first))
    if not any(first for _, first in opened):
        found = listed(column.title for column in streams[0].table.columns)
        causes = "".join(f" Row {item.source.rpartition(':')[2]}: {item.reason}" for item in rejections)
        raise InputError(f"{file.label}: it has no usable row. Found the columns {found}.{causes}")
    return opened


def _note_turns(stream: Stream) -> None:
    """In a series that otherwise runs forward, a step back is likelier a fault of the clock than of order."""
    span = stream.span
    if span.first_back and 10 * span.back < span.forward and not stream.selection.places:
        line, before, after = span.first_back
        stream.file.warn(
            f"{stream.label}: at line {line} the time goes back from {format_time(before)} to "
            f"{format_time(after)}. The rows are read in order of time. If the clock was changed or reset, "
            "set timezone or correct them.",
            once="time goes back",
        )


def _check_tables(streams: Sequence[Stream], structure: Structure) -> None:
    """Sheets that follow each other are one series. Sheets that cover the same time are several."""
    latest: dict[str, Stream] = {}
    for stream in sorted(streams, key=lambda stream: stream.span.first):
        for name in (name for name in stream.channels if not structure.channels[name].inspection):
            other = latest.setdefault(name, stream)
            if (
                other is not stream
                and stream.table.name != other.table.name
                and overlap(other.span, stream.span)
            ):
                raise InputError(
                    f"{other.label} and {stream.label} both hold '{name}' at the same time. {_CHOOSE}"
                )
            if stream.table.name != other.table.name and stream.table.remarks != other.table.remarks:
                pairs = zip_longest(other.table.remarks, stream.table.remarks, fillvalue="")
                one, two = next((pair for pair in pairs if pair[0] != pair[1]), ("", ""))
                stream.file.warn(
                    f"{other.label} and {stream.label} are joined as '{name}', but differ above their "
                    "headers: "
                    f"{one!r:.60} and {two!r:.60}. If they are different sensors, "
                    'give each a channel with column = "sheet/title".',
                    once="sheets differ",
                )
            latest[name] = max(other, stream, key=lambda each: each.span.last)


def _check_distinct(
    stream: Stream,
    first: Record,
    structure: Structure,
    openings: dict[tuple[object, str], tuple[Stream, int]],
) -> None:
    """Two recordings without dates, or two sheets, that would be taken for one sensor at one time."""
    for name, value in first.values.items():
        if not structure.channels[name].inspection:
            opening = hash(value[:16].tobytes() if isinstance(value, np.ndarray) else value)
            place = (first.time, None if stream.timing.relative else stream.file)
            other, expected = openings.setdefault((place, name), (stream, opening))
            if other is not stream and (opening != expected or other.file is stream.file):
                fix = 'Replay each with its own --start, or give each a channel with column = "file/title".'
                if other.file is stream.file:
                    fix = _CHOOSE
                time = format_time(first.time)
                raise InputError(f"{other.label} and {stream.label} both hold '{name}' from {time}. {fix}")
