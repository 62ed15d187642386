"""Named arrays: those of one length make a table, with time along a matrix's longer side."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shm_daemon.plugin import InputError
from shm_daemon.plugin.readers import (
    MAX_COLUMNS,
    Column,
    Reader,
    Source,
    Table,
    array_table,
    check_fits,
)

_RATES = ("fs", "rate", "sample_rate", "sampling_rate", "samplerate")

Variables = Callable[[Source], Iterator[Mapping[str, Any]]]
"""Yields once: the file's arrays by name, which may be read from disk as they are sliced."""


@dataclass(frozen=True)
class _Vector:
    """A column or row of a matrix, or a field of a structured array."""

    array: Any
    index: int | str | None

    def __getitem__(self, rows: slice) -> Any:
        if self.index is None:
            return self.array[rows]
        if isinstance(self.index, str):
            return self.array[rows][self.index]
        tall = self.array.shape[0] >= self.array.shape[1]
        return self.array[rows, self.index] if tall else self.array[self.index, rows]


def _vectors(name: str, array: Any, named: bool) -> Iterator[tuple[Column, int | str | None]]:
    if array.ndim == 1 and array.dtype.names:
        yield from ((Column(field), field) for field in array.dtype.names)
    elif array.dtype.kind in "fiubMmU" and array.ndim in (1, 2):
        count = 1 if array.ndim == 1 else min(array.shape)
        if count == 1:
            yield Column(name, anonymous=not named), None if array.ndim == 1 else 0
        elif count <= MAX_COLUMNS:
            yield from ((Column(f"{name}_{index + 1}", anonymous=True), index) for index in range(count))


def _load(
    variables: Variables, source: Source, places: list[tuple[str, int | str | None]], wanted: Sequence[int]
) -> Iterator[list[_Vector]]:
    for arrays in variables(source):
        yield [_Vector(arrays[places[position][0]], places[position][1]) for position in wanted]


def tables_of(variables: Variables, source: Source) -> Iterator[Table]:
    alike = defaultdict(list)
    rate = None
    for arrays in variables(source):
        for name, array in arrays.items():
            if array.size > 1:
                named = name not in ("arr_0", "")
                for column, index in _vectors(name or source.name.stem, array, named):
                    alike[max(array.shape)].append((column, (name, index)))
            elif array.size and array.dtype.kind in "fiu" and (number := float(np.ravel(array)[0])):
                key = name.lower().rpartition(".")[2]
                rate = number if key in _RATES else 1 / number if key == "dt" else rate
    if not alike:
        raise InputError("it holds no vector or matrix of real numbers.")
    for length, members in alike.items():
        load = partial(_load, variables, source, [place for _, place in members])
        table = array_table([column for column, _ in members], length, load)
        # One stated rate cannot be meant for arrays of different lengths.
        yield replace(table, rate=rate if rate and 0 < rate < math.inf and len(alike) == 1 else None)


@dataclass(frozen=True)
class Mapped:
    """An `.npy` file, mapped anew for each slice so that pages already read do not stay in memory."""

    path: Path

    def _open(self) -> Any:
        return np.load(self.path, mmap_mode="r", allow_pickle=False)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._open(), name)

    def __getitem__(self, key: Any) -> Any:
        return np.array(self._open()[key])


def _numpy_variables(source: Source) -> Iterator[Mapping[str, Any]]:
    with source.open() as stream:
        zipped = stream.read(2) == b"PK"
    if not zipped:
        yield {"": Mapped(source.path())}
        return
    with zipfile.ZipFile(source.path()) as archive:
        check_fits(sum(member.file_size for member in archive.infolist()))
    with source.path().open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        yield dict(file)


class NumPy(Reader):
    """NumPy arrays (npy, npz), never pickled ones."""

    suffixes = (".npy", ".npz")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"\x93NUMPY")

    def tables(self, source: Source) -> Iterator[Table]:
        return tables_of(_numpy_variables, source)
