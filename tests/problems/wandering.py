"""Families with a state that wanders beyond a Kalman filter's reach. A filter on a grid follows it."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from problems.ingredients import Scatter, lognormal, normal, tidy
from problems.oracles import BLUR, REACH, Demand, Gaussian, legendre

MOST_JUMPS = 14
"""In one span. At the rates used here, more have a chance far under the floor."""


def bell(distances, sd):
    """A normal density, kept clear of the subnormal numbers that slow arithmetic down."""
    return np.exp(-np.minimum((distances / sd) ** 2 / 2, 200)) / (sd * np.sqrt(2 * np.pi))


def spread_out(density, spacing, sds, chances):
    """Adds a mixture of centred normals along the last axis. No FFT, whose rounding would bury the tails."""
    reach = min(int(REACH * max(sds) / spacing), density.shape[-1] - 1)
    distances = spacing * np.arange(-reach, reach + 1)
    kernel = sum(
        chance * (spacing * bell(distances, sd) if sd else distances == 0)
        for sd, chance in zip(sds, chances, strict=True)
    )
    rows = [np.convolve(row, kernel)[reach : reach + len(row)] for row in np.atleast_2d(density)]
    return np.reshape(rows, density.shape)


def updated(density, log_likelihood):
    density = density * np.exp(np.maximum(log_likelihood - log_likelihood.max(), -200))
    return np.maximum(density / density.sum(), 1e-100)


def jumps(draft):
    """A level that now and then jumps, and may drift between."""
    noise, span = 0.1, draft.across(1, 10)
    ages = draft.ages(draft.count(3, 60), 0, span)
    gaps = np.diff(ages, prepend=0)
    per_year, size = tidy(draft.across(0.1, 1.2) / span), draft.across(0.15, 1.2)
    drift = draft.pick(0, tidy(draft.between(0.02, 0.06) / np.sqrt(gaps.min())))
    level = normal(0, draft.across(0.1, 0.6), drift=drift or None, jumps={"per_year": per_year, "sd": size})
    capacity = draft.across(0.03, 0.2)
    draft.parameters(level=level, spare=normal(0, capacity))
    draft.sensor("tilt", "level", sd=noise)
    draft.limit("level - spare")
    draft.forecast(span / 50, span / 2)
    leaps = draft.random.normal(0, size * np.sqrt(draft.random.poisson(per_year * gaps)))
    values = draft.random.normal(draft.walk(level, ages) + np.cumsum(leaps), noise)

    def moves(years):
        counts = np.arange(MOST_JUMPS + 1)
        return np.sqrt(drift**2 * years + counts * size**2), stats.poisson.pmf(counts, per_year * years)

    spacing = (0.018 if drift else noise / np.sqrt(len(ages) + 16)) / draft.fineness
    nodes = np.arange(min(values.min(), 0) - 1.5, max(values.max(), 0) + 1.5, spacing)
    sds, chances = moves(ages[0])
    density = chances @ bell(nodes, np.hypot(sds, level.moments[1])[:, None])
    used = 0
    for stop, now in draft.stream(ages, tilt=values):
        for at in range(used, stop):
            density = spread_out(density, spacing, *moves(gaps[at])) if at else density
            density = updated(density, -(((values[at] - nodes) / noise) ** 2) / 2)
        used = stop

        def demand_at(age, now=now, density=density):
            sds, chances = moves(age - now)
            return Demand(nodes, np.hypot(sds, capacity)[:, None], chances[:, None] * density)

        draft.assess(now, demand_at)


def _wandering_logarithm(draft, prior, ages, observe, columns, finest, others=(1.0,)):
    """Follows a normal state, or a lognormal one's logarithm, for each of the weights `others`.

    `observe(at, nodes)` is a reading's log-likelihood, and `finest` the narrowest that any is.
    """
    gaps, (centre, sd) = np.diff(ages, prepend=0), prior.moments
    spacing = min(finest / 2.5, prior.drift * np.sqrt(gaps[1:].min())) / draft.fineness
    reach = REACH * np.hypot(sd, prior.drift * np.sqrt(ages[-1]))
    nodes = np.arange(centre - reach, centre + reach, spacing)
    density = np.outer(others, bell(nodes - centre, np.hypot(sd, prior.drift * np.sqrt(ages[0]))))
    used = 0
    for stop, now in draft.stream(ages, **columns):
        for at in range(used, stop):
            if at:
                density = spread_out(density, spacing, [prior.drift * np.sqrt(gaps[at])], [1])
            density = updated(density, observe(at, nodes))
        used = stop
        yield now, nodes, density, BLUR * spacing


def nonlinear_drift(draft):
    """A drifting state read through a curve, with heavy-tailed errors, or beyond a gauge's range."""
    span = draft.across(1, 10)
    ages = draft.ages(draft.count(3, 100), 0, span)
    state = lognormal(1, draft.between(0.15, 0.4), drift=tidy(draft.between(0.15, 0.4) / np.sqrt(span)))
    text, curve = draft.pick(("state", np.exp), ("sqrt(state)", lambda logs: np.exp(logs / 2)))
    ends = draft.pick({}, {}, {"least": 0.9}, {"most": 1.1})
    error = Scatter.drawn(draft, draft.across(0.04, 0.2), 1, ("normal", "student", "student"), **ends)
    draft.parameters(state=state)
    draft.sensor("gauge", text, **error.settings)
    falls = draft.chance(0.5)
    draft.limit("state", falls=falls, logarithm=True)
    draft.forecast(span / 20, span)
    truth = draft.walk(state, ages)
    values = [error.read(draft.random, value) for value in curve(truth)]

    def observe(at, nodes):
        return error.log_likelihood(values[at], curve(nodes))

    finest = error.sd / max(np.exp(truth.max()), 1) / 4
    for now, nodes, density, blur in _wandering_logarithm(
        draft, state, ages, observe, {"gauge": values}, finest
    ):
        means = -nodes if falls else nodes
        draft.assess(
            now,
            lambda age, now=now, means=means, density=density, blur=blur: Demand(
                means, state.drift * np.sqrt(age - now), density, blur
            ),
        )


