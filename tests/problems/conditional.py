"""Families that are linear and Gaussian once one or two parameters are given. Those go on a grid."""

import numpy as np
from scipy.linalg import solveh_banded

from problems.ingredients import Prior, lognormal, normal, positive_prior, tidy
from problems.linear import design_case, filtered, known_inputs, seasons
from problems.oracles import Demand, Gaussian, Line, Plane, Regressions, normalised

CURVES = {
    "age / (pace + age)": lambda pace, age: age / (pace + age),
    "(1 - exp(-age / pace))": lambda pace, age: -np.expm1(-age / pace),
    "log(1 + age / pace)": lambda pace, age: np.log1p(age / pace),
    "age ** pace": lambda pace, age: age**pace,
}


class OffsetCurve:
    """Readings of amplitude × shape + offset, with the offset's walk integrated out.

    The differences of the readings have a tridiagonal covariance, so a long record costs little.
    """

    def __init__(self, offset, noise, ages, values):
        self._offset, self._noise, self._age = offset, noise, ages[-1]
        self._values = values - offset.moments[0]
        own = offset.drift**2 * np.diff(ages, prepend=0) + 2 * noise**2
        own[0] += offset.moments[1] ** 2 - noise**2
        self._bands = np.array([own, np.full(len(ages), -(noise**2))])[: min(len(ages), 2)]
        self._changes = np.diff(self._values, prepend=0)
        self._solved = self._solve(self._changes)
        self._variance = noise**2 - noise**4 * self._solve(np.arange(len(ages)) == len(ages) - 1)[-1]

    def _solve(self, changes):
        return solveh_banded(self._bands, changes.astype(float), lower=True)

    def log_likelihood(self, amplitudes, shapes):
        """`shapes` is (rows, readings), and `amplitudes` (rows, columns)."""
        changes = np.diff(shapes, prepend=0)
        square = (changes * self._solve(changes.T).T).sum(axis=1, keepdims=True)
        return amplitudes * (changes @ self._solved)[:, None] - amplitudes**2 * square / 2

    def offset_at(self, age, amplitudes, shapes):
        """Its means, and their one deviation: the last reading less the curve and that reading's error."""
        explained = shapes[:, -1] - self._noise**2 * self._solve(np.diff(shapes, prepend=0).T)[-1]
        last = self._offset.moments[0] + self._values[-1] - self._noise**2 * self._solved[-1]
        variance = self._variance + self._offset.drift**2 * (age - self._age)
        return last - amplitudes * explained[:, None], np.sqrt(variance)


def settlement(draft):
    """A curve of two fixed parameters, read with an offset that mostly drifts."""
    text = draft.pick(*CURVES)
    curve, span = CURVES[text], draft.across(0.3, 10)
    if "**" in text:
        pace = draft.pick(lognormal(0.6, 0.25), normal(0.7, 0.15, lower=0.1))
    else:
        pace = lognormal(tidy(span * draft.across(0.2, 2)), draft.between(0.3, 1))
    size = positive_prior(draft, 100, draft.between(0.3, 0.9), ("lognormal",) * 3 + ("gamma", "weibull"))
    drift = tidy(draft.across(0.5, 10) / np.sqrt(span)) if draft.chance(0.8) else None
    offset, noise = normal(0, draft.across(0.5, 5), drift=drift), draft.across(0.3, 5)
    draft.parameters(size=size, pace=pace, offset=offset)
    draft.model["define.settled"] = f"size * {text}"
    draft.sensor("level", "settled + offset", sd=noise)
    # The offset is the ground's own or the gauge's, and the limit is on the present or on a design age.
    offset_is_real, design_age = draft.pick(
        (True, None), (True, None), (False, None), *[(False, tidy(3 * span))] * 2
    )
    if design_age:
        draft.limit(f"size * {text.replace('age', repr(design_age))}")
    else:
        draft.limit("settled + offset" if offset_is_real else "settled")
        draft.forecast(span / 4, 2 * span, chance=0.9)
    ages = draft.ages(draft.count(4, 200, rarely=1500), draft.pick(0, 0, span / 2), span)
    truth = size(draft.random.normal()) * curve(pace(draft.random.normal()), ages) + draft.walk(offset, ages)
    values = draft.random.normal(truth, noise)

    def assess(stop, now):
        fit = OffsetCurve(offset, noise, ages[:stop], values[:stop])
        grid = Plane(
            lambda outer, inner: fit.log_likelihood(size(inner), curve(pace(outer), ages[:stop])),
            110 * draft.fineness,
            90 * draft.fineness,
        )
        sizes, paces = size(grid.inner), pace(grid.outer)

        def demand_at(age):
            means, sd = fit.offset_at(age, sizes, curve(paces, ages[:stop])) if offset_is_real else (0, 0)
            return grid.demand(sizes * curve(paces, design_age or age) + means, sd)

        draft.assess(now, demand_at)

    for stop, now in draft.stream(ages, level=values):
        assess(stop, now)


