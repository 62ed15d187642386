"""Weighs "a step began then" and "a trend began then" against "nothing has changed", for many onsets.

A change of size δ would add gδ to the filter's errors, where the signature g is what the filter has not
yet absorbed of it (Willsky and Jones, 1976). With J = Σ gᵀR⁻¹g and u = Σ gᵀR⁻¹z, a normal prior on δ gives
the Bayes factor in closed form. What the filter learns in unseen conditions is thereby provisional: it takes
a change for weather, g falls to zero, and g comes back when familiar conditions do.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from shm_daemon.plugin import Array
from shm_plugins.behaviour.tracker import FAST, Step, add_outer

STEP, TREND, PULSE = range(3)
"""A pulse dies away within hours, like a parked lorry's effect. It is a rival to the changes, not one."""
SIZE = 4.0
"""The prior deviation of a step, in noise deviations; and of what a trend adds in `Candidates.trend_days`."""
_SLOTS = 24
_PULSE_INTERVALS = 4
_LONGEST_PULSE_DAYS = 0.5
_PULSE_CHANCE = 1e-3
"""For each moment."""


class Candidate(NamedTuple):
    kind: int
    onset: float
    size: Array
    variance: Array
    """Of the step, or of the trend's rise in `trend_days`."""
    absorbed: Array


