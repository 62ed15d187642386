"""The probability of an event under a posterior, by the cheapest method that is accurate enough.

1. A closed form, if the posterior is an exact Gaussian and the margin is linear.
2. The particles themselves, if enough of them fail.
3. The importance sample kept from an earlier assessment, reweighted, while it is still good.
4. A new importance sample, after exploring for the failure regions.
5. Long subset simulation, if no proposal fits the regions.
"""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from shm_daemon.arrays import Array, State
from shm_daemon.inference.densities.mixture import Mixture
from shm_daemon.inference.filter import Posterior
from shm_daemon.reliability.exploration import NEGLIGIBLE, descend, failing_sentinels, scout
from shm_daemon.reliability.importance import Sample, aim_again, aim_at, corrected, draw
from shm_daemon.reliability.probability import FLOOR, Event, Probability
from shm_daemon.reliability.space import Space

_MOST_DESCENTS = 6
_GOOD_COV = 0.05
_TOLERABLE_COV = 0.08
_POOR_COV = 0.15
_USUAL_PARTICLES = 4000
"""The three levels above are for this many particles, and scale with the square root of the count."""


@dataclass(frozen=True)
class Kept:
    """An importance sample, with how things stood when its regions were found."""

    sample: Sample
    opposite: bool
    age: float
    value: float
    cov: float
    sentinels: int

    def state(self) -> State:
        return asdict(self)

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(**{**state, "sample": Sample(**state["sample"])})


def estimate(
    event: Event,
    posterior: Posterior,
    age: float,
    generator: np.random.Generator,
    kept: Kept | None = None,
    rough: bool = False,
) -> tuple[Probability, Kept | None]:
    """`age` is the time that the event concerns; `kept` is what the last call for this event returned.

    With `rough`, a probability near one need not be resolved any more finely than the particles do.
    """
    if posterior.exact and (exact := _closed_form(event, posterior, generator)):
        return exact, None
    count = len(posterior.weights)
    if kept and not (event.graded or kept.opposite) and FLOOR <= kept.value < 1 / count:
        # So far out, the particles would show nothing.
        search = _Search(posterior, event, age, False, generator)
        if reused := search.reuse(kept, np.inf):
            return search.put_right(*reused)
        kept = None
    values = event.function(posterior.points, generator.standard_normal((event.noise_size, count)))
    direct = _average(values, event.graded, posterior)
    opposite = direct.value > 0.5
    if opposite and rough:
        return direct, None
    rarer = direct.complement() if opposite else direct
    search = _Search(
        posterior, (event.opposite() if opposite else event).as_margin(), age, opposite, generator
    )
    # Near certainty, a rougher complement will do. Under ten particles' worth, a region may be unseen.
    if rarer.cov <= search.slack * _GOOD_COV * (2 if opposite else 1) and rarer.value * count >= 10:
        return direct, None
    lowest = (
        np.inf
        if event.graded
        else float((-values if opposite else values)[posterior.weights > 1e-3 / count].min())
    )
    found, kept = search.put_right(*(search.reuse(kept, lowest) or search.explore()))
    # A search can only add to what the particles show, so if it adds nothing the closer estimate stands.
    counted = event.graded or rarer.value * count >= 10
    if counted and rarer.cov < found.cov and found.value < rarer.value + 3 * found.error:
        return direct, kept
    if rarer.value - 4 * rarer.error > found.value + 4 * found.error:
        return direct, None  # the particles fail where the sample did not look
    return replace(found.complement(), undefined=direct.undefined) if opposite else found, kept


def _average(values: Array, graded: bool, posterior: Posterior) -> Probability:
    """The error sums over families, since relatives of one resampled particle err together."""
    undefined = np.isnan(values)
    failing = np.where(undefined, 1.0, values if graded else values < 0)
    value = min(float(posterior.weights @ failing), 1.0)
    by_family = np.bincount(posterior.families, posterior.weights * (failing - value))
    return Probability(value, float(np.sqrt(by_family @ by_family)), float(posterior.weights @ undefined))


def _closed_form(event: Event, posterior: Posterior, generator: np.random.Generator) -> Probability | None:
    if event.graded:
        return None
    tracked = len(posterior.points)
    size = tracked + event.noise_size

    def margin(white: Array) -> Array:
        points = posterior.anchor.means.T + posterior.anchor.factors[0] @ white[:tracked]
        return event.function(points, white[tracked:])

    centre, *shifted = margin(np.hstack([np.zeros((size, 1)), np.eye(size)]))
    gradient = np.array(shifted) - centre
    spread = float(np.linalg.norm(gradient))
    if not 0 < spread < np.inf:
        return None
    checks = np.hstack([4 * generator.standard_normal((size, 500)), np.outer(gradient / spread, [-8, 8])])
    if not np.abs(margin(checks) - centre - gradient @ checks).max() < 1e-7 * spread + 1e-11 * abs(centre):
        return None
    return Probability(float(ndtr(-centre / spread)))


