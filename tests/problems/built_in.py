"""The built-in models, cut down to as many uncertain parameters as a grid can take."""

from functools import partial

import numpy as np
from scipy.special import erfc

from problems.conditional import OffsetCurve
from problems.ingredients import Scatter, Search, correlated, lognormal, normal, tidy
from problems.oracles import CutDemand, Demand, Line, Plane, normalised, passes_between


def corrosion(draft):
    """Power-law loss from a plate whose first thickness is uncertain too."""
    plate, noise = normal(25, draft.across(0.1, 0.8)), draft.across(0.05, 0.5)
    first_year = lognormal(draft.between(0.04, 0.1), draft.between(0.3, 0.6))
    exponent, coating = lognormal(0.7, draft.between(0.08, 0.18)), draft.pick(0, 0, 5)
    draft.model["type"] = "corrosion"
    draft.parameters(
        original_thickness=plate, first_year_loss=first_year, exponent=exponent, coating_life=coating
    )
    draft.inspection("caliper", "thickness", sd=noise)
    draft.any_period()
    # The built-in limit is reached where thickness / loss falls to 1 / allowed_loss.
    draft.own_limit(
        lambda name, level: {
            "parameters.allowed_loss": -1 / level,
            "limits.thinning": {"period": draft.period},
        }
    )
    draft.forecast(3, 25)
    ages = draft.ages(draft.pick(3, 4, 5), coating + draft.between(1, 8), draft.between(8, 25))
    # Scores beyond 3 might eat the plate through, where the model stops being linear in its thickness.
    scores = np.clip(draft.random.standard_normal(2), -3, 3)
    loss = first_year(scores[0]) * (ages - coating) ** exponent(scores[1])
    values = draft.random.normal(draft.walk(plate, ages) - loss, noise)

    def assess(stop, now):
        fit, bare = OffsetCurve(plate, noise, ages[:stop], values[:stop]), ages[:stop] - coating
        grid = Plane(
            lambda outer, inner: fit.log_likelihood(-first_year(inner), bare ** exponent(outer)),
            80 * draft.fineness,
            120 * draft.fineness,
        )
        sizes, powers = first_year(grid.inner), exponent(grid.outer)
        plates, sd = fit.offset_at(now, -sizes, bare**powers)

        def demand_at(age):
            loss = sizes * (age - coating) ** powers
            return grid.demand(-plates / loss, sd / loss)

        draft.assess(now, demand_at)

    for stop, now in enumerate(ages, 1):
        draft.record(now, caliper=values[stop - 1])
        assess(stop, now)


def chloride(draft):
    """Cores give a profile, slice by slice. The limit is the start of rusting, at an uncertain threshold."""
    surface = lognormal(draft.between(4, 9), draft.between(0.2, 0.5))
    diffusivity = lognormal(draft.between(0.2, 0.6), draft.between(0.3, 0.7))
    cover, cover_sd, ageing = draft.pick(45, 55, 70), draft.pick(0, 4), draft.pick(0, 0, 0.2)
    threshold_sd = lognormal(1, 0.375).moments[1]
    draft.model["type"] = "chloride"
    draft.parameters(surface_chloride=surface, diffusivity=diffusivity, cover=cover, ageing=ageing)
    draft.parameters(cover_error=normal(0, cover_sd) if cover_sd else 0, reference_age=1)
    error = draft.pick(
        Scatter("normal", draft.between(0.15, 0.6), least=0.1),
        Scatter("lognormal", draft.between(0.1, 0.3), least=0.1),
    )
    draft.channel("depth")
    draft.inspection("content", "concentration(depth)", **error.settings)
    draft.period = draft.pick("instant", "cumulative", "annual")
    draft.own_limit(
        lambda name, level: {
            "parameters.threshold": float(np.exp(level + threshold_sd**2 / 2)),
            "limits.initiation": {"period": draft.period},
        }
    )
    draft.forecast(5, 30)

    def content(outer, inner, depth, age):
        return surface(inner) * erfc(depth / (20 * np.sqrt(diffusivity(outer) * age ** (1 - ageing))))

    truth, slices = draft.random.standard_normal(2), []
    scores = np.linspace(-8, 8, 17 * draft.fineness) if cover_sd else np.zeros(1)
    covers, shares = (cover + cover_sd * scores)[:, None, None], normalised(-(scores**2) / 2)[:, None, None]

    def log_likelihood(outer, inner):
        return sum(error.log_likelihood(value, content(outer, inner, *place)) for value, place in slices)

    def assess(now):
        grid = Plane(log_likelihood, 50 * draft.fineness, 24 * draft.fineness)

        def demand_at(age):
            at_bar = np.maximum(content(grid.outer, grid.inner, covers, age), 1e-100)
            return Demand(np.log(at_bar), threshold_sd, shares * grid.weights)

        draft.assess(now, demand_at)

    first, second = draft.ages(2, draft.between(10, 20), draft.between(10, 25))
    for now, depth in [(first, 10), (first, 30), (draft.pick(first, second), 50), (second, 25)]:
        slices.append((error.read(draft.random, content(*truth, depth, now)), (depth, now)))
        draft.record(now, depth=depth, content=slices[-1][0])
        assess(now)


