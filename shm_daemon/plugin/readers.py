"""Plugins that read a file format.

A reader only finds the tables in a file and hands over their cells. Matching columns to channels, dates,
decimal marks, units, gaps and repeats are then dealt with in the same way for every format.
"""

import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from functools import partial
from pathlib import Path, PurePath
from typing import Any, BinaryIO, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from shm_daemon.arrays import Array, Indices
from shm_daemon.errors import InputError
from shm_daemon.plugin.times import SECOND, from_datetime

MAX_IN_MEMORY = 2 << 30
"""Bytes of a file, or of its arrays, in a format that can only be read whole."""
MAX_COLUMNS = 20_000

_FREE_BYTES, _MAX_EXPANSION = 32 << 20, 200
_LIKE_THOUSANDS = re.compile(r"-?[0-9]{1,3}\.[0-9]{3}")


@dataclass(frozen=True)
class Column:
    title: str
    unit: str | None = None
    """The unit that the format states apart from the title."""
    aliases: tuple[str, ...] = ()
    anonymous: bool = False
    """The title is made up, so the column may be matched to a channel by its position."""
    describes: bool = False
    """It can tell whose readings a row holds, but is no reading itself."""


class Fault(NamedTuple):
    """A row that could not be split into cells."""

    row: int
    reason: str
    payload: str


@dataclass(frozen=True)
class Batch:
    cells: Sequence[Any]
    """An Arrow array for each column asked for: text as written, numbers, timestamps or durations."""
    rows: Indices
    """Each row's line or number in the file, increasing."""
    faults: Sequence[Fault] = ()
    done: float | None = None
    """Accepted and unused: progress is told from the rows."""


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    read: Callable[[Sequence[int], Collection[int]], Iterator[Batch]]
    """Takes the positions of the columns wanted, and those of them whose text may be parsed as plain
    floats. It is called several times and often abandoned, so start afresh, with a small batch."""
    name: str = ""
    """The sheet or group, in a file that can hold several."""
    clock: int | None = None
    """The column of times, where the format fixes it."""
    rate: float | None = None
    """Samples a second, where the format states it."""
    origin: datetime | None = None
    """What relative times count from when the user gives no start."""
    bare: bool = False
    """Plain arrays, which are expected to come without times."""
    decimal: str | None = None
    """The decimal mark, where the format fixes it."""
    remarks: Sequence[str] = ()
    """The lines above the titles, which may state a time zone or a start."""
    header_row: int | None = None
    """Where the titles were found, as the setting of that name would say it."""


class Source(ABC):
    """One file, perhaps compressed or inside an archive, and what the user has said about it."""

    name: PurePath
    """Without a suffix such as `.gz`."""
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    header_row: int | None = None
    rates: Collection[float] = ()
    """Those of the structure's channels, for a format that rounds its time step."""

    @abstractmethod
    def open(self) -> BinaryIO:
        """The decompressed bytes, to be read in order."""

    @abstractmethod
    def path(self) -> Path:
        """A real file with those bytes, for libraries that seek."""

    @abstractmethod
    def knows(self, title: str) -> bool:
        """Whether a column of this title would be used, which helps to find a header."""

    def wants(self, title: str) -> bool:
        """Whether it is the title of a channel, which helps to choose among a file's tables."""
        return False

    @abstractmethod
    def is_unit(self, text: str) -> bool: ...


class Reader(ABC):
    """Entry point group `shm_daemon.readers`. The docstring's first line describes it to users."""

    suffixes: ClassVar[tuple[str, ...]] = ()
    """In lower case. They pick the files of a folder, and the reader if none recognises the content."""

    def recognises(self, head: bytes) -> bool:
        """Whether a file that begins with these bytes is surely in this format."""
        return False

    @abstractmethod
    def tables(self, source: Source) -> Iterable[Table]:
        """Keep no file open between reads: a folder can hold thousands."""


def require(module: str, extra: str = "formats") -> Any:
    """A library that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading this format needs {module}. Install it with: pip install 'shm-daemon[{extra}]'"
        ) from None


def check_expansion(packed: int, unpacked: int) -> None:
    """Refuses a decompression bomb. Measurements shrink by a factor of 3 to 30."""
    if unpacked > _FREE_BYTES + _MAX_EXPANSION * packed:
        raise InputError(
            f"it expands to more than {_MAX_EXPANSION} times its size. If it is genuine, unpack it first."
        )


def check_fits(size: int) -> None:
    if size > MAX_IN_MEMORY:
        raise InputError(
            f"this format is read whole, and the limit for that is {MAX_IN_MEMORY >> 30} GB. "
            "Split the file, or save it as Parquet."
        )


def as_text(cell: object) -> str:
    """A typed cell as a table would spell it."""
    if isinstance(cell, float):
        text = repr(cell)
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, date | time):
        return cell.isoformat()
    return "" if cell is None else str(cell).encode(errors="replace").decode()


def as_array(cells: Sequence[object]) -> Any:
    """Python values as a column of a `Batch`: numbers if all are numbers, else text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        try:
            return pa.array(cells, pa.float64() if float in kinds else pa.int64())
        except (OverflowError, pa.ArrowInvalid):
            pass
    return pa.array([as_text(cell) for cell in cells], pa.string())


def time_axis(start: datetime | None, seconds: Array) -> Any:
    """A column of times; relative ones if `start` is None, and local ones if it has no time zone."""
    unknown = ~(np.abs(seconds) < 1e11)
    offsets = np.rint(np.where(unknown, 0, seconds) * SECOND).astype(np.int64)
    if start is None:
        return pa.array(offsets, pa.duration("us"), mask=unknown)
    kind = pa.timestamp("us", "UTC" if start.tzinfo else None)
    return pa.array(from_datetime(start) + offsets, kind, mask=unknown)


@dataclass(frozen=True)
class Axis:
    """Sample i is at start + offset + i / rate."""

    rate: float
    start: datetime | None = None
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.rate < np.inf:
            raise InputError(f"it states a rate of {self.rate} samples a second.")


def array_table(
    columns: Sequence[Column],
    length: int,
    load: Callable[[Sequence[int]], Iterator[Sequence[Any]]],
    axis: Axis | None = None,
) -> Table:
    """A table of equally long arrays, with a column of times added if there is an `axis`.

    `load` takes column positions and yields once, an array or anything that slices into one for each;
    being a generator, it can keep a file open meanwhile.
    """
    read = partial(_slices, len(columns), length, load, axis)
    if axis is None:
        return Table(columns, read, bare=True)
    return Table([*columns, Column("time")], read, clock=len(columns), rate=axis.rate)


def _slices(
    count: int,
    length: int,
    load: Callable[[Sequence[int]], Iterator[Sequence[Any]]],
    axis: Axis | None,
    wanted: Sequence[int],
    numeric: Collection[int],
) -> Iterator[Batch]:
    stored = [position for position in wanted if position < count]
    step = max(1024, min(32_768, 2**21 // (len(stored) + 1)))
    for arrays in load(stored):
        for first in range(0, length, step):
            rows = np.arange(first, min(first + step, length))
            cells = {}
            for position, array in zip(stored, arrays, strict=True):
                part = np.asarray(array[first : first + len(rows)])
                cells[position] = pa.array(part.astype(part.dtype.newbyteorder("=")))
            if axis:
                cells[count] = time_axis(axis.start, axis.offset + rows / axis.rate)
            yield Batch([cells[position] for position in wanted], rows + 1)
