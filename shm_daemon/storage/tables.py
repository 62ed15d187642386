"""A monitor's rows as Arrow tables."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from types import NoneType
from typing import Any, get_args, get_type_hints

import numpy as np
import pyarrow as pa

from shm_daemon.monitor.results import DATASETS, ReadingBlock, Time
from shm_daemon.plugin import SECOND

VERSION = 2
VERSION_KEY = "shm_daemon.format"
_TYPES = {
    Time: pa.timestamp("us", "UTC"),
    str: pa.string(),
    float: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
    list[float]: pa.list_(pa.float64()),
}


@cache
def schema(dataset: str) -> pa.Schema:
    fields = [
        (
            name,
            _TYPES.get(hint) or _TYPES[next(option for option in get_args(hint) if option is not NoneType)],
        )
        for name, hint in get_type_hints(DATASETS[dataset]).items()
    ]
    fields.insert(1, ("structure", pa.string()))
    return pa.schema(fields, metadata={VERSION_KEY: str(VERSION)})


def to_table(dataset: str, structure: str, rows: Sequence[Any]) -> pa.Table:
    parts = []
    for is_block, group in groupby(rows, lambda row: isinstance(row, ReadingBlock)):
        if is_block:
            parts.append(_from_blocks(structure, list(group)))
        else:
            times, *others = zip(*group, strict=True)
            columns = [times, [structure] * len(times), *others]
            arrays = [
                pa.array(column, field.type) for column, field in zip(columns, schema(dataset), strict=True)
            ]
            parts.append(pa.Table.from_arrays(arrays, schema=schema(dataset)))
    return pa.concat_tables(parts) if parts else schema(dataset).empty_table()


def _from_blocks(structure: str, blocks: list[ReadingBlock]) -> pa.Table:
    lengths = np.array([len(block.values) for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    owners = np.repeat(np.arange(len(blocks)), lengths)
    offsets = np.arange(len(values)) - (np.cumsum(lengths) - lengths)[owners]
    steps = np.array([SECOND / block.rate for block in blocks])
    times = np.array([block.time for block in blocks])[owners] + np.rint(offsets * steps[owners]).astype(
        np.int64
    )
    if not (present := ~np.isnan(values)).all():
        times, values, owners = times[present], values[present], owners[present]
    columns = {
        "time": pa.array(times, _TYPES[Time]),
        "structure": pa.repeat(pa.scalar(structure), len(values)),
        "channel": pa.array([block.channel for block in blocks]).take(owners),
        "value": pa.array(values, pa.float64()),
        "flag": pa.array([block.flag for block in blocks], pa.string()).take(owners),
    }
    fields = schema("readings")
    arrays = [columns[f.name] if f.name in columns else pa.nulls(len(values), f.type) for f in fields]
    return pa.Table.from_arrays(arrays, schema=fields)
