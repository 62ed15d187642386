"""Families with any prior and any kind of evidence on one or two fixed parameters, which go on a grid."""

import numpy as np
from scipy.special import log_ndtr

from problems.ingredients import Scatter, correlated, normal, positive_prior, tidy
from problems.oracles import REACH, Demand, GumbelDemand, Line, Plane, crossing


class Wear:
    """A loss that starts somewhere and grows at a steady rate, with any two priors and a copula."""

    def __init__(self, draft, least_spare=0.05):
        self.start = positive_prior(draft, 1, draft.between(0.2, 0.5))
        self.rate = positive_prior(draft, 0.1, draft.between(0.25, 0.6))
        self.alike, self.spare = draft.pick(0, 0, draft.between(-0.7, 0.7)), draft.across(least_spare, 0.5)
        draft.parameters(start=self.start, rate=self.rate, spare=normal(0, self.spare))
        draft.model["define.loss"] = "start + rate * age"
        if self.alike:
            draft.model["correlations"] = [["start", "rate", self.alike]]
        self._draft, self._truth, self.evidence = draft, draft.random.standard_normal(2), []
        """Pairs of an age and the log-likelihood of the loss then."""

    def loss(self, outer, inner):
        starts, rates = self.start(outer), self.rate(correlated(outer, inner, self.alike))
        return lambda age: starts + rates * age

    def truth(self, age):
        return float(self.loss(*self._truth)(age))

    def assess(self, now, **more):
        def log_likelihood(outer, inner):
            loss = self.loss(outer, inner)
            return sum((term(loss(age)) for age, term in self.evidence), 0 * inner)

        grid = Plane(log_likelihood, 70 * self._draft.fineness, 110 * self._draft.fineness)
        loss = self.loss(grid.outer, grid.inner)
        self._draft.assess(now, lambda age: grid.demand(loss(age), self.spare), **more)

    def inspect(self, now, channel, error):
        reading = error.read(self._draft.random, self.truth(now))
        self._draft.record(now, **{channel: reading})
        self.evidence.append((now, lambda loss: error.log_likelihood(reading, loss)))


def any_prior(draft):
    """Every kind of prior under every kind of scatter, with a rough gauge and a fine one in any order."""
    wear = Wear(draft)
    ends = draft.pick({}, {}, {"least": 2.0}, {"most": 3.0})
    errors = {
        "rough": Scatter.drawn(draft, draft.between(0.1, 0.3), 2.5, **ends),
        "fine": Scatter.drawn(draft, draft.across(0.01, 0.1), 2.5, ("normal", "lognormal", "squared-ratio")),
    }
    for channel, error in errors.items():
        draft.inspection(channel, "loss", **error.settings)
    draft.any_period()
    draft.limit("loss - spare")
    draft.forecast(2, 20)
    for now in draft.ages(draft.pick(3, 4), draft.between(0, 10), draft.between(5, 25)):
        channel = draft.pick(*errors)
        wear.inspect(now, channel, errors[channel])
        wear.assess(now)


def survival(draft):
    """That the limit has not been reached is evidence: stated now and then, or taken as known throughout."""
    wear, error = Wear(draft), Scatter.drawn(draft, draft.between(0.1, 0.3), 2.5)
    draft.inspection("gauge", "loss", **error.settings)
    always = draft.chance(0.4)
    draft.period = "cumulative" if always else draft.pick("cumulative", "cumulative", "annual")
    draft.limit("loss - spare", most=1, survived=always or None)
    draft.forecast(2, 15, chance=1)
    first, second, third, last = draft.ages(4, draft.between(0, 10), draft.between(10, 30))
    draft.least_level = wear.truth(last) - draft.random.normal(0, wear.spare)
    wear.inspect(first, "gauge", error)
    wear.assess(first, survived=first if always else None)
    if always:
        draft.record(second)
    else:
        draft.record(second, action="survived", target="first")
    wear.assess(second, survived=second)
    wear.inspect(third, "gauge", error)
    wear.assess(third, survived=third if always else second)
    if not always and draft.chance(0.4):
        draft.record(second, action="withdraw", target="first")
        wear.assess(third)
    else:
        draft.record(last)
        wear.assess(last, survived=last if always else second)