def confounded_drift(draft):
    """A lognormal level that drifts, and a fixed bias or trend that readings can hardly tell from it."""
    span, noise, spread = draft.across(2, 10), draft.between(0.07, 0.2), draft.between(0.04, 0.15)
    ages = draft.ages(draft.count(4, 50), 0, span)
    state = lognormal(1, draft.between(0.2, 0.4), drift=tidy(draft.between(0.2, 0.4) / np.sqrt(span)))
    text, shapes = draft.pick(("fixed", np.ones_like(ages)), (f"fixed * age / {span}", ages / span))
    draft.parameters(state=state, fixed=normal(0, spread))
    draft.sensor("gauge", f"state + {text}", sd=noise)
    of_fixed = draft.chance(0.4)
    draft.limit("fixed" if of_fixed else "state", logarithm=not of_fixed)
    draft.forecast(span / 20, span, chance=0 if of_fixed else 0.6)
    truth = np.exp(draft.walk(state, ages))
    values = draft.random.normal(truth + draft.random.normal(0, spread) * shapes, noise)
    fixed = spread * np.linspace(-REACH, REACH, (140 if of_fixed else 70) * draft.fineness)[:, None]

    def observe(at, nodes):
        return -(((values[at] - np.exp(nodes) - fixed * shapes[at]) / noise) ** 2) / 2

    def assess(now, nodes, density, blur):
        def demand_at(age):
            if of_fixed:
                return Demand(fixed[:, 0], 0, density.sum(axis=1), BLUR * (fixed[1] - fixed[0]))
            return Demand(nodes, state.drift * np.sqrt(age - now), density.sum(axis=0), blur)

        draft.assess(now, demand_at)

    finest, weights = noise / max(truth.max(), 1) / 2.5, bell(fixed, spread)
    for moment in _wandering_logarithm(draft, state, ages, observe, {"gauge": values}, finest, weights):
        assess(*moment)


