"""Finds a small probability that the particles cannot show, by adaptive importance sampling.

Exploration gives a first proposal, and the cross-entropy method refines it. The sample is kept for later
assessments while its checks hold. If it is suspect, long subset simulation is asked too. The floor is
claimed only where a sample shows that everything beyond its edge is rarer.
"""

from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.arrays import Array
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.reliability.correction import Edge, Witnesses
from shm_daemon.reliability.exploration import NEGLIGIBLE, Descent, descend, scout
from shm_daemon.reliability.importance import Sample, Weighed, aim_again, aim_at, draw
from shm_daemon.reliability.probability import FLOOR, Probability
from shm_daemon.reliability.space import Space

_MOST_DESCENTS = 6
GOOD_COV, _TOLERABLE_COV, _POOR_COV = 0.05, 0.08, 0.15
_USUAL_PARTICLES = 4000
"""The three levels above are for this many particles, and scale with the square root of the count."""
_USELESS_COV = 0.4
"""Beyond this a handful of draws make the estimate, and its error is itself a guess."""
_MOST_AIMS, _USUAL_AIMS = 7, 3
"""Samples after the first. The further ones are for a region that the earlier ones were still finding."""
_FAR_OUT, _LEVELLED = 1e-6, 1e-4
"""A probability, and a share of the usual margin."""
_FLAT = "No failure was found, but the margin is flat, so the search could not show that there is none."
_UNREACHED = "The search did not reach the failure region, so this is only an upper bound."
_ERRATIC = "The sampling did not settle, so this is only a rough estimate."


@dataclass(frozen=True)
class Kept:
    """An importance sample, with how things stood when its regions were found."""

    sample: Sample
    opposite: bool
    age: float
    value: float
    cov: float
    sentinels: int
    rim: float
    offset: float
    """From the aimed draws' middle margin down to the level that they were aimed at."""


@dataclass(frozen=True)
class Found:
    probability: Probability
    witnesses: Witnesses
    kept: Kept | None = None

    def doubted(self, reason: str | None) -> "Found":
        return Found(self.probability.doubted(reason), self.witnesses) if reason else self