def positive_rate(draft):
    """A drifting level and a slope on the temperature, with a rate whose prior is not normal."""
    level = normal(1, draft.across(0.1, 1), drift=draft.across(0.01, 0.3))
    slope, mean = normal(-0.01, 0.01), draft.across(0.03, 0.3)
    rate = positive_prior(draft, mean, draft.between(0.3, 0.9), ("lognormal",) * 4 + ("gamma", "exponential"))
    draft.parameters(level=level, rate=rate, slope=slope)
    noise = draft.across(0.01, 0.2)
    draft.channel("temperature")
    draft.sensor("width", "level + rate * age + slope * temperature", sd=noise)
    draft.limit("level + rate * age")
    draft.forecast(0.5, 15, chance=0.9)
    ages = draft.ages(draft.count(2, 500, rarely=20_000), draft.between(0, 5), draft.across(0.3, 8))
    temperatures = seasons(draft, ages)
    truth = (
        draft.walk(level, ages) + rate(draft.random.normal()) * ages + draft.walk(slope, ages) * temperatures
    )
    values, rows = (
        draft.random.normal(truth, noise),
        np.column_stack([np.ones_like(ages), ages, temperatures]),
    )
    # The filter has a normal stand-in for the rate's prior, which the grid divides out again.
    stand_in = 5 * mean
    state = Gaussian.of([level, normal(0, stand_in), slope])

    def assess(now):
        centre, variance, shared = state.mean[1], state.covariance[1, 1], state.covariance[0, 1]
        line = Line(
            lambda nodes: ((rate(nodes) / stand_in) ** 2 - (rate(nodes) - centre) ** 2 / variance) / 2,
            1500 * draft.fineness,
        )
        levels = state.mean[0] + shared / variance * (rate(line.nodes) - centre)
        left = state.covariance[0, 0] - shared**2 / variance
        draft.assess(
            now,
            lambda age: line.demand(
                levels + rate(line.nodes) * age, np.sqrt(left + level.drift**2 * (age - now))
            ),
        )

    for _, now in filtered(draft, state, ages, rows, values, noise, temperature=temperatures, width=values):
        assess(now)


def unknown_noise(draft):
    """A regression whose noise is learned too, often under priors far wider than the posterior."""
    size, spread = draft.count(1, 12), draft.across(1, 10)
    count = draft.count(3, 300, rarely=3000)
    half_normal = normal(0, draft.across(1, 10), lower=0)
    noise = draft.pick(half_normal, lognormal(1, 1), positive_prior(draft, 1, 0.5))
    draft.parameters(**{f"slope{at}": normal(0, spread) for at in range(size)}, noise=noise)
    response, inputs, columns = known_inputs(draft, size, count)
    inputs *= draft.across(0.3, 100)
    draft.sensor("response", response, sd="noise")
    case = design_case(draft, size)
    values = draft.random.normal(inputs @ draft.random.normal(0, spread, size), noise(draft.random.normal()))

    def assess(stop, now):
        left, singular, right = np.linalg.svd(inputs[:stop] * spread, full_matrices=False)
        along, loading = left.T @ values[:stop], spread * right @ case
        misfit = np.sum((values[:stop] - left @ along) ** 2) if stop > size else 0
        unseen = max(spread**2 * case @ case - loading @ loading, 0) if stop < size else 0

        def variances(nodes):
            return np.maximum(noise(nodes), 1e-15)[:, None] ** 2

        def log_likelihood(nodes):
            own, total = variances(nodes)[:, 0], variances(nodes) + singular**2
            explained = (np.log(total) + along**2 / total).sum(axis=1)
            return -(explained + (stop - len(singular)) * np.log(own) + misfit / own) / 2

        line = Line(log_likelihood, 600 * draft.fineness)
        total = variances(line.nodes) + singular**2
        sds = np.sqrt(unseen + (variances(line.nodes) / total) @ loading**2)
        draft.assess(now, lambda age: Demand((singular * along / total) @ loading, sds, line.weights))

    for stop, now in draft.stream(draft.ages(count, 1, 2), **columns, response=values):
        assess(stop, now)