@dataclass
class Candidates:
    """Arrays are (kinds, slots, ...). Old onsets are merged, so that their spacing grows with their age."""

    trend_days: float
    pulse_days: float
    count: int
    total_log_odds: float
    born: Array
    """The count at which the first of a slot's onsets was added; -1 for a free slot."""
    onset: Array
    onset_variance: Array
    log_prior: Array
    log_odds: Array
    absorbed: Array
    """(channels, kinds × slots, states): what a change of size 1 would have done to the filter's mean."""
    information: Array
    score: Array

    @classmethod
    def empty(cls, channels: int, states: int, trend_days: float, interval: float) -> Self:
        shape = (3, _SLOTS)
        return cls(
            trend_days=trend_days,
            pulse_days=min(_PULSE_INTERVALS * interval, _LONGEST_PULSE_DAYS),
            count=0,
            total_log_odds=-np.inf,
            born=np.full(shape, -1.0),
            onset=np.zeros(shape),
            onset_variance=np.zeros(shape),
            log_prior=np.full(shape, -np.inf),
            log_odds=np.full(shape, -np.inf),
            absorbed=np.zeros((channels, 3 * _SLOTS, states)),
            information=np.zeros((*shape, channels, channels)),
            score=np.zeros((*shape, channels)),
        )

    @property
    def probability(self) -> float:
        return float(np.exp(-np.logaddexp(0, -self.total_log_odds)))

    def open(self, since: float, day: float, chance: float) -> None:
        """Adds the onsets between two readings, whose prior probability is `chance`."""
        self.count += 1
        for kind in STEP, TREND, PULSE:
            slot = (self.count - 1) % _SLOTS if self.count <= _SLOTS or kind == PULSE else self._merge(kind)
            at = (kind, slot)
            self.born[at], self.onset[at] = self.count, (since + day) / 2
            self.onset_variance[at] = (day - since) ** 2 / 12
            self.log_prior[at] = np.log(chance / 2)
            self.information[at] = self.score[at] = self.absorbed[:, kind * _SLOTS + slot] = 0
        self.onset[at], self.log_prior[at] = day, np.log(_PULSE_CHANCE)

    def _merge(self, kind: int) -> int:
        """Frees a slot. Of two neighbours the likelier stays, and takes over the odds of both."""
        order = np.argsort(self.born[kind])
        edges = np.append(self.born[kind, order], self.count)
        first = int(np.argmin((edges[2:] - edges[:-2]) / (self.count + 4 - edges[2:])))
        kept, freed = (kind, order[first]), (kind, order[first + 1])
        if self.log_odds[freed] - self.log_prior[freed] > self.log_odds[kept] - self.log_prior[kept]:
            kept, freed = freed, kept
        both = np.logaddexp(self.log_odds[kept], self.log_odds[freed])
        share = np.exp(self.log_odds[freed] - both)
        apart = self.onset_variance[freed] + (self.onset[freed] - self.onset[kept]) ** 2
        self.onset_variance[kept] += share * (apart - self.onset_variance[kept])
        self.log_prior[kept] += both - self.log_odds[kept]
        self.born[kept] = edges[first]
        return int(freed[1])

    def update(self, day: float, step: Step, inverse: Array) -> None:
        """`inverse` is R⁻¹ for the channels present, and zero for the others."""
        ages = np.maximum(day - self.onset, 0)
        effect = (day >= self.onset).astype(float)
        effect[TREND] = ages[TREND] / self.trend_days
        effect[PULSE] *= np.exp(-ages[PULSE] / self.pulse_days)
        self.absorbed[:, :, FAST:] *= step.kept[:, None]
        left = effect.ravel() - np.matmul(self.absorbed, step.regressors[:, :, None])[:, :, 0]
        add_outer(self.absorbed, left, step.gain)
        signature = (left.T * step.precision).reshape(self.score.shape)
        pull = inverse @ step.errors
        # Errors that are each plausible can be wild together; one moment may say only so much.
        weight = min(1.0, (8 + 3 * step.present.sum()) / max(pull @ step.errors, 1e-9))
        self.score += signature * (weight * pull)
        self.information += signature[..., :, None] * signature[..., None, :] * (weight * inverse)
        self.log_odds = self.log_prior + self._log_factor()
        steps, trends, pulses = np.logaddexp.reduce(self.log_odds, axis=1)
        changes = np.logaddexp(steps, trends)
        # A pulse can explain new evidence away, but not what was there before it.
        self.total_log_odds = float(max(changes - np.logaddexp(0, pulses), min(changes, self.total_log_odds)))

    def _prior_variances(self) -> Array:
        """SIZE², or for a change that is plainly larger, the variance that suits it best."""
        own = np.diagonal(self.information, axis1=2, axis2=3) + 1e-60
        return np.asarray(np.maximum((self.score**2 - own) / own**2, SIZE**2))

    def _log_factor(self) -> Array:
        """A change is as likely to be in one channel alone as in all. A wider prior pays for its width."""
        variances, channels = self._prior_variances(), self.score.shape[2]
        price = np.log(variances / SIZE**2) / 4
        own = variances * np.diagonal(self.information, axis1=2, axis2=3) + 1
        single = (variances * self.score**2 / own - np.log(own)) / 2 - price
        if channels == 1:
            return np.asarray(single[..., 0])
        sizes = np.sqrt(variances)
        precision = self.information * sizes[..., None] * sizes[..., None, :] + np.eye(channels)
        score = self.score * sizes
        fitted = (np.linalg.solve(precision, score[..., None])[..., 0] * score).sum(axis=2)
        joint = (fitted - np.linalg.slogdet(precision)[1]) / 2 - price.sum(axis=2)
        alone = np.logaddexp.reduce(single, axis=2) - np.log(channels)
        return np.asarray(np.logaddexp(alone, joint) - np.log(2))

    def weights(self) -> Array:
        """Each candidate's probability, given that there was a change."""
        weights = np.exp(self.log_odds[:PULSE] - self.log_odds[:PULSE].max())
        return np.asarray(weights / weights.sum())

    def likeliest(self) -> Candidate:
        kind = int(np.argmax(self.weights().sum(axis=1)))
        slot = int(np.argmax(self.log_odds[kind]))
        information, score = self.information[kind, slot], self.score[kind, slot]
        covariance = np.linalg.inv(information + np.diag(1 / (4 * self._prior_variances()[kind, slot])))
        absorbed = self.absorbed[:, kind * _SLOTS + slot]
        return Candidate(
            kind, float(self.onset[kind, slot]), covariance @ score, np.diag(covariance), absorbed
        )

    def onset_moments(self) -> tuple[float, float]:
        """The mean and variance of the onset, in days."""
        weights, onset = self.weights(), self.onset[:PULSE]
        mean = float((weights * onset).sum())
        return mean, float((weights * ((onset - mean) ** 2 + self.onset_variance[:PULSE])).sum())
