"""A level that every reading and every sample is held against, with a dead band and a dwell time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Array, Indices, Mask
from shm_daemon.config.derived import Trigger
from shm_daemon.monitor.derived.formulas import Reading, sample_times
from shm_daemon.plugin import SECOND, Notice, format_time

_SAMPLED_CALM, _EVENT_LASTS = 60 * SECOND, 3600 * SECOND
"""A vibration passes through zero in every cycle, and an event is over as soon as it is known."""


@dataclass
class TriggerState:
    firing: bool = False
    time: int | None = None
    value: float | None = None
    """The latest."""
    worst: float | None = None
    worst_at: int = 0
    """Since it last fired."""
    since: int | None = None
    """When the present run began that would change its state; for events, the last that was past the
    level."""
    late_since: int | None = None
    """The same among late readings, which can only raise the alert."""


class Level:
    """`post` takes a time and a notice."""

    def __init__(self, name: str, trigger: Trigger, post: Callable[[int, Notice], None]) -> None:
        self._name, self._settings, self._info, self._post = name, trigger.settings, trigger.info, post
        settings, self.state = trigger.settings, TriggerState()
        self._sign = -1.0 if settings.above is None else 1.0
        self._clears_at = settings.level if settings.clears_at is None else settings.clears_at
        usual = _EVENT_LASTS if self._info.momentary else _SAMPLED_CALM if self._info.rate else 0
        self._calm = usual if settings.clears_after is None else settings.clears_after

    def see(self, start: int, reading: Reading, may_clear: bool) -> None:
        values, state = np.atleast_1d(reading), self.state
        heights, level = self._sign * values, self._sign * self._settings.level
        in_order = state.time is None or start >= state.time
        end = start + round((len(values) - 1) * SECOND / (self._info.rate or 1.0))
        if in_order and not state.firing and heights.max() <= level:  # nearly always
            state.time, state.value, state.since = end, float(values[-1]), None
            return
        sound = ~np.isnan(values)
        times, heights = sample_times(start, self._info.rate or 1.0, len(values))[sound], heights[sound]
        self.lapse(start)
        late = 0 if state.time is None else int(times.searchsorted(state.time))
        if late:
            first, state.late_since = _lasted(
                heights[:late] > level, times[:late], state.late_since, self._settings.lasting
            )
            if first is not None and not state.firing:
                self._fire(times[first:late], heights[first:late])
        times, heights = times[late:], heights[late:]
        if len(times):
            state.time, state.value = int(times[-1]), self._sign * float(heights[-1])
        while len(times):
            changed = (
                self._cleared(times, heights, may_clear) if state.firing else self._raised(times, heights)
            )
            times, heights = times[changed + 1 :], heights[changed + 1 :]

    def _raised(self, times: Indices, heights: Array) -> int:
        """The place at which it fired, or else the last."""
        beyond = heights > self._sign * self._settings.level
        first, self.state.since = _lasted(beyond, times, self.state.since, self._settings.lasting)
        if first is None:
            return len(times) - 1
        self._fire(times[first:], heights[first:])
        return first

    def _fire(self, times: Indices, heights: Array) -> None:
        settings, state, time = self._settings, self.state, int(times[0])
        state.firing, state.worst, state.worst_at = True, self._sign * float(heights[0]), time
        state.since = max(time, state.time or time) if self._info.momentary else None
        side = "above" if self._sign > 0 else "below"
        summary = f"{settings.of} was {self._cite(state.worst)} at {format_time(time)}, "
        summary += f"{side} {self._cite(settings.level)}."
        # What is known already of the same burst says how bad it is.
        if (worst := float(heights[times - time <= self._calm].max())) > heights[0]:
            summary += f" It reached {self._cite(self._sign * worst)}."
        self._post(time, Notice(self._name, True, summary))

    def _cleared(self, times: Indices, heights: Array, may_clear: bool) -> int:
        """The place at which it resolved, or else the last."""
        state, first = self.state, None
        if not self._info.momentary:
            calm = (heights <= self._sign * self._clears_at) & may_clear
            first, state.since = _lasted(calm, times, state.since, self._calm)
        elif heights.max() > self._sign * self._settings.level:
            state.since = int(times[-1])
        last = len(times) - 1 if first is None else first
        if heights[worst := int(heights[: last + 1].argmax())] > self._sign * (state.worst or 0):
            state.worst, state.worst_at = self._sign * float(heights[worst]), int(times[worst])
        if first is not None:
            self._resolve(
                int(times[first]),
                f"{self._settings.of} is back at {self._cite(self._sign * heights[first])}.",
            )
        return last

    def lapse(self, now: int) -> None:
        """An event's alert ends with time, since no reading ever says that it is over."""
        if (
            self._info.momentary
            and self.state.firing
            and now >= (end := (self.state.since or 0) + self._calm)
        ):
            self._resolve(end, "No further event has passed the level.")

    def withdraw(self, time: int) -> bool:
        """Whether that was its latest value, which is then no longer known."""
        if found := time == self.state.time:
            if self.state.firing and self.state.since is None and self.state.worst_at == time:
                self._resolve(time, "The reading was withdrawn.")
            self.state.value = None
        return found

    def _resolve(self, time: int, why: str) -> None:
        state = self.state
        state.firing, state.since = False, None
        worst = f"At its worst it was {self._cite(state.worst or 0)}, at {format_time(state.worst_at)}."
        self._post(time, Notice(self._name, False, f"{why} {worst}"))

    def _cite(self, value: float) -> str:
        return f"{value:.5g} {self._info.unit or ''}".strip()


def _lasted(holds: Mask, times: Indices, since: int | None, dwell: int) -> tuple[int | None, int | None]:
    """The first place at which a condition has held for so long; and since when it holds at the end."""
    begins = holds & ~np.append(since is not None, holds[:-1])
    starts = np.maximum.accumulate(
        np.where(begins, times, np.iinfo(np.int64).min if since is None else since)
    )
    enough = holds & (times - np.where(holds, starts, times) >= dwell)
    return int(enough.argmax()) if enough.any() else None, int(starts[-1]) if holds[-1] else None