def crack_growth(draft):
    """Paris' law with searches for the crack, and perhaps a repair, which keeps what was learned of C."""
    initial, log_c = lognormal(draft.between(0.15, 0.35), 0.5), normal(-29.1, draft.between(0.3, 0.5))
    critical, stress_range, cycle_rate = 20, draft.between(34, 45), 1e6
    draft.model |= {"type": "crack-growth", "critical_size": critical, "path_sd": 0}
    draft.parameters(initial_size=initial, log_c=log_c, stress_range=stress_range, cycle_rate=cycle_rate)
    search = Search.drawn(draft, draft.between(0.8, 3))
    draft.inspection("search", "size", **search.settings)
    draft.any_period()
    if draft.chance(0.4):
        draft.own_limit(lambda name, level: {"limits.fracture": {"period": draft.period}}, level=0.0)
    else:
        draft.limit("life_used", logarithm=True)
        draft.least_level = np.log(0.1)  # or a member just repaired might set the level
    draft.forecast(2, 10, chance=0.8)

    def crack(outer, inner, years):
        """Its size and the share of its life used. With m = 3, size ** -0.5 falls at a steady pace."""
        fall = np.exp(log_c(outer)) * (stress_range * np.sqrt(np.pi)) ** 3 * cycle_rate * years / 2
        start, end = np.minimum(initial(inner), 0.999 * critical) ** -0.5, critical**-0.5
        beyond = 2 * critical**1.5 * np.maximum(fall - start + end, 0)
        return np.maximum(start - fall, end) ** -2 + beyond, fall / (start - end)

    truth, findings, since, learned = draft.random.standard_normal(2), [], 0.0, np.zeros_like

    def assess(now, findings, since, learned):
        def log_likelihood(outer, inner):
            terms = (search.log_likelihood(found, crack(outer, inner, years)[0]) for years, found in findings)
            return sum(terms, learned(outer) + 0 * inner)

        def life_used(age, outer, inner):
            return np.log(crack(outer, inner, max(age - since, 1e-9))[1])

        grid = Plane(log_likelihood, 100 * draft.fineness, 100 * draft.fineness)
        draft.assess(now, lambda age: CutDemand(grid, partial(life_used, age)))
        return grid

    ages = draft.ages(4, draft.between(6, 14), draft.between(6, 16))
    while crack(*truth, ages[-1])[1] > 0.9:  # nobody searches a broken member
        ages = 0.8 * ages
    repair, grid = draft.pick(None, 2), None
    for visit, now in enumerate(ages):
        if visit == repair:
            draft.record(now, action="repair")
            nodes, logs = grid.outer[:, 0], grid.log_marginal + grid.outer[:, 0] ** 2 / 2
            learned = partial(np.interp, xp=nodes, fp=logs, left=-1e6, right=-1e6)
            truth[1], findings, since = draft.random.standard_normal(), [], now
        else:
            findings.append((now - since, search.read(draft.random, crack(*truth, now - since)[0])))
            draft.record(now, search=findings[-1][1])
        grid = assess(now, tuple(findings), since, learned)  # a copy: the answers are worked out later


