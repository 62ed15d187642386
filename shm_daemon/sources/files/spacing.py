"""Cuts the rows of a sampled signal into runs whose times are start + i / rate."""

import numpy as np

from shm_daemon.arrays import Indices
from shm_daemon.errors import InputError
from shm_daemon.plugin.times import SECOND, format_time
from shm_daemon.sources.calibration import RATE_TOLERANCE

_RESOLUTIONS = (3600 * SECOND, 60 * SECOND, SECOND, 100_000, 10_000, 1000, 100, 10, 1)


def resolution(times: Indices) -> int:
    """The last digit to which the times are written."""
    common = int(np.gcd.reduce(np.diff(times)))
    return next(step for step in _RESOLUTIONS if common % step == 0)


def stamps(times: Indices) -> tuple[Indices, bool]:
    """The rows whose times count, and whether times are coarse: then only the first to bear each does."""
    changes = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
    coarse = 10 * len(changes) < 9 * len(times)
    return (changes if coarse else np.arange(len(times))), coarse


class Spacing:
    """A run ends where a written time is further from its place on the grid than rounding explains.

    So a gap begins a new run, and so does a drifting clock: no sample moves by more than that.
    """

    def __init__(self, rate: float) -> None:
        self._period = SECOND / rate
        self._origin = 0.0
        self._base: int | None = None
        """The first time. The present run puts sample i at `_base + _origin + i * _period`."""
        self._count = 0
        self._last: int | None = None

    def runs(self, times: Indices, count: int) -> list[tuple[int, int]]:
        """Each run's first row and time, among the first `count` rows. Later rows are a look ahead."""
        base = int(times[0]) if self._base is None else self._base
        # How far each time is from where the present run would put it.
        lag = (times - base) - self._origin - (self._count + np.arange(len(times))) * self._period
        cuts = [(0, 0.0)]
        if np.abs(lag[:count]).max() > self._period / 2:
            cuts = self._cuts(times, lag, count)
        runs = [
            (row, base + round(self._origin + shift + (self._count + row) * self._period))
            for row, shift in cuts
        ]
        self._base, self._last = base, int(times[count - 1])
        self._origin += cuts[-1][1]
        self._count += count
        return runs

    def _cuts(self, times: Indices, lag: np.ndarray, count: int) -> list[tuple[int, float]]:
        period, digit = self._period, resolution(times)
        rows, coarse = stamps(times)
        sizes = np.diff(rows, append=len(times))
        if coarse:
            tolerance = max(1.5, float(np.median(sizes)) / 4) * period
        else:
            tolerance = max(period / 2, 0 if abs(period / digit - round(period / digit)) < 1e-9 else digit)
            tolerance = min(tolerance, 0.99 * period)
        self._check(times, rows, digit, coarse)
        cuts, shift = [(0, 0.0)], 0.0
        continued = coarse and times[0] == self._last
        lags = lag[rows].tolist()
        for index, row in enumerate(rows[rows < count].tolist()):
            begins = self._base is None and not row
            if (abs(lags[index] - shift) <= tolerance and not begins) or (continued and not row):
                continue
            shift = lags[index]
            # A run that begins part-way through a second is placed by where that second ends.
            if coarse and index + 1 < len(rows) and times[rows[index + 1]] - times[row] == digit:
                shift = max(shift, lags[index + 1]) if lags[index + 1] - shift >= 0.99 * period else shift
            cuts[len(cuts) - (not row) :] = [(row, shift)]
        return cuts

    def _check(self, times: Indices, rows: Indices, digit: int, coarse: bool) -> None:
        """Gaps are fine. But over some span of rows, short or long, the usual spacing must be the period."""
        rows = rows[1:] if coarse else rows  # the first second may be incomplete
        if len(rows) < 2 or rows[-1] - rows[0] < 4:
            return
        usual = []
        for span in (span for span in (1, 4, 16, 64, 256) if span < len(rows)):
            counts = rows[span:] - rows[:-span]
            usual.append(float(np.median((times[rows[span:]] - times[rows[:-span]]) / counts)))
            rounding = self._period if coarse else min(digit, self._period) * bool(self._period % digit)
            slack = rounding / float(np.median(counts)) if 4 * span >= len(rows) else 0
            if abs(usual[-1] - self._period) <= RATE_TOLERANCE * self._period + slack:
                return
        in_bursts = coarse and usual[0] > self._period and np.median(np.diff(times[rows])) > digit
        if not in_bursts:
            found = (
                f"{SECOND / usual[-1]:.6g} rows a second" if usual[-1] > 0 else "times that do not increase"
            )
            raise InputError(
                f"from {format_time(int(times[0]))} it has {found}, but the channel's rate is "
                f"{SECOND / self._period:.6g}. Correct the rate, or the times."
            )