def grades(draft):
    """Visual grades, through a confusion table."""
    wear, names, slip = Wear(draft, 0.15), ["I", "II", "III"], draft.between(0.05, 0.2)
    bounds = [draft.between(1.5, 2.2), draft.between(2.8, 4)]
    blunder = draft.pick(0, 0.02)
    rows = [
        [1 - slip - blunder, slip, blunder],
        [slip, 1 - 2 * slip, slip],
        [blunder, slip, 1 - slip - blunder],
    ]
    table = np.round(rows, 6)
    draft.inspection("rank", "loss", error="grade", grades=names, bounds=bounds, table=table.tolist())
    draft.any_period()
    draft.limit("loss - spare")
    draft.forecast(2, 20)

    outer, seen = np.linspace(-REACH, REACH, 150 * draft.fineness)[:, None], []
    edges = np.tile(np.linspace(-REACH, REACH, 200 * draft.fineness), (len(outer), 1))

    def assess(now, edges):
        inner = (edges[:, 1:] + edges[:, :-1]) / 2
        loss, weights = wear.loss(outer, inner), np.diff(edges) * np.exp(-(outer**2 + inner**2) / 2)
        for age, grade in seen:
            weights *= table[np.searchsorted(bounds, loss(age)), grade]
        draft.assess(now, lambda age: Demand(loss(age), wear.spare, weights / weights.sum()))

    for now in draft.ages(3, draft.between(0, 10), draft.between(10, 25)):
        seen.append((now, draft.random.choice(3, p=table[np.searchsorted(bounds, wear.truth(now))])))
        draft.record(now, rank=names[seen[-1][1]])
        # The likelihood leaps at the bounds, so cells end there.
        leaps = crossing(
            lambda inner, now=now: wear.loss(outer, inner)(now), np.tile(bounds, (len(outer), 1))
        )
        edges = np.sort(np.hstack([edges, leaps]))
        assess(now, edges)


def long_gauge(draft):
    """Many readings of one quantity with any error, some of them beyond the gauge's range."""
    stress, spare = positive_prior(draft, 100, draft.between(0.15, 0.5)), draft.across(0.5, 10)
    truth, share = float(stress(draft.random.normal())), draft.across(0.03, 0.4)
    end = tidy(truth * np.exp(share * draft.random.normal()))
    error = Scatter.drawn(draft, share, 100, **draft.pick({}, {"least": end}, {"most": end}))
    draft.parameters(stress=stress, spare=normal(0, spare))
    draft.sensor("gauge", "stress", **error.settings)
    draft.limit("stress - spare")
    ages = draft.ages(draft.count(2, 300, rarely=3000), 1, 3)
    values = [error.read(draft.random, truth) for _ in ages]
    for stop, now in draft.stream(ages, gauge=values):
        line = Line(
            lambda nodes, stop=stop: error.log_likelihood_of_all(values[:stop], stress(nodes)),
            (2000 if stop < 30 else 400) * draft.fineness,
        )
        draft.assess(now, lambda age, line=line: line.demand(stress(line.nodes), spare))


def proof_load(draft):
    """A resistance that fades is proof-loaded, against a load that is a parameter or comes each year."""
    kinds = ("lognormal", "lognormal", "normal", "weibull", "gamma", "beta", "uniform")
    strength = positive_prior(draft, 500, draft.between(0.08, 0.25), kinds)
    fading, scale = draft.between(0.001, 0.008), draft.between(10, 30)
    sd = draft.pick(None, draft.across(3, 30))
    draft.parameters(strength=strength)
    draft.model["define.resistance"] = f"strength * (1 - {fading} * age)"
    draft.inspection("test_load", "resistance", error="proof-load", sd=sd)
    if draft.chance(0.5):
        chance = "1 - exp(-exp(-(resistance + {!r}) / {}))"
        draft.own_limit(
            lambda name, level: {
                f"limits.{name}": {"probability": chance.format(level, scale), "period": "annual"}
            }
        )
    else:
        mode, load_sd = 200, scale * np.pi / np.sqrt(6)
        draft.parameters(load={"dist": "gumbel", "mode": mode, "sd": load_sd})
        draft.limit(f"load - {mode} - resistance")
    draft.forecast(5, 20)
    truth, tests = float(strength(draft.random.normal())), []

    def log_likelihood(nodes):
        total = np.zeros_like(nodes)
        for age, load, side in tests:
            reserve = side * (strength(nodes) * (1 - fading * age) - load)
            total += log_ndtr(reserve / sd) if sd else np.where(reserve < 0, -1e6 * (1 - reserve), 0)
        return total

    for visit, now in enumerate(draft.ages(3, draft.between(0, 10), draft.between(5, 25))):
        if visit or draft.chance(0.5):
            load = tidy(strength(draft.random.uniform(-2, 0.7)) * (1 - fading * now))
            carried = truth * (1 - fading * now) >= draft.random.normal(load, sd or 0)
            tests.append((now, load, 1 if carried else -1))
            draft.record(now, test_load=load if carried else f"<{load}")
        else:
            draft.record(now)
        line = Line(log_likelihood, 8000 * draft.fineness)
        values = strength(line.nodes)
        draft.assess(
            now,
            lambda age, line=line, values=values: GumbelDemand(
                -values * (1 - fading * age), scale, line.weights
            ),
        )
