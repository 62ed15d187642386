"""Campbell Scientific's binary tables: lines that name the fields and their types, then the records."""

import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import Batch, Column, Fault, Reader, Source, Table, check_fits, require
from shm_daemon.plugin.times import SECOND, from_datetime
from shm_plugins.readers.delimited import split
from shm_plugins.readers.toa5 import campbell_columns

_ZERO = from_datetime(datetime(1990, 1, 1))
_TYPES = {
    "IEEE4": "<f4", "IEEE4L": "<f4", "IEEE4B": ">f4", "IEEE8": "<f8", "IEEE8L": "<f8", "IEEE8B": ">f8",
    "ULONG": "<u4", "LONG": "<i4", "USHORT": "<u2", "SHORT": "<i2", "UINT2": ">u2", "INT2": ">i2",
    "UINT4": ">u4", "INT4": ">i4", "FP2": ">u2", "BOOL": "i1", "BOOL2": ">i2", "BOOL4": ">i4", "BOOL8": "u1",
    "SECNANO": "(2,)<u4", "NSEC": "(2,)>u4",
}  # fmt: skip
_LARGEST_FP2 = 7999
"""Larger mantissas mean NAN and ±INF."""
_BATCH_BYTES = 1 << 20


def _header(source: Source, count: int) -> tuple[list[list[str]], int]:
    """The cells of its lines, and its size."""
    with source.open() as stream:
        lines = [stream.readline(1 << 20) for _ in range(count)]
    if not all(line.endswith(b"\n") for line in lines):
        raise InputError("the header of this Campbell table is cut short.")
    return [split(line.decode("cp1252", "replace").strip(), ",") or [] for line in lines], sum(
        map(len, lines)
    )


def _type_of(kind: str) -> str:
    if text := re.fullmatch(r"ASCII\((\d{1,4})\)", kind):
        return f"S{text[1]}"
    if kind not in _TYPES:
        raise InputError(f"it has a field of the type {kind:.20}. Convert it to TOA5 with CardConvert.")
    return _TYPES[kind]


def _times(seconds: Any, nanoseconds: Any) -> Any:
    return pa.array(
        _ZERO + seconds.astype(np.int64) * SECOND + (nanoseconds.astype(np.int64) + 500) // 1000,
        pa.timestamp("us"),
    )


def _as_written(values: Any) -> Any:
    """Single precision as the decimal that the logger's text has: 1.6, not 1.600000024."""
    cells = pa.array(values.astype(values.dtype.newbyteorder("=")))
    return cells.cast(pa.string()).cast(pa.float64()) if cells.type == pa.float32() else cells


def _decoded(kind: str, values: Any) -> Any:
    if kind == "FP2":  # a sign, two bits of decimal places and 13 of digits
        digits = values & 0x1FFF
        size = np.where(
            digits <= _LARGEST_FP2,
            digits / 10.0 ** (values >> 13 & 3),
            np.where(digits == 0x1FFF, np.inf, np.nan),
        )
        return pa.array(np.where(values >> 15, -size, size))
    if kind in ("SECNANO", "NSEC"):
        return _times(values[:, 0], values[:, 1])
    if kind.startswith("ASCII"):
        return pa.array(
            [text.partition(b"\0")[0].decode("cp1252", "replace") for text in values.tolist()], pa.string()
        )
    return _as_written(values)


class Tob1(Reader):
    """Campbell Scientific TOB1 tables."""

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b'"TOB1"')

    def tables(self, source: Source) -> Iterator[Table]:
        (_, titles, units, processing, kinds), size = _header(source, 5)
        if not titles or len(kinds) != len(titles):
            raise InputError(
                "a TOB1 file begins with five lines: station, titles, units, processing and types."
            )
        kinds = [kind.upper() for kind in kinds]
        record = np.dtype([(str(place), _type_of(kind)) for place, kind in enumerate(kinds)])
        timed = titles[:2] == ["SECONDS", "NANOSECONDS"]
        columns = campbell_columns(titles, units, processing)

        def cells(records: Any, place: int) -> Any:
            if timed and place == 0:
                return _times(records["0"], records["1"])
            return _decoded(kinds[place + timed], records[str(place + timed)])

        def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
            with source.open() as stream:
                stream.read(size)
                first = 1
                while data := stream.read(max(1, _BATCH_BYTES // record.itemsize) * record.itemsize):
                    count, rest = divmod(len(data), record.itemsize)
                    records = np.frombuffer(data, record, count)
                    faults = [
                        Fault(first + count, "the last record is cut short.", data[-rest:].hex())
                    ] * bool(rest)
                    yield Batch(
                        [cells(records, place) for place in wanted], np.arange(first, first + count), faults
                    )
                    first += count

        yield Table([Column("TIMESTAMP"), *columns[2:]] if timed else columns, read, decimal=".")


def _gaps(frame: Any) -> list[Fault]:
    """The library passes over damaged frames without a word, but the records are numbered."""
    numbers = np.sort(frame["RECORD"].to_numpy().astype(np.int64))
    return [
        Fault(
            row + 2, f"the records between {numbers[row]} and {numbers[row + 1]} are damaged or absent.", ""
        )
        for row in np.flatnonzero(np.diff(numbers) > 1).tolist()
    ]


class Tob3(Reader):
    """Campbell Scientific TOB3 and TOB2 tables, from a logger's memory card."""

    def recognises(self, head: bytes) -> bool:
        return head.startswith((b'"TOB3"', b'"TOB2"'))

    def tables(self, source: Source) -> Iterator[Table]:
        library = require("camp2ascii", "tob3")
        check_fits(10 * source.path().stat().st_size)
        columns = campbell_columns(*_header(source, 6)[0][2:5])

        def read(wanted: Sequence[int], numeric: Collection[int]) -> Iterator[Batch]:
            with tempfile.TemporaryDirectory(prefix="shm-daemon-") as folder:
                frames = list(library.camp2ascii([source.path().absolute()], folder, output_format=4))
            for frame in frames:
                frame = frame.reset_index()
                chosen = [frame[table.columns[place].title].to_numpy() for place in wanted]
                for first in range(0, len(frame), 1 << 15):
                    parts = [values[first : first + (1 << 15)] for values in chosen]
                    rows = np.arange(first, min(first + (1 << 15), len(frame))) + 1
                    yield Batch(list(map(_as_written, parts)), rows)
                yield Batch([_as_written(values[:0]) for values in chosen], np.arange(0), _gaps(frame))

        table = Table([Column("TIMESTAMP"), *columns], read, decimal=".")
        yield table