class Search:
    def __init__(self, space: Space, age: float, opposite: bool) -> None:
        self.space, self.age, self.opposite = space, age, opposite
        self.count = max(space.shape.posterior.size, 1000, 80 * space.dimension)
        self._outdated: Weighed | None = None
        """A sample that no longer serves, but may know of a region that a new search would miss."""
        self.slack = (_USUAL_PARTICLES / self.count) ** 0.5

    def reuse(self, kept: Kept | None, margins: Array, weights: Array) -> Found | None:
        """Time or a large change may bring another region to the fore, so then it is explored afresh.

        `margins` and `weights` are the particles'.
        """
        space = self.space
        if (
            kept is None
            or kept.opposite != self.opposite
            or (len(kept.sample.scored.points), len(kept.sample.noise))
            != (space.shape.size, space.failure.noise_size)
            or abs(self.age - kept.age) > 2 + 0.25 * abs(kept.age)
        ):
            return None
        scored = space.shape.posterior.density.update(kept.sample.scored)
        weighed = self._outdated = Weighed(replace(kept.sample, scored=scored), space.failure)
        if not weighed.covers_the_bulk or weighed.sentinels > 1.3 * kept.sentinels + 4:
            return None
        if kept.value < FLOOR and (level := weighed.middle - kept.offset) > 0:
            # Failure lies beyond the sample, so it is rarer than the sample's own edge.
            beyond = weights @ space.failure.chances(margins, level) < 0.1 / len(weights)
            shown = beyond and _shows_floor(weighed.probability(level))
            return _of_sample(weighed, replace(kept, sample=weighed.sample), level) if shown else None
        if weighed.rim > max(GOOD_COV, 10 * kept.rim):
            return None
        tolerable = max(self.slack * _TOLERABLE_COV, 1.5 * min(kept.cov, _POOR_COV))
        if weighed.found.cov > tolerable and not _shows_floor(weighed.found):
            if (aim := aim_again(space, weighed)) is None:
                return None
            sentinels, weighed = weighed.sentinels, draw(space, aim, self.count)
            kept = replace(kept, sentinels=kept.sentinels + weighed.sentinels - sentinels, rim=weighed.rim)
            if weighed.found.cov > tolerable or not weighed.covers_the_bulk:
                return None
        value = weighed.found.value
        if max(value, FLOOR) < kept.value / 10 or value > max(100 * kept.value, FLOOR):
            return None
        return _of_sample(weighed, replace(kept, sample=weighed.sample))

    def explore(self) -> Found:
        space, resume = self.space, None
        scouts = scout(space, self.count)
        scouted = [] if scouts is None else [(0.35, aim_at(space, scouts))]
        if self._outdated and (known := aim_again(space, self._outdated)):
            scouted.append((0.15, known))
        for _ in range(_MOST_DESCENTS):
            descent = descend(space, min(self.count // 10, 250) + 15 * space.dimension, resume=resume)
            points, arrived = descent.chains.points, descent.probability.value > 0
            first_aim = Mixture.blend(
                [(0.2 if descent.stalled else 0.65, aim_at(space, points, 8)), *scouted]
            )
            weighed = draw(space, first_aim, self.count)
            # A descent that lags behind a long tail gives up too soon, and the sample shows that it did.
            level = float(np.nextafter(max(np.median(descent.chains.scores[1]), 0.0), np.inf))
            edge = weighed.probability(level)
            unclear = not arrived and edge.value < FLOOR and not _shows_floor(edge)
            if unclear and (aim := aim_again(space, weighed, level)):
                weighed = draw(space, Mixture.blend([(0.7, aim), (0.3, first_aim)]), self.count)
                edge = weighed.probability(level)
            reached = arrived or weighed.found.value > (0 if descent.stalled else edge.value / 1000)
            if reached or _shows_floor(edge):
                break
            if scouts is None and _has_bottomed(descent, edge, weighed.typical):
                return _of_sample(weighed)
            if descent.stalled:
                return _of_sample(weighed).doubted(_FLAT)
            resume = (points, float(np.clip(edge.value, FLOOR, 1.0)))
        else:
            bound = replace(edge, error=edge.value, doubt=_UNREACHED)
            return replace(_of_sample(weighed), probability=bound)
        if reached:
            return self._refined(weighed, first_aim, descent)
        return _of_sample(weighed, self._kept(weighed, weighed.middle - level), level)

    def _refined(self, weighed: Weighed, first_aim: Mixture, descent: Descent) -> Found:
        """The first sample only aims the second: stopping as soon as one looked good would bias it."""
        space, rough, covs, steady = self.space, descent.probability, list[float](), True
        while len(covs) < _MOST_AIMS and max(weighed.found.value, rough.value) >= NEGLIGIBLE:
            enough = self.slack * (GOOD_COV if len(covs) < _USUAL_AIMS else _POOR_COV)
            if covs and steady and (weighed.found.cov <= enough or weighed.found.value < FLOOR / 10):
                break
            if (aim := aim_again(space, weighed)) is None:
                break
            # The first aim stays in, so that a region which drew few samples is not forgotten.
            last, weighed = (
                weighed.found,
                draw(space, Mixture.blend([(0.8, aim), (0.2, first_aim)]), self.count),
            )
            covs.append(weighed.found.cov)
            steady = weighed.found.value - last.value <= 3 * np.hypot(weighed.found.error, last.error)
        found = _of_sample(weighed, self._kept(weighed, np.inf))
        own = found.probability
        erratic = np.mean(covs[-2:] or [own.cov]) > self.slack * _POOR_COV or not weighed.covers_the_bulk
        if max(own.value + 3 * own.error, rough.value) < FLOOR / 10:
            return found
        erratic = erratic or not steady
        if not erratic and not descent.stuck and rough.value <= own.value * np.exp(1 + 4 * rough.cov):
            return found
        return self._arbitrated(found, bool(erratic))

    def _arbitrated(self, sampled: Found, erratic: bool) -> Found:
        """A sample that is suspect stands only if long subset simulation bears it out, or finds less.

        Subset simulation, in turn, stands only if the sample or a second run of it agrees.
        """
        own, first = sampled.probability, self._subset()
        other = first.probability
        if other.value and own.agrees_with(other):
            best = first if erratic and other.cov < max(own.cov, self.slack * _POOR_COV) else sampled
            return best.doubted(_ERRATIC if best.probability.cov > _USELESS_COV else None)
        if other.value <= own.value:  # a sample may fall short of a region, but it cannot make one up
            return sampled.doubted(_ERRATIC if erratic and not _shows_floor(own) else None)
        sure = other.cov < _USELESS_COV and other.agrees_with(self._subset().probability)
        return first.doubted(None if sure else _ERRATIC)

    def _subset(self) -> Found:
        space, own = self.space, self.space.shape.posterior
        long = descend(space, self.count + 80 * space.dimension, 0.2, 4 + space.dimension // 12, adapt=False)
        failing = space.shape.score(long.chains.points[: space.shape.size]).points
        weights = np.pad(own.weights, (0, failing.shape[1]))
        ones = np.pad(np.ones(failing.shape[1]), (len(own.weights), 0))
        return Found(long.probability, Witnesses(np.hstack([own.particles.points, failing]), weights, ones))

    def _kept(self, weighed: Weighed, offset: float) -> Kept:
        value, cov = weighed.found.value, min(weighed.found.cov, 1.0)
        return Kept(
            weighed.sample, self.opposite, self.age, value, cov, weighed.sentinels, weighed.rim, offset
        )


def _of_sample(weighed: Weighed, kept: Kept | None = None, level: float = 0.0) -> Found:
    """`level` is the margin that the sample was aimed at, if failure lies far beyond it."""

    def edge() -> Edge:
        return Edge(weighed.probability(level).value, level / max(weighed.typical, level))

    points, failing = weighed.sample.scored.points, weighed.failing(level)
    return Found(
        weighed.found, Witnesses(points, weighed.weights, failing, True, edge if level > 0 else None), kept
    )


def _has_bottomed(descent: Descent, edge: Probability, usual_margin: float) -> bool:
    """Whether it has followed a slope far out, as a sample confirms, to a least margin that does not fail."""
    levelled = np.ptp(descent.chains.scores[1]) < _LEVELLED * usual_margin
    return bool(levelled and max(descent.rarity, edge.value) < _FAR_OUT)


def _shows_floor(found: Probability) -> bool:
    """An estimate from so few draws that it has no error to speak of shows nothing."""
    return (
        found.cov < _USELESS_COV and found.value + 3 * found.error < FLOOR
    ) or 0 < found.value < FLOOR * 1e-6
