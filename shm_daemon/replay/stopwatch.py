"""Finds out early that a replay will be slow because of its assessments, and what would help.

A monitor has no clock, and an assessment after every reading cannot be timed apart from the readings. So
once a replay looks long, a copy that hardly assesses takes the same records for a moment, and the two times
are compared. The copy is thrown away, so the results do not depend on any of this.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from shm_daemon.monitor.monitor import Monitor
from shm_daemon.plugin import YEAR, Record, Rejection
from shm_daemon.plugin.times import parse_duration
from shm_daemon.replay.spacing import assessed_every, is_scheduled

LONG_SECONDS = 60.0
_LAP_SECONDS = 1.0
"""Long enough to average over a few resamplings."""
_SHORTEST_LAP_SECONDS = 0.1
_LEAST_SAVING = 0.25
"""A smaller share of the time is within the noise of two laps, and not worth a word."""
_MOST_SLOWING = 2
_RESTING = 4
"""After a comparison that showed nothing, the next waits until the replay is this many times as old."""
_AFFORDABLE_SECONDS = 10.0
"""What the assessments may cost at the interval that is suggested."""
_INTERVALS = ("1 min", "10 min", "1 h", "6 h", "1 d", "7 d", "30 d", "1 y")


@dataclass(frozen=True)
class _Mark:
    seconds: float
    done: float
    assessments: int
    now: int | None


class Stopwatch:
    """`rounds` is how many replays like this one must run one after the other."""

    def __init__(
        self, warn: Callable[[str], None], rounds: int = 1, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._warn, self._rounds, self._clock = warn, rounds, clock
        self._lap = max(_LAP_SECONDS / rounds, _SHORTEST_LAP_SECONDS)
        self._started: float | None = None
        self._due = self._lap
        """The age of the replay at which the present lap ends. The first only warms the caches up."""
        self._mark: _Mark | None = None
        self._read = self._fed = 0.0
        self._twin: Monitor | None = None
        self._twin_seconds = 0.0
        self._warned = False

    def progress(self, done: float) -> None:
        """The share of the input that has been read, which is a batch ahead of what has been fed."""
        self._read = done

    def before(self, monitor: Monitor, batch: Sequence[Record | Rejection]) -> None:
        """Call it with each batch that is about to be fed."""
        if self._warned:
            return
        if self._started is None:
            self._started = self._clock()
        age = self._clock() - self._started
        if age >= self._due and self._fed > (self._mark.done if self._mark else 0):
            self._end_lap(monitor, _Mark(age, self._fed, monitor.counts["assessments"], monitor.now))
        self._fed = self._read
        if self._twin:
            began = self._clock()
            self._twin.absorb([item for item in batch if not is_scheduled(item)])
            self._twin.take_results()
            spent = self._clock() - began
            self._twin_seconds += spent
            self._started += spent

    def _end_lap(self, monitor: Monitor, end: _Mark) -> None:
        start, twin = self._mark, self._twin
        self._mark, self._due, self._twin = end, end.seconds + self._lap, None
        if start is None or end.assessments == start.assessments:
            return
        seconds, laps = end.seconds - start.seconds, (1 - end.done) / (end.done - start.done)
        # Progress is uneven, so one slow lap is believed only so far beyond the pace of all before it.
        left = min(laps * seconds, _MOST_SLOWING * end.seconds * (1 - end.done) / end.done)
        whole = self._rounds * (end.seconds + left)
        if whole <= LONG_SECONDS:
            return
        if twin is None:
            self._start_twin(monitor)
            return
        share = 1 - self._twin_seconds / seconds
        if share < _LEAST_SAVING or (share < 0.5 and whole * (1 - share) > LONG_SECONDS):
            self._due = _RESTING * end.seconds
            return
        apart = ((end.now or 0) - (start.now or end.now or 0)) / (end.assessments - start.assessments)
        wanted = max(apart, monitor.structure.settings.assess_every) * share * whole / _AFFORDABLE_SECONDS
        interval = next((each for each in _INTERVALS if parse_duration(each) >= wanted), _INTERVALS[-1])
        alike = f", if the others are like '{monitor.structure.name}'" if self._rounds > 1 else ""
        self._warned = True
        self._warn(
            f"at this pace the replay takes about {_in_words(whole)}{alike}, {share:.0%} of it on "
            f'assessments. To make fewer, pass --assess-every "{interval}". Every reading still counts, but '
            "a limit that is passed only between two assessments may raise no alert."
        )

    def _start_twin(self, monitor: Monitor) -> None:
        assert self._started is not None
        began = self._clock()
        self._twin = Monitor(assessed_every(monitor.structure, 1000 * YEAR), monitor.seed)
        self._twin.restore(copy.deepcopy(monitor.state()))
        self._twin_seconds = 0.0
        self._started += self._clock() - began


def _in_words(seconds: float) -> str:
    size, unit = (3600, "hours") if seconds >= 7200 else (60, "minutes") if seconds >= 120 else (1, "seconds")
    return f"{float(f'{seconds / size:.2g}'):,.0f} {unit}"