def broken_line(sds, noise, times, values, changes, ramp):
    """A regression on 1, the time, and a step or a ramp from each of `changes`, by running sums."""
    terms = np.array([np.ones_like(times), times, times**2, values, values * times])
    tails = np.pad(np.cumsum(terms[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    count, first, second, total, product = tails[:, np.searchsorted(times, changes, side="right")]
    if ramp:
        plain, timed = first - changes * count, second - changes * first
        square, moment = timed - changes * plain, product - changes * total
    else:
        plain, timed, square, moment = count, first, count, total
    whole = tails[:, :1] * np.ones_like(changes)
    gram = np.array([[whole[0], whole[1], plain], [whole[1], whole[2], timed], [plain, timed, square]])
    return Regressions(sds, gram.T / noise**2, np.array([whole[3], whole[4], moment]).T / noise**2, 0)


def _change(draft, ramp):
    start, span, noise = draft.pick(0, 10), draft.across(2, 20), draft.across(0.05, 0.5)
    end = tidy(start + span * draft.between(1, 1.5))
    change = noise * (draft.across(2, 30) / span if ramp else draft.across(0.5, 8))
    sds = [draft.across(0.3, 2), tidy(draft.across(0.3, 10) * noise / span), tidy(change)]
    priors = {name: normal(0, sd) for name, sd in zip(("base", "trend", "change"), sds, strict=True)}
    draft.parameters(**priors, moment=Prior("uniform", lower=start, upper=end))
    since = "max(age - moment, 0)" if ramp else "(age > moment)"
    draft.model["define.movement"] = f"base + trend * (age - {start}) + change * {since}"
    draft.sensor("tilt", "movement", sd=noise)
    of_change = draft.chance(0.4)
    draft.limit("change" if of_change else "movement")
    draft.forecast(span / 10, span, chance=0 if of_change else 0.8)

    def rows(times, changes):
        since = np.maximum(times - changes, 0) if ramp else times > changes
        return np.column_stack(np.broadcast_arrays(1.0, times, since))

    ages = draft.ages(draft.count(8, 400, rarely=5000), start, span)
    times = ages - start
    truth = rows(times, draft.random.uniform(0, end - start)) @ draft.random.normal(0, sds)
    values = draft.random.normal(truth, noise)

    def assess(stop, now):
        # The evidence for a step is the same all through a gap between readings, so its sum is exact.
        even = np.linspace(0, end - start, 3000 * draft.fineness if ramp else 2)
        edges = np.unique(
            np.clip(np.r_[even, times[:stop], now - start + np.array(draft.horizons)], 0, even[-1])
        )
        changes = (edges[1:] + edges[:-1]) / 2
        fits = broken_line(sds, noise, times[:stop], values[:stop], changes, ramp)
        weights = normalised(fits.log_evidence + np.log(np.diff(edges)))
        draft.assess(
            now,
            lambda age: Demand(
                *fits.predict([0, 0, 1] if of_change else rows(age - start, changes)), weights
            ),
        )

    for stop, now in draft.stream(ages, tilt=values):
        assess(stop, now)


def step(draft):
    """A line with a step of unknown size at an unknown time."""
    _change(draft, ramp=False)


def onset(draft):
    """A line whose slope changes at an unknown time."""
    _change(draft, ramp=True)


def population(draft):
    """Members drawn from a population of unknown mean and spread, which makes a funnel."""
    count, mean_sd = draft.count(3, 20), draft.across(2, 6)
    spread = draft.pick(lognormal(3, 0.8), Prior("exponential", mean=2), normal(0, 4, lower=0))
    members = {f"own{at}": normal(0, 1) for at in range(count + 1)}
    draft.parameters(typical=normal(40, mean_sd), spread=spread, **members)
    sds = np.array([draft.across(0.7, 1.4) for _ in range(count)]) * draft.across(0.3, 4)
    for at in range(count):
        draft.inspection(f"core{at}", f"typical + spread * own{at}", sd=float(sds[at]))
    draft.limit(f"typical + spread * own{count}", falls=True)
    scatter = np.hypot(spread(draft.random.normal()), sds)
    values = draft.random.normal(draft.random.normal(0, mean_sd), scatter)

    def fits(nodes, stop):
        precisions = 1 / (spread(nodes)[:, None] ** 2 + sds[:stop] ** 2)
        sums = precisions.sum(axis=1)[:, None, None], (precisions @ values[:stop])[:, None]
        square = precisions @ values[:stop] ** 2 - np.log(precisions).sum(axis=1)
        return Regressions([mean_sd], *sums, square)

    used = 0
    for now, stop in enumerate(sorted({1, count // 2, count}), 1):
        draft.record(now, **{f"core{at}": 40 + values[at] for at in range(used, stop)})
        line, used = Line(lambda nodes, stop=stop: fits(nodes, stop).log_evidence, 600 * draft.fineness), stop
        means, left = fits(line.nodes, stop).predict([1])
        demand = Demand(-40 - means, np.hypot(left, spread(line.nodes)), line.weights)
        draft.assess(now, lambda age, demand=demand: demand)


def _bent(draft, text, bend, sharp, offset_sd):
    """A sharp reading of bend(shift) + offset, and rough ones of each alone, in any order."""
    shift, rough = normal(draft.between(-0.7, 0.7), 1), draft.across(0.4, 2)
    draft.parameters(shift=shift, offset=normal(0, offset_sd))
    draft.inspection("sharp", f"{text} + offset", sd=sharp)
    draft.inspection("rough", "shift", sd=rough)
    of_shift, of_offset = draft.pick((1, 0), (-1, 0), (1, 1), (-1, 0.5), (0.3, -1))
    draft.limit(f"{of_shift} * shift + {of_offset} * offset")
    true_shift, true_offset = shift(draft.random.normal()), draft.random.normal(0, offset_sd)
    readings = {"sharp": [], "rough": []}

    def offsets(nodes):
        left = np.array(readings["sharp"]) - bend(shift(nodes))[:, None]
        gram = np.full((len(nodes), 1, 1), left.shape[1])
        sums = gram, left.sum(axis=1, keepdims=True), (left**2).sum(axis=1)
        return Regressions([offset_sd], *(part / sharp**2 for part in sums))

    def log_likelihood(nodes):
        misfit = (np.array(readings["rough"]) - shift(nodes)[:, None]) / rough
        return offsets(nodes).log_evidence - (misfit**2).sum(axis=1) / 2

    for now, channel in enumerate(draft.random.permutation(["sharp", "rough", draft.pick(*readings)]), 1):
        truth, sd = (bend(true_shift) + true_offset, sharp) if channel == "sharp" else (true_shift, rough)
        readings[channel].append(draft.random.normal(truth, sd))
        draft.record(now, **{str(channel): readings[channel][-1]})
        line = Line(log_likelihood, 8000 * draft.fineness, scouts=4000)
        means, sds = offsets(line.nodes).predict([of_offset])
        demand = line.demand(of_shift * shift(line.nodes) + means, sds)
        draft.assess(now, lambda age, demand=demand: demand)


def several_modes(draft):
    """A reading that two or more separate values explain."""
    text, bend = draft.pick(
        ("shift ** 2", np.square), ("abs(shift)", np.abs), ("sin(3 * shift)", lambda shift: np.sin(3 * shift))
    )
    _bent(draft, text, bend, draft.across(0.02, 0.2), draft.across(0.03, 0.2))


def thin_curve(draft):
    """A reading so sharp that the posterior is a thread along a curve."""
    text, bend = draft.pick(
        ("shift ** 2", np.square), ("exp(shift)", np.exp), ("shift ** 3 / 3", lambda shift: shift**3 / 3)
    )
    _bent(draft, text, bend, draft.across(0.003, 0.1), draft.between(0.7, 2))
