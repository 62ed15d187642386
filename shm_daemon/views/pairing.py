"""Readings of all channels at shared moments, so that any one can be drawn against another.

A chart's own rows will not do: they are each period's extremes, which differ from channel to channel and
would exaggerate the scatter.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shm_daemon.arrays import Array
from shm_daemon.views.thinning import Integers, series_numbers, times_of
from shm_daemon.views.titles import Row

_RECENT = 500
"""Readings from which a channel's usual interval is taken. A summary has not thinned these."""


class _Series(NamedTuple):
    channel: str
    times: Integers
    values: Array
    step: int

    def near(self, moments: Integers) -> Integers:
        """The places of the readings nearest to these, where they are within one interval."""
        after = np.minimum(np.searchsorted(self.times, moments), len(self.times) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(moments - self.times[before] < self.times[after] - moments, before, after)
        return np.unique(nearest[np.abs(self.times[nearest] - moments) <= self.step])


def at_shared_moments(readings: pa.Table, count: int) -> list[Row]:
    """About `count` sound readings of each channel, with its usual interval as `step`."""
    table = readings.select(["time", "channel", "value"]).filter(
        pc.and_(readings["flag"].is_null(), readings["value"].is_valid())
    )
    numbers, times, values = series_numbers(table, ("channel",)), times_of(table), table["value"].to_numpy()
    order, found = np.lexsort((times, numbers)), []
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
        step = int(np.median(np.diff(times[rows[-_RECENT:]]))) if len(rows) > 1 else 0
        found.append(_Series(table["channel"][int(rows[0])].as_py(), times[rows], values[rows], step))
    if len(found) < 2:
        return []
    moments = np.zeros(0, np.int64)
    # The slowest channel chooses first, since a faster one has a reading near any moment.
    for series in sorted(found, key=lambda each: -each.step):
        if len(series.near(moments)) < min(len(series.times), count // 2):
            evenly = np.linspace(0, len(series.times) - 1, count).round().astype(int)
            moments = np.union1d(moments, series.times[evenly])
    return [
        {"channel": channel, "step": step, "time": times[kept].tolist(), "value": values[kept].tolist()}
        for (channel, times, values, step), kept in ((each, each.near(moments)) for each in found)
    ]