class _Search:
    def __init__(
        self, posterior: Posterior, event: Event, age: float, opposite: bool, generator: np.random.Generator
    ) -> None:
        self.posterior, self.event, self.age, self.opposite = posterior, event, age, opposite
        self.space = Space(posterior, event, generator)
        self.count = max(len(posterior.weights), 1000, 80 * self.space.dimension)
        self.slack = (_USUAL_PARTICLES / self.count) ** 0.5

    def reuse(self, kept: Kept | None, lowest_margin: float) -> tuple[Probability, Kept] | None:
        """Time or a large change may bring another region to the fore, so then it is explored afresh."""
        if (
            kept is None
            or kept.opposite != self.opposite
            or (len(kept.sample.points), len(kept.sample.noise))
            != (len(self.posterior.points), self.event.noise_size)
            or abs(self.age - kept.age) > 2 + 0.25 * abs(kept.age)
            or failing_sentinels(self.space) > 1.3 * kept.sentinels + 4
        ):
            return None
        sample = kept.sample.updated(self.posterior)
        if not sample.covers_the_bulk:
            return None
        margins = self.event.function(sample.points, sample.noise)
        found = sample.probability(margins)
        level = float(np.median(margins[: sample.aimed]))
        if kept.value < FLOOR and 0 < level <= lowest_margin:
            # Failure lies beyond the sample, so it is rarer than the sample's own edge.
            still_rare = sample.probability(margins, level).value < FLOOR
            return (found, replace(kept, sample=sample)) if still_rare else None
        tolerable = max(self.slack * _TOLERABLE_COV, 1.5 * min(kept.cov, _POOR_COV))
        if found.cov > tolerable:
            if (aim := aim_again(self.space, sample, margins)) is None:
                return None
            sample, margins, found = self._draw(self.space, aim)
        if found.cov > tolerable or not kept.value / 10 < found.value < kept.value * 100:
            return None
        return found, replace(kept, sample=sample)

    def explore(self) -> tuple[Probability, Kept | None]:
        space = self.space
        scouts = scout(space, self.count)
        scouted = [] if scouts is None else [(0.35, aim_at(space, scouts))]
        resume = None
        for _ in range(_MOST_DESCENTS):
            descent = descend(space, min(self.count // 10, 250) + 15 * space.dimension, resume=resume)
            arrived = descent.probability.value > 0
            first_aim = Mixture.blend(
                [
                    (0.2 if descent.stalled else 0.65, aim_at(space, descent.points, 8 if arrived else 1)),
                    *scouted,
                ]
            )
            sample, margins, found = self._draw(space, first_aim)
            # A descent that lags behind a long tail gives up too soon, and the sample shows that it did.
            level = float(np.median(space.margin(descent.points)))
            edge = sample.probability(margins, level).value
            if arrived or edge < FLOOR or found.value > edge / 1000:
                break
            resume = (descent.points, min(edge, 1.0))
        else:
            return Probability(edge, edge), None  # only a bound is known, and its error says so
        # The first sample only aims the second: stopping as soon as one looked good would bias it.
        covs: list[float] = []
        while len(covs) < 3 and max(found.value, descent.probability.value) >= NEGLIGIBLE:
            if covs and (found.cov <= self.slack * _GOOD_COV or found.value < FLOOR / 10):
                break
            if (aim := aim_again(space, sample, margins)) is None:
                break
            # The first aim stays in, so that a region which drew few samples is not forgotten.
            sample, margins, found = self._draw(space, Mixture.blend([(0.8, aim), (0.2, first_aim)]))
            covs.append(found.cov)
        rough = descent.probability
        erratic = np.mean(covs or [found.cov]) > self.slack * _POOR_COV
        suspect = erratic or rough.value > found.value * np.exp(1 + 4 * rough.cov)
        if suspect and max(found.value, rough.value) > FLOOR / 10:
            long = descend(
                space, self.count + 80 * space.dimension, 0.2, 4 + space.dimension // 12, adapt=False
            ).probability
            if long.cov < max([found.cov, *covs]) or long.value > found.value * np.exp(3 * long.cov):
                return long, None
        return found, Kept(
            sample, self.opposite, self.age, found.value, min(found.cov, 1.0), failing_sentinels(space)
        )

    def put_right(self, found: Probability, kept: Kept | None) -> tuple[Probability, Kept | None]:
        if kept and self.posterior.correction and found.value > NEGLIGIBLE:
            margins = self.event.function(kept.sample.points, kept.sample.noise)
            found = corrected(found, kept.sample, margins, self.posterior, self.space.generator)
        return found, kept

    def _draw(self, space: Space, aim: Mixture) -> tuple[Sample, Array, Probability]:
        sample = draw(space, aim, self.count)
        margins = self.event.function(sample.points, sample.noise)
        return sample, margins, sample.probability(margins)
