"""Processes, sensors' lasting errors and hazards. Gaussian ones are answered from their covariance
functions."""

import numpy as np
from scipy import special
from scipy.linalg import cho_factor, cho_solve, eigh_tridiagonal

from problems.ingredients import ERROR_KINDS, Scatter, lognormal, normal, tidy
from problems.oracles import Demand, GumbelDemand, Plane, normalised

DAYS = 365.25
NEARLY_NORMAL = {"error": "student", "dof": 1e7}
"""To the product this is not a normal error, so it takes the other filter."""


def bent(first, second):
    """The covariance of the integral of a Wiener process."""
    early, late = np.minimum.outer(first, second), np.maximum.outer(first, second)
    return early**2 * (3 * late - early) / 6


def remembered(first, second, memory):
    return np.exp(-np.abs(np.subtract.outer(first, second)) / memory)


def drawn(draft, covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors @ (np.sqrt(np.maximum(values, 0)) * draft.random.standard_normal(len(values)))


def given(covariance, residuals, shared, variance):
    """The change of a quantity's mean, its deviation, and the readings' log-likelihood."""
    root = cho_factor(covariance, lower=True)
    gain, white = cho_solve(root, shared), cho_solve(root, residuals)
    log_likelihood = -residuals @ white / 2 - np.log(root[0].diagonal()).sum()
    return gain @ residuals, np.sqrt(variance - gain @ shared), log_likelihood


def _lasting_errors(draft, noise, span):
    """The keys of an observation, and the covariance of its errors at some ages."""
    size, days = tidy(noise * draft.across(0.2, 3)), tidy(span * DAYS * draft.across(0.003, 1))
    bias = draft.pick(0, tidy(noise * draft.across(0.3, 5)))
    keys = {"correlated": {"sd": size, "time": f"{days:f} d"}, "bias": bias or None}
    return (
        keys,
        lambda ages: size**2 * remembered(ages, ages, days / DAYS) + bias**2 + noise**2 * np.eye(len(ages)),
    )


def correlated_gauge(draft):
    """A straight line, or a steady growth in per cent, read with a correlated error and a bias."""
    start, rate, growing = (
        normal(1, draft.across(0.1, 2)),
        normal(0.03, draft.across(0.02, 0.3)),
        draft.chance(0.3),
    )
    draft.parameters(start=start, rate=rate)
    noise, span = draft.across(0.01, 0.2), draft.across(0.05, 5)
    keys, errors = _lasting_errors(draft, noise, span)
    line = "exp(start + rate * age)" if growing else "start + rate * age"
    draft.sensor("width", line, sd=noise, error="lognormal" if growing else None, **keys)
    draft.limit(line, logarithm=growing)
    draft.forecast(0.5, 10, chance=0.9)
    ages = draft.ages(draft.count(2, 300, rarely=1500), draft.between(0, 10), span)

    def shared(first, second):
        return start.moments[1] ** 2 + rate.moments[1] ** 2 * np.multiply.outer(first, second)

    covariance = shared(ages, ages) + errors(ages)
    residuals = drawn(draft, covariance)
    values = 1 + 0.03 * ages + residuals
    for stop, now in draft.stream(ages, width=np.exp(values) if growing else values):

        def demand_at(age, stop=stop):
            shift, sd, _ = given(
                covariance[:stop, :stop], residuals[:stop], shared(age, ages[:stop]), shared(age, age)
            )
            return Demand(1 + 0.03 * age + shift, sd)

        draft.assess(now, demand_at)


def learned_correlation(draft):
    """`correlated = true`, with the priors that the manual states for it."""
    noise, rate = draft.across(0.01, 0.2), normal(0, draft.across(0.05, 0.5))
    draft.parameters(start=normal(0, 1), rate=rate)
    draft.sensor("width", "start + rate * age", sd=noise, correlated=True)
    draft.limit("start + rate * age")
    draft.forecast(0.5, 5, chance=1)
    ages = draft.ages(draft.count(5, 60), draft.between(0, 3), draft.across(0.1, 2))
    size, memory = np.exp(draft.random.normal([0, 0], 1.2)) * [noise, 7 / DAYS]

    def shared(first, second):
        return 1 + rate.moments[1] ** 2 * np.multiply.outer(first, second)

    plain = shared(ages, ages) + noise**2 * np.eye(len(ages))
    values = drawn(draft, plain + size**2 * remembered(ages, ages, memory))
    for stop, now in draft.stream(ages, width=values):
        whitening = np.linalg.inv(np.linalg.cholesky(plain[:stop, :stop]))

        def spectra(outer, inner, stop=stop, whitening=whitening):
            """Where the plain covariance is white, the correlated one is diagonal for any size."""
            seen = ages[:stop]
            parts = whitening @ remembered(seen, seen, 7 / DAYS * np.exp(2 * outer[:, :, None])) @ whitening.T
            strengths, axes = np.linalg.eigh(parts)
            variances = 1 + (noise * np.exp(2 * inner[..., None])) ** 2 * np.maximum(strengths, 0)[:, None]
            return variances, axes.mT @ whitening

        def log_likelihood(outer, inner, stop=stop, spectra=spectra):
            variances, turned = spectra(outer, inner)
            return -((turned @ values[:stop])[:, None] ** 2 / variances + np.log(variances)).sum(axis=2) / 2

        plane = Plane(log_likelihood, 48 * draft.fineness, 48 * draft.fineness)
        variances, turned = spectra(plane.outer, plane.inner)

        def demand_at(age, stop=stop, plane=plane, variances=variances, turned=turned):
            link, white = ((turned @ each)[:, None] for each in (shared(age, ages[:stop]), values[:stop]))
            sds = np.sqrt(shared(age, age) - (link**2 / variances).sum(axis=2))
            return Demand((link * white / variances).sum(axis=2), sds, plane.weights)

        draft.assess(now, demand_at)


def changing_rate(draft):
    """A trend, written in either way, perhaps with a wandering level beside it and a drift of unknown
    size."""
    rate, usual, noise = (
        normal(0.05, draft.across(0.02, 0.2)),
        draft.across(0.005, 0.2),
        draft.across(0.01, 0.2),
    )
    way = draft.pick("plain", "plain", "learned", "summed", "folded")
    span, count = draft.across(0.3, 12), draft.count(2, {"plain": 300, "summed": 10}.get(way, 40))
    draft.parameters(start=normal(0, 0.5), rate=rate)
    draft.model["processes.loss"] = {"type": "trend", "start": "start", "rate": "rate", "rate_drift": usual}
    if way == "learned":
        draft.parameters(drift=(size := lognormal(usual, draft.between(0.3, 1))))
        draft.model["processes.loss"]["rate_drift"] = "drift"
    elif way == "summed":
        draft.parameters(rate=normal(*rate.moments, drift=usual))
        draft.model["processes.loss"] = {"type": "accumulated", "start": "start", "rate": "rate"}
    wander, memory = draft.pick(0, draft.across(0.02, 0.3)), draft.across(0.02, 2)
    whole = "loss + wander" if wander else "loss"
    if wander:
        draft.model["processes.wander"] = {"type": "mean-reverting", "sd": wander, "time": memory}
    keys, errors = (
        _lasting_errors(draft, noise, span)
        if draft.chance(0.4)
        else ({}, lambda at: noise**2 * np.eye(len(at)))
    )
    draft.sensor("gap", whole, sd=noise, **keys, **(NEARLY_NORMAL if way == "folded" else {}))
    draft.limit(whole)
    draft.forecast(0.2, 10, chance=0.9)
    ages = draft.ages(count, draft.between(0, 15), span)

    def shared(first, second, drift):
        line = 0.25 + rate.moments[1] ** 2 * np.multiply.outer(first, second)
        return line + drift**2 * bent(first, second) + wander**2 * remembered(first, second, memory)

    nodes = np.linspace(-8, 8, 80 * draft.fineness) if way == "learned" else np.zeros(1)
    drifts = size(nodes) if way == "learned" else [usual]
    true = size(draft.random.normal()) if way == "learned" else usual
    residuals = drawn(draft, shared(ages, ages, true) + errors(ages))
    for stop, now in draft.stream(ages, gap=0.05 * ages + residuals):

        def demand_at(age, seen=ages[:stop], read=residuals[:stop]):
            shifts, sds, logs = np.array(
                [
                    given(
                        shared(seen, seen, d) + errors(seen), read, shared(age, seen, d), shared(age, age, d)
                    )
                    for d in drifts
                ]
            ).T
            return Demand(0.05 * age + shifts, sds, normalised(logs - nodes**2 / 2))

        draft.assess(now, demand_at)


def inspected_trend(draft):
    """A trend that is inspected twice, with any kind of error."""
    drift, ages = draft.across(0.005, 0.03), np.sort([draft.between(3, 10), draft.between(11, 20)])
    draft.parameters(rate=normal(0.1, 0.03))
    draft.model["processes.loss"] = {"type": "trend", "start": 20, "rate": "rate", "rate_drift": drift}
    scatter = Scatter.drawn(draft, draft.across(0.003, 0.03), 20, ERROR_KINDS[1:])
    draft.inspection("depth", "loss", **scatter.settings)
    draft.limit("loss")
    draft.forecast(1, 15, chance=1)

    def shared(first, second):
        return 0.03**2 * np.multiply.outer(first, second) + drift**2 * bent(first, second)

    root = np.linalg.cholesky(shared(ages, ages))
    readings = [
        scatter.read(draft.random, each) for each in 20 + 0.1 * ages + root @ draft.random.normal(size=2)
    ]

    def log_likelihood(outer, inner):
        both = (20 + 0.1 * age + row[0] * outer + row[1] * inner for age, row in zip(ages, root, strict=True))
        return sum(map(scatter.log_likelihood, readings, both))

    plane = Plane(log_likelihood, 100 * draft.fineness, 100 * draft.fineness)
    draft.record(ages[0], depth=readings[0])
    draft.unjudged()
    draft.record(ages[1], depth=readings[1])

    def demand_at(age):
        link = np.linalg.solve(root, shared(age, ages))
        sd = np.sqrt(max(shared(age, age) - link @ link, 0))
        return plane.demand(20 + 0.1 * age + link[0] * plane.outer + link[1] * plane.inner, sd)

    draft.assess(ages[1], demand_at)


def rising_traffic(draft):
    """The built-in fatigue model, whose cycles a year follow a trend. Its damage is their integral."""
    growth, drift, age = draft.across(1e3, 4e4), draft.across(300, 4e3), draft.between(5, 40)
    draft.model = {"type": "fatigue", "category": 80, "slopes": [3]}
    draft.parameters(stress_range=40, first=normal(1e6, 1e5))
    draft.model["processes.cycle_rate"] = {
        "type": "trend",
        "start": "first",
        "rate": growth,
        "rate_drift": drift,
    }
    draft.limit("damage")
    draft.forecast(2, 40, chance=1)
    draft.channel("unused")
    draft.record(age)
    endured = 2e6 * 2**3

    def demand_at(age):
        sd = np.hypot(1e5 * age, drift * np.sqrt(age**5 / 20))
        return Demand((1e6 * age + growth * age**2 / 2) / endured, sd / endured)

    draft.assess(age, demand_at)


class _GammaDemand(Demand):
    """Wear on a lattice, plus a gamma increment. `masses` is (rates, nodes)."""

    def __init__(self, nodes, masses, shapes, scales):
        super().__init__(nodes + shapes * scales, np.sqrt(shapes) * scales + nodes[1], masses)
        self._parts = nodes, masses, shapes, scales

    def above(self, level):
        nodes, masses, shapes, scales = self._parts
        return float(np.sum(masses * _hat_above(level - nodes, shapes, scales, nodes[1])))

    def below(self, level):
        return 1 - self.above(level)

    roughly_above = above


def _excess(levels, shapes, scales):
    """E[max(X − level, 0)]."""
    at = np.maximum(levels, 0) / scales
    return shapes * scales * special.gammaincc(shapes + 1, at) - levels * special.gammaincc(
        shapes + 1e-300, at + 1e-300
    ) ** (levels > 0)


def _hat_above(levels, shapes, scales, width):
    """The chance of passing a level that is spread evenly over a cell."""
    return (
        np.maximum(
            _excess(levels - width / 2, shapes, scales) - _excess(levels + width / 2, shapes, scales), 0
        )
        / width
    )


def gamma_wear(draft):
    """Wear that only grows, inspected a few times with any kind of error, in any period."""
    exponent, speed = draft.pick(1, 1, draft.between(0.6, 1.4)), lognormal(0.05, draft.between(0.1, 0.5))
    variance, ages = (
        draft.across(0.0005, 0.006),
        draft.ages(draft.count(1, 7), draft.between(4, 10), draft.between(4, 20)),
    )
    draft.parameters(speed=speed)
    draft.model["processes.wear"] = {
        "type": "gamma",
        "rate": "speed",
        "variance": variance,
        "exponent": exponent,
    }
    true, steps = speed(draft.random.normal()), np.diff(ages**exponent, prepend=0)
    wear = np.cumsum(draft.random.gamma(true**2 / variance * steps, variance / true))
    scatter = Scatter.drawn(
        draft, draft.across(0.02, 0.06), 2, ("normal", "normal", "lognormal", "squared-ratio")
    )
    draft.inspection("loss", "2 + wear", **scatter.settings)
    draft.any_period()
    draft.limit("wear", most=1)
    draft.forecast(2, 20, chance=1)
    scores = np.linspace(-7, 7, 28 * draft.fineness)[:, None]
    nodes, rates = np.linspace(0, wear[-1] + 3, 250 * draft.fineness), speed(scores)
    masses, scales = np.exp(-(scores**2) / 2) * (nodes == 0), variance / rates
    for age, step, level in zip(ages, steps, wear, strict=True):
        draft.unjudged()
        draft.record(age, loss=(reading := scatter.read(draft.random, 2 + level)))
        tails = _hat_above(
            np.append(nodes - nodes[1] / 2, nodes[-1] + nodes[1] / 2), rates / scales * step, scales, nodes[1]
        )
        kernels = np.maximum(-np.diff(tails), 0)
        masses = np.array([np.convolve(*pair)[: len(nodes)] for pair in zip(masses, kernels, strict=True)])
        masses = masses * np.exp(scatter.log_likelihood(reading, 2 + nodes))
        masses /= masses.sum()
    draft.assess(
        ages[-1],
        lambda age: _GammaDemand(
            nodes, masses, rates / scales * (age**exponent - ages[-1] ** exponent), scales
        ),
    )


def dose(draft):
    """A rate that follows the temperature, by a law whose size and steepness are both uncertain."""
    size, steepness = lognormal(0.1, draft.between(0.2, 0.8)), normal(0.06, draft.across(0.003, 0.02))
    draft.parameters(k=size, b=steepness)
    draft.model["processes.dose"] = {"type": "accumulated", "rate": "k * exp(b * (temperature - 20))"}
    usual, noise = draft.between(5, 25), draft.across(0.003, 0.05)
    draft.channel("temperature", future=usual)
    draft.sensor("loss", "dose", sd=noise)
    draft.any_period()
    draft.limit("dose", logarithm=True, most=1)
    draft.forecast(1, 20, chance=0.9)
    ages = draft.ages(draft.count(3, 150), draft.pick(0, draft.between(0, 5)), draft.across(0.5, 6))
    temperatures = 12 + 10 * np.sin(2 * np.pi * ages) + draft.random.normal(0, 3, len(ages))
    held, years = np.append(usual, temperatures[:-1]) - 20, np.diff(ages, prepend=0)

    def sums(outer):
        return np.cumsum(years * np.exp(steepness(outer) * held), axis=-1)

    values = draft.random.normal(size(draft.random.normal()) * sums(draft.random.normal()), noise)
    for stop, now in draft.stream(ages, temperature=temperatures, loss=values):

        def log_likelihood(outer, inner, stop=stop):
            shape, k = sums(outer)[:, :stop], size(inner)
            return (
                k * (shape @ values[:stop])[:, None] - k**2 * (shape**2).sum(axis=1, keepdims=True) / 2
            ) / noise**2

        plane = Plane(log_likelihood, 80 * draft.fineness, 80 * draft.fineness)

        def demand_at(age, stop=stop, now=now, plane=plane):
            later = (age - now) * np.exp(steepness(plane.outer) * (usual - 20))
            return plane.demand(np.log(size(plane.inner) * (sums(plane.outer)[:, stop - 1 : stop] + later)))

        draft.assess(now, demand_at)


def recurring_load(draft):
    """A strength that declines, against a yearly maximum. It may be measured, and reported to have
    survived."""
    loss, scale, now = lognormal(0.5, draft.between(0.2, 0.6)), draft.across(1.5, 6), draft.between(2, 40)
    draft.parameters(first=normal(0, spread := draft.across(2, 10)), loss=loss)
    draft.period, noise = draft.pick("annual", "cumulative"), draft.across(1, 5)
    told = draft.pick(None, None, "always", tidy(now * draft.between(0.3, 1)))
    told = None if told == "always" and draft.period == "annual" else told
    draft.inspection("strength", "first - loss * age", sd=noise)
    keys = {"period": draft.period, "survived": (told == "always") or None}
    hazard = "1 - exp(-exp(-({!r} + first - loss * age) / {}))"
    draft.own_limit(lambda name, level: {f"limits.{name}": {"hazard": hazard.format(level, scale), **keys}})
    draft.forecast(1, 30, chance=0.8)
    reading = draft.random.normal(-loss(draft.random.normal()) * now, np.hypot(spread, noise))
    if told not in (None, "always"):
        draft.record(told, action="survived")
        draft.unjudged()
    draft.record(now, strength=reading)
    plane = Plane(
        lambda outer, inner: -((spread * inner - loss(outer) * now - reading) ** 2) / (2 * noise**2),
        *[70 * draft.fineness] * 2,
    )

    def modes(age):
        return loss(plane.outer) * age - spread * plane.inner

    def exposure(end, level):
        years = np.arange(np.ceil(end))
        rates = (np.minimum(np.exp((modes(year) - level) / scale), 36) * min(end - year, 1) for year in years)
        return sum(rates, np.zeros_like(plane.weights))

    def exact(age, level):
        stood = age if draft.period == "annual" else now if told == "always" else told or 0
        before = exposure(stood, level)
        during = (
            np.exp((modes(age) - level) / scale)
            if draft.period == "annual"
            else exposure(age, level) - before
        )
        weights = plane.weights * np.exp(before.min() - before)
        return float(np.sum(weights * -np.expm1(-during)) / weights.sum())

    draft.least_level = GumbelDemand(modes(now + draft.horizons[-1]), scale, plane.weights).level_at(1.5)
    draft.assess(now, lambda age: GumbelDemand(modes(age), scale, plane.weights), exact=exact)


def _passing(levels, memories):
    """The chance that a stationary Ornstein-Uhlenbeck process passes each level, from its generator's
    modes."""
    chances = []
    for level in levels:
        nodes, step = np.linspace(-7.5, level, 600, retstep=True)
        density, between = (np.exp(-(each**2) / 2) for each in (nodes[:-1], nodes[:-1] + step / 2))
        leaving = (between + np.append(0, between[:-1])) / density / step**2
        rates, modes = eigh_tridiagonal(
            leaving, -between[:-1] / np.sqrt(density[:-1] * density[1:]) / step**2
        )
        # The slowest rate is lost to rounding, but its Rayleigh quotient is a sum of squares.
        shape = np.append(modes[:, 0] / np.sqrt(density), 0)
        rates[0] = between @ np.diff(shape) ** 2 / step**2
        shares = (modes.T @ np.sqrt(density)) ** 2 * step / np.sqrt(2 * np.pi)
        chances.append(
            special.ndtr(step / 2 - level) + -np.expm1(-np.multiply.outer(memories, rates)) @ shares
        )
    return np.array(chances).T


def wandering_load(draft):
    """A load that keeps coming back to its mean, against an uncertain strength, at any time up to a
    horizon."""
    sd, memory, spread = draft.across(1, 5), draft.across(0.01, 5), draft.across(0.2, 1)
    draft.parameters(offset=normal(0, tidy(spread * sd)))
    draft.model["processes.load"] = {"type": "mean-reverting", "sd": sd, "time": memory}
    curved, draft.period, spread = draft.chance(0.3), "cumulative", tidy(spread * sd) / sd
    draft.limit(
        f"exp((load + offset) / {4 * sd})" if curved else f"(load + offset) / {4 * sd}",
        logarithm=curved,
        most=1,
    )
    draft.forecast(1, 30, chance=0.7)
    draft.channel("unused")
    draft.record(now := draft.between(0.5, 20))
    heights, fine = np.linspace(-1, 6.5, 31), np.linspace(-9, 14, 2000)
    ages = now + np.array(draft.horizons)
    indices = dict(
        zip(ages, -special.ndtri(np.minimum(_passing(heights, ages / memory), 1 - 1e-15)), strict=True)
    )

    def exact(age, level):
        beyond = indices[age][-1] + (fine - heights[-1]) * (indices[age][-1] - indices[age][-2]) / 0.25
        index = np.where(
            fine > heights[-1], beyond, np.interp(fine, heights, indices[age]) + np.minimum(fine + 1, 0)
        )
        return float(normalised(-(((fine - 4 * level) / spread) ** 2) / 2) @ special.ndtr(-index))

    draft.least_level = 0.75
    draft.assess(now, lambda age: Demand(0.3, np.hypot(1, spread) / 4), exact=exact)