class Passage:
    """Whether a random walk, read at a few ages, has ever been over a level.

    Given its values at two ages, it has crossed between them with a Brownian bridge's chance.
    """

    def __init__(self, prior, noise, ages, values, count):
        self._drift, self._ages, self._count = prior.drift, np.r_[0, ages], count
        covariance = prior.moments[1] ** 2 + prior.drift**2 * np.minimum.outer(self._ages, self._ages)
        gain = covariance[:, 1:] @ np.linalg.inv(covariance[1:, 1:] + noise**2 * np.eye(len(ages)))
        self.means = prior.moments[0] + gain @ (values - prior.moments[0])
        self.covariance = covariance - gain @ covariance[1:]

    def _cells(self, at, level):
        """Gauss-Legendre nodes and weights under the level, where everything is smooth."""
        sd = np.sqrt(self.covariance[at, at])
        top = min(level, self.means[at] + REACH * sd)
        width = max(top - self.means[at], 0) + REACH * sd
        points, weights = legendre(self._count)
        return top - width * (points + 1) / 2, weights * width / 2

    def failed_by(self, ages, level):
        """The chances of a passage by the last reading, of a first one from then to `ages`, and of none."""
        means, covariance = self.means, self.covariance
        nodes, widths = self._cells(0, level)
        standing = widths * bell(nodes - means[0], np.sqrt(covariance[0, 0]))
        failed = ndtr((means[0] - level) / np.sqrt(covariance[0, 0]))
        for at in range(1, len(means)):
            slope = covariance[at, at - 1] / covariance[at - 1, at - 1]
            centres = means[at] + slope * (nodes - means[at - 1])
            sd = np.sqrt(covariance[at, at] - slope * covariance[at, at - 1])
            later, widths = self._cells(at, level)
            moved = widths[:, None] * bell(later[:, None] - centres, sd)
            variance = self._drift**2 * (self._ages[at] - self._ages[at - 1])
            crossed = np.exp(-np.minimum(2 * np.outer(level - later, level - nodes) / variance, 200))
            failed += standing @ (ndtr((centres - level) / sd) + (moved * crossed).sum(axis=0))
            nodes, standing = later, (moved * (1 - crossed)) @ standing
        reaches = self._drift * np.sqrt(np.maximum(np.array(ages) - self._ages[-1], 1e-100))
        return failed, 2 * ndtr((nodes - level) / reaches[:, None]) @ standing, standing.sum()


def first_passage(draft):
    """Cumulative and annual numbers for a level that drifts, and so may have failed and recovered."""
    level, noise = normal(0, draft.across(0.2, 1), drift=draft.across(0.1, 0.4)), draft.across(0.1, 0.5)
    draft.parameters(level=level)
    draft.either_filter()
    draft.inspection("survey", "level", sd=noise)
    draft.period = draft.pick("cumulative", "annual")
    draft.limit("level", most=1)
    draft.forecast(1, 10)
    ages = draft.ages(draft.pick(3, 4), 0, draft.between(4, 15))
    values, state = draft.random.normal(draft.walk(level, ages), noise), Gaussian.of([level])
    for stop, now in enumerate(ages, 1):
        draft.record(now, survey=values[stop - 1])
        state.observe(now, np.ones(1), values[stop - 1], noise)
        passage = Passage(level, noise, ages[:stop], values[:stop], 150 * draft.fineness)
        # A walk that was surely over the level once leaves nothing to judge.
        draft.least_level = max(draft.least_level, passage.means.max())

        def exact(age, height, passage=passage):
            failed, (by_then, a_year_on), standing = passage.failed_by([age, age + 1], height)
            return (
                (a_year_on - by_then) / (standing - by_then) if draft.period == "annual" else failed + by_then
            )

        ahead = draft.period == "annual"
        draft.assess(now, lambda age, ahead=ahead: state.demand(np.ones(1), age + ahead), exact=exact)
