"""HBM catman's recordings. Each channel states its start and its step; those that agree make a table."""

import re
import struct
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from itertools import islice, zip_longest
from typing import Any, BinaryIO

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Axis, Batch, Column, Reader, Source, Table, array_table
from shm_plugins.readers.delimited import DelimitedText
from shm_plugins.readers.header import is_data
from shm_plugins.readers.lines import decode_head, lines

_VERSIONS = range(5009, 5013)
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_PRECISION_AT = 140
"""The byte of a channel's extended header that says how its numbers are stored."""
_EXPORT = "Export it from catman with 8 or 4 bytes a value, or as ASCII with channel information."
_START = re.compile(r"T0 ?= ?(.+)")


@dataclass(frozen=True)
class _Channel:
    column: Column
    length: int
    kind: str
    start: float
    """In days, as a spreadsheet counts them."""
    step: float
    """In milliseconds."""
    position: int = 0


def _take(file: BinaryIO, layout: str) -> Any:
    if len(data := file.read(size := struct.calcsize(f"<{layout}"))) < size:
        raise InputError("the header of this catman file is cut short.")
    return struct.unpack(f"<{layout}", data)


def _text(file: BinaryIO, length: str = "H") -> str:
    return file.read(_take(file, length)[0]).decode("cp1252", "replace").strip()


def _channel(file: BinaryIO) -> _Channel:
    length = _take(file, "hI")[1]
    name, unit, _ = _text(file), _text(file), _text(file)
    is_text, _, _, size = _take(file, "hhdI")
    extended = file.read(size)
    if is_text or size < 16 or (precision := extended[_PRECISION_AT] if size > _PRECISION_AT else 0) > 1:
        raise InputError(f"'{name}' is stored in a form that cannot be read. {_EXPORT}")
    points = _take(file, "BBB")[2]  # of its linearisation
    _take(file, f"{points}dh")
    _text(file), _text(file, "I")  # its formula and its sensor
    return _Channel(
        Column(name, unit or None), length, ("<f8", "<f4")[precision], *struct.unpack_from("<dd", extended)
    )


def _channels(source: Source) -> Iterator[_Channel]:
    with source.path().open("rb") as file:
        position = _take(file, "hI")[1]
        for _ in range(33):  # a comment, and reserved texts
            _text(file)
        count = _take(file, "HI")[0]
        _take(file, f"{count}II")
        for channel in [_channel(file) for _ in range(count)]:
            yield replace(channel, position=position)
            position += channel.length * np.dtype(channel.kind).itemsize
    if position > source.path().stat().st_size:
        raise InputError("it is shorter than its header says.")


def _load(source: Source, channels: Sequence[_Channel], wanted: Sequence[int]) -> Iterator[list[Any]]:
    chosen = [channels[place] for place in wanted]
    yield [np.memmap(source.path(), each.kind, "r", each.position, (each.length,)) for each in chosen]


def _is_time(column: Column) -> bool:
    return (
        column.unit in ("s", "sec") and re.match(r"time|zeit|temps", column.title, re.IGNORECASE) is not None
    )


class Catman(Reader):
    """HBM catman's binary files."""

    def recognises(self, head: bytes) -> bool:
        return len(head) > 80 and int.from_bytes(head[:2], "little") in _VERSIONS and head[5] == 0

    def tables(self, source: Source) -> Iterator[Table]:
        groups: dict[tuple[int, float, float], list[_Channel]] = defaultdict(list)
        for channel in list(_channels(source)):
            if channel.length:
                groups[channel.length, channel.start, channel.step].append(channel)
        for (length, start, step), channels in groups.items():
            began = (
                _SPREADSHEET_ZERO + timedelta(milliseconds=round(start * 86_400_000))
                if 1 < start < 1e5
                else None
            )
            columns = [channel.column for channel in channels]
            table = array_table(columns, length, partial(_load, source, channels))
            # Its own times show where storing paused.
            if times := [place for place, column in enumerate(columns) if _is_time(column)]:
                yield replace(
                    table, clock=times[0], rate=1000 / step if step > 0 else None, origin=began, bare=False
                )
            elif step > 0:
                yield array_table(columns, length, partial(_load, source, channels), Axis(1000 / step, began))
            else:
                yield table


class CatmanText(Reader):
    """HBM catman's ASCII export with channel information."""

    def recognises(self, head: bytes) -> bool:
        return decode_head(head).startswith("HBM_CATMAN_DATAFILE")

    def tables(self, source: Source) -> Iterator[Table]:
        texts = list(islice(lines(source), 200))
        code = next(
            (int(found[1]) for text in texts if (found := re.fullmatch(r"SEPARATOR: *(\d\d?\d?)\s*", text))),
            9,
        )
        rows = [[cell.strip() for cell in text.split(chr(code))] for text in texts]
        titles = next((number for number, row in enumerate(rows) if sum(map(bool, row)) > 1), len(rows))
        data = (
            n
            for n, row in enumerate(rows)
            if n > titles + 1 and all(is_data(cell) and ":" not in cell for cell in row[:2])
        )
        first = next(
            (n for n in data if not any(rows[n - 1]) or not any(not any(row) for row in rows[n:-1])), None
        )
        if first is None:
            raise InputError("a catman export has a row of channels and one of units, and then its data.")
        columns = [
            Column(title, unit or None)
            for title, unit in zip_longest(rows[titles], rows[titles + 1])
            if title
        ]
        starts = next((row for row in rows[titles:first] if _START.fullmatch(row[0])), [])
        body = DelimitedText(source, chr(code), columns, first)
        # Each rate has its own column of times, before its channels.
        clocks = [place for place, column in enumerate(columns) if _is_time(column)] or [0]
        for clock, end in zip(clocks, [*clocks[1:], len(columns)], strict=True):
            remarks = starts[clock : clock + 1]
            yield Table(
                columns[clock:end],
                partial(_shifted, body, clock),
                clock=0 if _is_time(columns[clock]) else None,
                remarks=remarks,
            )


def _shifted(
    body: DelimitedText, first: int, wanted: Sequence[int], numeric: Collection[int]
) -> Iterator[Batch]:
    return body.read([place + first for place in wanted], [place + first for place in numeric])
