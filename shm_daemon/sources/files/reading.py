"""Opens every file far enough to know that it can be replayed, then replays them together."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from shm_daemon.config.structure import Structure
from shm_daemon.errors import InputError
from shm_daemon.plugin.records import Record, Rejection
from shm_daemon.plugin.times import format_time
from shm_daemon.sources.files.inputs import InputFile, blaming, find_files
from shm_daemon.sources.files.layout import streams_of
from shm_daemon.sources.files.merge import merged
from shm_daemon.sources.files.streams import Stream
from shm_daemon.sources.files.titles import Titles, listed

log = logging.getLogger(__name__)


def read_files(
    structure: Structure,
    inputs: Sequence[Path],
    *,
    start: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Record | Rejection]:
    """The records of files, folders and glob patterns, merged by time, in bounded memory.

    `start` is what relative times count from, by default `built`. `progress` gets the fraction done.
    A file that cannot be used at all raises `InputError` here, before the first record is asked for.
    """
    streams = open_files(structure, inputs, start)
    if absent := [name for name in structure.channels if not any(name in s.channels for _, s in streams)]:
        log.warning("No file has a column for %s.", listed(absent))
    relative = [stream for _, stream in streams if stream.relative]
    if start is not None and not relative:
        log.warning("--start is not used: the files have times of their own.")
    if start is None and (unplaced := [stream for stream in relative if not stream.table.origin]):
        built = format_time(structure.context.built)
        log.warning(
            "%s has no dates, so it begins at built (%s). --start moves it.", unplaced[0].label, built
        )
    return merged(streams, progress)


def open_files(
    structure: Structure, inputs: Sequence[Path], start: int | None = None
) -> list[tuple[int, Stream]]:
    """Every stream, with the time of its first record."""
    names = [channel.column or name for name, channel in structure.channels.items()]
    titles = Titles(filter(None, [*names, structure.settings.time_column]))
    streams: list[tuple[int, Stream]] = []
    openings: dict[tuple[object, str], tuple[Stream, int]] = {}
    for file in find_files(inputs, structure.settings, titles):
        for stream, first in _opened(file, structure, start):
            streams.append((first.time if first else structure.context.built, stream))
            if first:
                _check_distinct(stream, first, structure, openings)
    return streams


def _opened(file: InputFile, structure: Structure, start: int | None) -> list[tuple[Stream, Record | None]]:
    """The file's streams, each with its first record."""
    with blaming(file.label):
        streams = streams_of(file, structure, start)
    opened: list[tuple[Stream, Record | None]] = []
    rejections: list[Rejection] = []
    for stream in streams:
        first = None
        for item in stream:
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
            place = (first.time, None if stream.relative else stream.file)
            other, expected = openings.setdefault((place, name), (stream, opening))
            if other is not stream and (opening != expected or other.file is stream.file):
                fix = "Replay each with its own --start."
                if other.file is stream.file:
                    fix = 'Choose one with `sheet`, or with column = "group/channel".'
                time = format_time(first.time)
                raise InputError(f"{other.label} and {stream.label} both hold '{name}' from {time}. {fix}")
