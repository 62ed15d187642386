"""One structure's past as plain data, of a size that does not depend on how long the past is."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from shm_daemon.plugin import DAY
from shm_daemon.views.events import events
from shm_daemon.views.pairing import at_shared_moments
from shm_daemon.views.summaries import Summary
from shm_daemon.views.thinning import SHAPES, Shape, series_numbers, thin_by_age, thin_evenly, times_of

SPANS = (365, 30, 1)
"""The days that can be shown, besides everything."""
BUCKETS = 200
_FEWEST = 8
_CHARTED = ("reliability", "parameters", "predictions", "readings")
_MOST_EVENTS = {"alerts": 1000, "actions": 1000, "rejected": 10}


class History:
    """`seconds` bounds the reading of segments that no summary holds yet, and `store` keeps that work."""

    def __init__(self, folder: Path, structure: str, seconds: float = math.inf, store: bool = False) -> None:
        deadline = time.monotonic() + seconds
        self._tables: dict[str, pa.Table] = {}
        self._unread, self._problems = 0, []
        for dataset in SHAPES:
            try:
                table, unread = Summary(folder, dataset, structure).read(deadline - time.monotonic(), store)
            except (OSError, ValueError, KeyError) as error:
                self._problems.append(f"The history in {dataset}/ cannot be read: {error}")
            else:
                self._tables[dataset] = table
                self._unread += unread
        self._events: list[dict[str, Any]] = []
        try:
            if "readings" in self._tables:
                self._events = events(folder, structure, self._tables["readings"], BUCKETS)
        except (OSError, ValueError, KeyError) as error:
            self._problems.append(f"The history in waveforms/ cannot be read: {error}")
        charted = [times_of(self._tables[name]) for name in _CHARTED if name in self._tables]
        times = np.unique(np.concatenate([np.zeros(0, np.int64), *charted]))
        self._end = int(times[-1]) if len(times) else 0
        self.spans = [
            days
            for days in SPANS
            if (times > self._end - days * DAY).sum() >= _FEWEST and times[0] < self._end - 1.5 * days * DAY
        ]
        """Those that would show something, and something else than all."""

    def view(self, days: int | None = None, buckets: int = BUCKETS) -> dict[str, Any]:
        """Each charted data set as a list of series with their columns, and the others as rows."""
        since = None if days is None else self._end - days * DAY
        view: dict[str, Any] = {dataset: [] for dataset in (*SHAPES, "thinned", "samples")}
        for dataset, table in self._tables.items():
            shape, times = SHAPES[dataset], times_of(table)
            table = table.set_column(0, "time", pa.array(times))
            if dataset in _CHARTED:
                recent = table if since is None else table.filter(pa.array(times >= since))
                drawn = thin_evenly(recent, shape, buckets)
                view[dataset] = _series(drawn, shape)
                if dataset == "readings":
                    view["samples"] = at_shared_moments(recent, 2 * buckets)
                view["thinned"] += [dataset] * (len(drawn) < len(recent))
            else:
                view[dataset] = _events(table, shape, _MOST_EVENTS[dataset])
        span = {"days": days, "since": since, "spans": self.spans}
        return view | span | {"events": self._events, "unread": self._unread, "problems": self._problems}


def _events(table: pa.Table, shape: Shape, most: int) -> list[dict[str, Any]]:
    """The newest of each kind come first, so that a sensor that flaps cannot push out a limit's alert."""
    table = thin_by_age(table, shape)
    series, times = series_numbers(table, shape.keys), times_of(table)
    order = np.lexsort((times, series))
    later = np.searchsorted(series[order], series[order], side="right") - np.arange(len(order))
    chosen = np.sort(order[np.argsort(later, kind="stable")[:most]])
    rows: list[dict[str, Any]] = table.take(chosen[np.argsort(times[chosen], kind="stable")]).to_pylist()
    return rows


def _series(table: pa.Table, shape: Shape) -> list[dict[str, Any]]:
    series = series_numbers(table, shape.keys)
    order = np.lexsort((times_of(table), series))
    parts = np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(order) else []
    return [_columns(table.take(part), shape.keys) for part in parts]


def _columns(table: pa.Table, keys: Sequence[str]) -> dict[str, Any]:
    """A column with nothing in it is left out."""
    return {
        name: column[0].as_py() if name in keys else column.to_pylist()
        for name, column in zip(table.column_names, table.columns, strict=True)
        if column.null_count < len(column)
    }
