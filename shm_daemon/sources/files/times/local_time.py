"""From a wall clock to UTC, through the hour that a clock change repeats or skips."""

from collections.abc import Callable, Iterator
from datetime import timedelta, timezone, tzinfo
from functools import cached_property
from itertools import groupby

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.plugin.times import SECOND, to_datetime

_QUARTER_HOUR = 900 * SECOND  # clocks change on one
_MICROSECOND = timedelta(microseconds=1)


class LocalTime:
    def __init__(self, zone: tzinfo, everything: Callable[[], Iterator[tuple[Indices, Indices]]]) -> None:
        """`everything` goes through the table's rows and their wall-clock times, if need be."""
        self._zone, self._everything = zone, everything

    def _offsets(self, walls: Indices) -> tuple[Indices, Indices]:
        """Before and after a change. The first is larger in a repeated hour, and smaller in a skipped one."""
        quarters, inverse = np.unique(walls // _QUARTER_HOUR, return_inverse=True)
        offsets = np.zeros((len(quarters), 2), np.int64)
        for index, quarter in enumerate(quarters.tolist()):
            moment = to_datetime(quarter * _QUARTER_HOUR).replace(tzinfo=None)
            both = self._zone.utcoffset(moment), self._zone.utcoffset(moment.replace(fold=1))
            offsets[index] = [(offset or timedelta()) // _MICROSECOND for offset in both]
        return offsets[inverse, 0], offsets[inverse, 1]

    def to_utc(self, rows: Indices, walls: Indices) -> tuple[Indices, dict[int, str]]:
        """The times, and by position the reason for each that cannot be told."""
        if isinstance(self._zone, timezone):
            return walls - self._zone.utcoffset(None) // _MICROSECOND, {}
        before, after = self._offsets(walls)
        times, faults = walls - before, {}
        unsettled = before != after
        if (before > after).any():
            for first, last, is_later in self._passes:
                inside = (before > after) & (rows >= first) & (rows <= last)
                times[inside] += (before - after)[inside] * is_later
                unsettled &= ~inside
        for index in np.flatnonzero(unsettled).tolist():
            what = (
                "is skipped by the clock change in {}. If the logger keeps no summer time, set its timezone"
            )
            if before[index] > after[index]:
                what = "comes twice in {}, and the rows around it do not tell which this is. Give its offset"
            wall = to_datetime(int(walls[index]))
            faults[index] = f"{wall:%Y-%m-%d %H:%M:%S} {what.format(self._zone)}."
        return times, faults

    def _stamps(self) -> Iterator[tuple[int, int, int]]:
        """For each row: its second, the seconds of the repeated hour if it is in one, and its number."""
        for rows, walls in self._everything():
            before, after = self._offsets(walls)
            repeated = np.maximum(before - after, 0) // SECOND
            yield from zip((walls // SECOND).tolist(), repeated.tolist(), rows.tolist(), strict=True)

    @cached_property
    def _passes(self) -> list[tuple[int, int, bool]]:
        """The first and last row of each pass through a repeated hour, and whether it is the later pass."""
        passes = []
        previous: _Stamp | None = None
        run: list[_Stamp] = []
        length = 0
        for (second, repeated), group in groupby(self._stamps(), lambda stamp: stamp[:2]):
            stamp = second, np.array([row for _, _, row in group])
            if repeated:
                run.append(stamp)
                length = repeated
                continue
            if run:
                passes += _settle(previous, run, stamp, length)
            previous, run = stamp, []
        return passes + (_settle(previous, run, None, length) if run else [])


_Stamp = tuple[int, Indices]
"""A second on the wall clock, and the consecutive rows that are in it."""


def _settle(
    before: _Stamp | None, run: list[_Stamp], after: _Stamp | None, hour: int
) -> list[tuple[int, int, bool]]:
    """The passes in a run of repeated times: evident if the clock turns back just once, by about the hour."""
    around = [stamp for stamp in (before, after) if stamp]
    if not around:
        direction = 1 if 2 * int((np.diff([second for second, _ in run]) > 0).sum()) >= len(run) else 0
    else:
        direction = int(np.sign(run[0][0] - before[0] if before else around[0][0] - run[-1][0]))
    if len(run) == 1 and around and len(rows := run[0][1]) == 2 * len(around[0][1]):  # hourly: 02:00, 02:00
        run = [(run[0][0], half) for half in np.split(rows, 2)]
    steps = direction * np.diff([stamp[0] for stamp in (before, *run, after) if stamp])
    turns = np.flatnonzero(steps <= 0)
    if len(turns) != 1 or not (steps > 0).any() or steps[turns[0]] + hour > max(3 * steps.max(), hour // 2):
        return []
    split = int(turns[0]) + (before is None)
    if not 0 < split < len(run):
        return []
    return [
        (int(run[0][1][0]), int(run[split - 1][1][-1]), direction < 0),
        (int(run[split][1][0]), int(run[-1][1][-1]), direction > 0),
    ]
