"""Follows a structure after learning: finds a change, holds it, and lets go when behaviour returns."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from shm_daemon.plugin import Array, State
from shm_plugins.behaviour.candidates import SIZE, STEP, Candidate, Candidates
from shm_plugins.behaviour.tracker import CONSTANT, DRIFT, FAST, LEVEL, SLOPE, Forecast, Tracker

_HAZARD = 1 / (20 * 365.25)
"""Changes a day that are expected of a sound structure."""
_HAZARD_ONCE_CHANGED = 1 / 100
_SURE = 0.99
_SETTLING = 12
"""Moments for which a change must be sure before it is confirmed, so that its size and kind are known."""


class Change(NamedTuple):
    """Means and deviations, given that there was a change: in days, and in the channels' units."""

    onset: tuple[float, float]
    size: tuple[Array, Array]
    slope: tuple[Array, Array]


@dataclass
class Detector:
    tracker: Tracker
    candidates: Candidates
    probability: float = 0.0
    sure_for: int = 0
    onset: list[float] | None = None
    """The mean and variance of the first onset, while a confirmed change lasts."""
    largest: Array | None = None
    """The confirmed change at its largest."""

    @classmethod
    def start(cls, tracker: Tracker) -> Self:
        return cls(tracker, _no_candidates(tracker))

    def update(self, day: float, values: Array, ahead: Forecast) -> None:
        tracker = self.tracker
        if day > tracker.day:
            hazard = _HAZARD if self.onset is None else _HAZARD_ONCE_CHANGED
            self.candidates.open(tracker.day, day, min(hazard * (day - tracker.day), 0.05))
        shared = self._shared_error(ahead)
        step = tracker.update(day, values, ahead)
        # Each channel's own variance has that error already: add only what its being shared adds.
        covariance = tracker.normal.correlation + np.outer(shared, shared) * (1 - 1 / step.present.sum())
        both = np.outer(step.present, step.present)
        inverse = np.linalg.inv(np.where(both, covariance, np.eye(len(values)))) * both
        self.candidates.update(day, step, inverse)
        self.probability = self.candidates.probability
        self.sure_for = self.sure_for + 1 if self.probability > _SURE else 0
        if self.sure_for >= _SETTLING:
            self._confirm()
        if self.onset is not None:
            self._follow_change()

    def _shared_error(self, ahead: Forecast) -> Array:
        """The part of each standardised error that moves all channels together.

        Where the conditions raise the noise, as frost does, the rise is taken to be an error of their effect.
        It would otherwise count as separate evidence from each channel.
        """
        rise = np.maximum(1 - 1 / ahead.typical, 0)
        return np.asarray(np.sign(self.tracker.effect(ahead.regressors)) * np.sqrt(rise))

    def _confirm(self) -> None:
        """Moves the likeliest candidate into the filter, as if it had been there since its onset."""
        found, tracker = self.candidates.likeliest(), self.tracker
        tracker.add(self._direction(found), found.size, found.variance)
        self.onset = self.onset or list(self.candidates.onset_moments())
        self.candidates, self.sure_for = _no_candidates(tracker), 0

    def _direction(self, found: Candidate) -> Array:
        """How the states must move for a change of size 1: into level and slope, out of what absorbed it."""
        direction = -found.absorbed
        if found.kind == STEP:
            direction[:, LEVEL] += 1
        else:
            direction[:, LEVEL:FAST] += np.array([-found.onset, 1]) / self.candidates.trend_days
        return direction

    def _follow_change(self) -> None:
        """The change stands until the present shift is better explained by none at all."""
        shift, variance = self.tracker.shift()
        if self.largest is None or shift @ shift > self.largest @ self.largest:
            self.largest = shift
        # A repair is never exact, and nor is the estimate of a change that came and went.
        none = _log_density(shift, variance + 0.25**2 + (0.03 * self.largest) ** 2)
        same = _log_density(shift - self.largest, variance + 0.25**2 + (0.2 * self.largest) ** 2)
        other = _log_density(shift, variance + SIZE**2 + self.largest**2)
        log_odds = np.logaddexp(same + np.log(1000), other) - none
        if log_odds > 0:
            self.probability = max(float(np.exp(-np.logaddexp(0, -log_odds))), _SURE)
        else:
            self._start_afresh(with_slope=False)

    def accept(self) -> None:
        """The present behaviour is normal from now on. It is known less well than the old one was."""
        if self.candidates.probability > 0.5:
            self._confirm()
        tracker = self.tracker
        slope = tracker.mean[:, SLOPE].copy()
        self._start_afresh(with_slope=True)
        direction = np.zeros(tracker.mean.shape)
        direction[:, CONSTANT] = 1
        tracker.add(direction, 0.0, 1.0)
        direction[:, CONSTANT], direction[:, DRIFT] = -tracker.day, 1
        tracker.add(direction, 0.0, slope**2)
        seen = np.flatnonzero(tracker.normal.basis.seen)
        tracker.covariance[:, seen, seen] += 0.1 * tracker.normal.prior[:, seen]

    def _start_afresh(self, with_slope: bool) -> None:
        self.tracker.absorb_change(with_slope)
        self.candidates = _no_candidates(self.tracker)
        self.probability, self.sure_for, self.onset, self.largest = 0.0, 0, None, None

    def change(self) -> Change:
        tracker = self.tracker
        size, size_variance = tracker.shift()
        slope, slope_variance = tracker.mean[:, SLOPE], np.maximum(tracker.covariance[:, SLOPE, SLOPE], 0)
        if self.candidates.probability > 0.5:
            found = self.candidates.likeliest()
            moves = self._direction(found)[:, LEVEL:FAST]
            now, rate = moves @ [1, tracker.day], moves[:, 1]
            size, size_variance = size + now * found.size, size_variance + now**2 * found.variance
            slope, slope_variance = slope + rate * found.size, slope_variance + rate**2 * found.variance
        onset, onset_variance = self.onset or self.candidates.onset_moments()
        unit = tracker.normal.unit
        return Change(
            (onset, onset_variance**0.5),
            (size * unit, np.sqrt(size_variance) * unit),
            (slope * unit, np.sqrt(slope_variance) * unit),
        )

    def state(self) -> State:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"tracker": self.tracker.state(), "candidates": dict(vars(self.candidates))}

    @classmethod
    def restored(cls, state: State) -> Self:
        parts: State = {
            "tracker": Tracker.restored(state["tracker"]),
            "candidates": Candidates(**state["candidates"]),
        }
        return cls(**state | parts)


def _no_candidates(tracker: Tracker) -> Candidates:
    channels, states = tracker.mean.shape
    return Candidates.empty(channels, states, float(tracker.normal.memory[0, 1]), tracker.normal.interval)


def _log_density(values: Array, variances: Array) -> float:
    return float(-(values**2 / variances + np.log(variances)).sum() / 2)
