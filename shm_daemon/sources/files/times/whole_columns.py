"""Splits, joins and reads whole columns of times at once, through Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.arrays import Indices
from shm_daemon.plugin.times import SECOND
from shm_daemon.sources.files.cells import texts
from shm_daemon.sources.files.times.columns import (
    times_of_day,
    without_midnight,
)
from shm_daemon.sources.files.times.epochs import (
    NO_TIME,
)


def microseconds(cells: Any) -> Indices:
    counts: Indices = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if cells.type.unit == "ns":
        return np.where(counts == NO_TIME, NO_TIME, (counts // 500 + 1) // 2)
    tick = {"s": SECOND, "ms": 1000, "us": 1}[cells.type.unit]
    return np.where(counts == NO_TIME, NO_TIME, np.clip(counts, -(10**18) // tick, 10**18 // tick) * tick)


def as_iso(cells: Any) -> Any:
    """Timestamps if every cell is in ISO 8601, which Arrow reads a hundred times faster than Python."""
    first = (len(cells) and cells[0].as_py()) or ""
    zone = "UTC" if any(mark in first[10:] for mark in "Z+-") else None
    for unit in ("us", "ns") if first[4:5] == "-" else ():
        try:
            return pc.cast(cells, pa.timestamp(unit, zone))
        except pa.ArrowInvalid:
            continue
    return None


def without_times(cells: Any) -> Any:
    return pc.replace_substring_regex(
        cells, r"[T ,_-]+\d\d?:\d\d(:[\d.,]+)?( ?[APap][Mm])?( ?[A-Z]+| ?[-+][\d:]+)?$", ""
    )


def halves(cells: Any) -> tuple[Any, Any]:
    """What comes before the last space, and after it."""
    parts = pc.split_pattern(
        pc.binary_join_element_wise(" ", cells.fill_null(""), ""), " ", max_splits=1, reverse=True
    )
    return pc.list_element(parts, 0), pc.list_element(parts, 1)


def side_by_side(days: Any, hours: Any) -> Any:
    pairs = zip(texts(days), times_of_day(hours), strict=True)
    return pa.array(
        [f"{without_midnight(day)} {time or '?'}" if day else time for day, time in pairs], pa.string()
    )
