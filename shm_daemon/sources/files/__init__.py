"""Recorded files in, records out."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from shm_daemon.config.structure import Structure
from shm_daemon.config.units import conversion
from shm_daemon.errors import InputError
from shm_daemon.plugin import Action, Record, Rejection, Value, parse_time
from shm_daemon.plugin.records import parse_bound, parse_number


def draft_structure(path: Path) -> str:
    raise InputError(f"{path}: drafting is not available yet.")


def read_files(
    structure: Structure,
    inputs: Sequence[Path],
    *,
    start: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Record | Rejection]:
    for path in inputs:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        yield from _read(structure, path, structure.context.built if start is None else start)
    if progress:
        progress(1.0)


def _read(structure: Structure, path: Path, start: int) -> Iterator[Record | Rejection]:
    if path.suffix == ".parquet":
        table = pyarrow.parquet.read_table(path)
    else:
        tabs = b"\t" in pa.input_stream(path).read(200)
        table = pyarrow.csv.read_csv(
            path, parse_options=pyarrow.csv.ParseOptions(delimiter="\t" if tabs else ",")
        )
    columns, units = {}, {}
    for title in table.column_names:
        match = re.fullmatch(r"(.*?)\s*(?:[\[(](.*)[\])])?", title)
        assert match
        columns[match[1].lower()], units[match[1].lower()] = table[title].to_pylist(), match[2]
    clock = (structure.settings.time_column or "time").lower()
    wanted = {n: k for n, c in structure.channels.items() if (k := (c.column or n).lower()) in columns}
    if not wanted or not {clock, "age"} & set(columns):
        raise InputError(f"{path}: no column for the time or a channel. Found: {', '.join(columns)}.")
    if clock not in columns:
        times = [structure.context.time(age) for age in columns["age"]]
    elif isinstance(columns[clock][0], int | float) and columns[clock][0] < 1e8:
        times = [start + round(seconds * 1e6) for seconds in columns[clock]]
    else:
        times = [parse_time(cell, structure.context.timezone) for cell in columns[clock]]
    factors = {
        n: conversion(units[k], u) if units[k] and (u := structure.channels[n].unit) else (1.0, 0.0)
        for n, k in wanted.items()
    }
    if rate := next(filter(None, (structure.channels[name].rate for name in wanted)), None):
        blocks = {
            n: np.array(columns[k], dtype=float) * factors[n][0] + factors[n][1] for n, k in wanted.items()
        }
        for i in range(0, len(times), 16384):
            yield Record(times[0] + round(i * 1e6 / rate), {n: b[i : i + 16384] for n, b in blocks.items()})
        return
    for row, time in enumerate(times):
        values: dict[str, Value] = {}
        for name, key in wanted.items():
            if (cell := columns[key][row]) not in (None, ""):
                try:
                    values[name] = parse_number(str(cell)) * factors[name][0] + factors[name][1]
                except InputError as error:
                    if name in structure.text_channels or parse_bound(cell):
                        values[name] = cell
                    else:
                        yield Rejection(f"{path}:{row + 2}", str(error), str(cell), time)
        extra = {
            k: columns[k][row] or None for k in ("action", "target", "value", "id", "note") if k in columns
        }
        action = (
            Action(extra["action"], extra.get("target"), extra.get("value")) if extra.get("action") else None
        )
        yield Record(time, values, action, extra.get("id"), extra.get("note"))