def fatigue(draft):
    """Miner's sum on the Eurocode's curve, with its knee and cut-off. Load tests reveal the stress factor."""
    factor, endurance = lognormal(1, draft.between(0.1, 0.3)), lognormal(2, draft.between(0.2, 0.5))
    category, slopes = draft.pick(56, 71, 90), draft.pick([3, 5], [3, 5], [3])
    stress_range, cycle_rate = tidy(category * draft.between(0.4, 0.9)), draft.across(1e5, 1e6)
    capacity_sd, error = lognormal(1, 0.3).moments[1], Scatter.drawn(draft, draft.across(0.02, 0.2), 1)
    draft.model |= {"type": "fatigue", "category": category, "slopes": slopes}
    draft.parameters(stress_factor=factor, endurance_factor=endurance)
    draft.parameters(stress_range=stress_range, cycle_rate=cycle_rate)
    draft.inspection("load_test", "stress_factor", **error.settings)
    draft.any_period()
    draft.own_limit(
        lambda name, level: {
            "parameters.capacity": lognormal(float(np.exp(level + capacity_sd**2 / 2)), 0.3).settings,
            "limits.fatigue": {"period": draft.period},
        }
    )
    draft.forecast(5, 40)
    truth, readings = factor(draft.random.normal()), []

    def assess(now):
        line = Line(lambda nodes: error.log_likelihood_of_all(readings, factor(nodes)), 8000 * draft.fineness)
        ratios = factor(line.nodes) * stress_range / (category * (2 / 5) ** (1 / 3))
        lives = 5e6 / ratios ** np.where(ratios < 1, slopes[-1], slopes[0])
        logs = np.log(cycle_rate / lives) - endurance.moments[0]
        cut = np.where((lives > 1e8) & (len(slopes) == 2), -np.inf, logs)
        sd = np.hypot(capacity_sd, endurance.moments[1])

        def damage(logs, age):
            return Demand(logs + np.log(age), sd, line.weights)

        def exact(age, level):
            if draft.period == "annual":
                return passes_between(damage(cut, age), damage(cut, age + 1), level)
            return damage(cut, age).above(level)

        # The level is chosen without the cut-off, under which no level would give a failure.
        draft.assess(now, partial(damage, logs), exact=exact)

    for visit, now in enumerate(draft.ages(3, draft.between(5, 20), draft.between(5, 25))):
        if visit or draft.chance(0.5):
            readings.append(error.read(draft.random, truth))
            draft.record(now, load_test=readings[-1])
        else:
            draft.record(now)
        assess(now)


def shear_building(draft):
    """Two storeys, whose two frequencies fit a soft lower storey as well as a soft upper one."""
    masses, stiffness = [16.5e3, draft.between(12e3, 17e3)], 29.7e6
    lower, upper = (lognormal(1, draft.between(0.2, 0.5)) for _ in range(2))
    alike = draft.pick(0, 0, 0.5)
    draft.model |= {"type": "shear-building", "masses": masses, "stiffnesses": [stiffness] * 2}
    draft.parameters(k1=lower, k2=upper)
    if alike:
        draft.model["correlations"] = [["k1", "k2", alike]]
    kind = draft.pick("squared-ratio", "lognormal")
    error = Scatter(kind, draft.across(0.015, 0.06) * (2 if kind == "squared-ratio" else 1))
    for mode in (1, 2):
        draft.inspection(f"frequency{mode}", f"f{mode}", **error.settings)
    storey = draft.pick(0, 1)
    draft.limit(f"k{storey + 1}", falls=True, logarithm=True)

    def factors(outer, inner):
        return lower(outer), upper(correlated(outer, inner, alike))

    def frequencies(outer, inner):
        first, second = (stiffness * factor for factor in factors(outer, inner))
        half = ((first + second) / masses[0] + second / masses[1]) / 2
        product = first * second / (masses[0] * masses[1])
        higher = half + np.sqrt(half**2 - product)
        return np.sqrt(product / higher) / (2 * np.pi), np.sqrt(higher) / (2 * np.pi)

    def log_likelihood(outer, inner):
        predicted = frequencies(outer, inner)
        return sum(error.log_likelihood(value, predicted[mode]) for mode, value in readings)

    truth, readings = frequencies(*draft.random.standard_normal(2)), []
    for now, modes in enumerate([draft.pick([0], [1], [0, 1]), [0, 1], [0, 1]], 1):
        readings += [(mode, error.read(draft.random, truth[mode])) for mode in modes]
        draft.record(now, **{f"frequency{mode + 1}": value for mode, value in readings[-len(modes) :]})
        grid = Plane(log_likelihood, 300 * draft.fineness, 70 * draft.fineness, scouts=200)
        demand = grid.demand(-np.log(factors(grid.outer, grid.inner)[storey]))
        draft.assess(now, lambda age, demand=demand: demand)
