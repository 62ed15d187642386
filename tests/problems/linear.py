"""Families that are linear and Gaussian throughout, perhaps in logarithms. Their answers are closed forms."""

import numpy as np

from problems.ingredients import lognormal, normal, tidy
from problems.oracles import Demand, Gaussian, Regression


def seasons(draft, ages):
    return 10 * np.sin(2 * np.pi * ages) + draft.random.normal(0, 3, len(ages))


def thickness_survey(draft):
    """Up to 39 spots that thin at one rate, read roughly on some visits and sharply on others."""
    count, sd = draft.count(1, 39), draft.between(0.3, 2)
    spots = [f"spot{number}" for number in range(count)]
    priors = dict.fromkeys(spots, normal(20, sd)) | {"rate": normal(0.05, draft.across(0.005, 0.03))}
    draft.parameters(**priors)
    draft.either_filter()
    prior = Gaussian.of(priors.values())
    if count > 1 and draft.chance(0.5):
        alike = draft.between(-0.9, 0.95) if count == 2 else draft.between(0.1, 0.48)
        draft.model["correlations"] = [[spots[at], spots[at + 1], alike] for at in range(count - 1)]
        prior.covariance[:count, :count] += alike * sd**2 * (np.eye(count, k=1) + np.eye(count, k=-1))
    draft.channel("precision")
    for spot in spots:
        draft.inspection(f"at_{spot}", f"{spot} - rate * age", sd="precision")
    section = count if draft.chance(0.7) else draft.count(1, count)
    draft.limit(f"({' + '.join(spots[:section])}) / {section} - rate * age", falls=True)
    shares = (np.arange(count) < section) / section
    draft.forecast(2, 20, chance=0.4)
    truth = prior.mean + np.linalg.cholesky(prior.covariance) @ draft.random.standard_normal(count + 1)
    rows, values, sds = [], [], []
    for visit, now in enumerate(draft.ages(draft.pick(3, 4), draft.between(1, 20), draft.between(2, 20))):
        precision = draft.pick(draft.across(0.3, 2), draft.across(0.02, 0.2), draft.across(0.001, 0.1))
        readings = {}
        if visit or draft.chance(0.5):
            for at in draft.random.permutation(count)[: draft.pick(count, draft.count(1, count))]:
                rows.append(np.r_[np.arange(count) == at, -now])
                values.append(draft.random.normal(rows[-1] @ truth, precision))
                sds.append(precision)
                readings |= {"precision": precision, f"at_{spots[at]}": values[-1]}
        draft.record(now, **readings)
        posterior = Regression(prior.mean, prior.covariance, rows, np.array(values), sds)
        draft.assess(now, lambda age, posterior=posterior: posterior.demand(np.r_[-shares, age]))


def known_inputs(draft, size, count):
    """The text of a sum of coefficients times inputs, and those inputs: alike, and of different sizes."""
    alike = draft.pick(0, 0.5, 0.95)
    common, own = draft.random.standard_normal((count, 1)), draft.random.standard_normal((count, size))
    inputs = (alike * common + np.sqrt(1 - alike**2) * own) * np.exp(draft.random.normal(0, 0.7, size))
    for at in range(size):
        draft.channel(f"input{at}")
    text = " + ".join(f"slope{at} * input{at}" for at in range(size))
    return text, inputs, {f"input{at}": inputs[:, at] for at in range(size)}


def design_case(draft, size):
    """Limits the response to a few of the inputs at given values, and returns those values."""
    case = np.zeros(size)
    for at in draft.random.permutation(size)[: draft.count(1, size)]:
        case[at] = draft.between(0.5, 2)
    draft.limit(" + ".join(f"{value} * slope{at}" for at, value in enumerate(case) if value))
    return case


def regression(draft):
    """A response to as many as 40 known inputs."""
    size = draft.count(2, 40)
    count = draft.count(3, 400, rarely=20_000 if size < 6 else 1500)
    priors = {f"slope{at}": normal(draft.between(-1, 1), draft.across(0.5, 3)) for at in range(size)}
    draft.parameters(**priors)
    draft.either_filter()
    prior, noise = Gaussian.of(priors.values()), draft.across(0.03, 5)
    response, inputs, columns = known_inputs(draft, size, count)
    draft.sensor("response", response, sd=noise)
    case = design_case(draft, size)
    truth = draft.random.normal(prior.mean, np.sqrt(np.diag(prior.covariance)))
    values = draft.random.normal(inputs @ truth, noise)
    for stop, now in draft.stream(draft.ages(count, 1, 2), **columns, response=values):
        demand = Regression(prior.mean, prior.covariance, inputs[:stop], values[:stop], noise).demand(case)
        draft.assess(now, lambda age, demand=demand: demand)


def filtered(draft, state, ages, rows, values, noise, **columns):
    """As `draft.stream`, with `state` brought up to each assessment."""
    used = 0
    for stop, now in draft.stream(ages, **columns):
        for at in range(used, stop):
            state.observe(ages[at], rows[at], values[at], noise)
        used = stop
        yield stop, now


def drifting_level(draft):
    """A crack's width: a level that drifts, a trend, and a slope on the temperature, which may drift too."""
    priors = {
        "level": normal(1, draft.across(0.1, 1), drift=draft.across(0.02, 0.5)),
        "rate": normal(0.05, draft.across(0.02, 0.2)),
        "slope": normal(-0.01, 0.01, drift=draft.pick(None, None, 0.003)),
    }
    draft.parameters(**priors)
    draft.either_filter()
    noise, design = draft.across(0.01, 0.3), draft.between(-15, 0)
    draft.channel("temperature", future=design)
    draft.sensor("width", "level + rate * age + slope * temperature", sd=noise)
    reads_input = draft.chance(0.4)
    draft.limit(f"level + rate * age + slope * {'temperature' if reads_input else design}")
    draft.forecast(0.2, 10, chance=0.8)
    ages = draft.ages(draft.count(2, 500, rarely=20_000), draft.between(0, 5), draft.across(0.2, 8))
    temperatures = seasons(draft, ages)
    rows = np.column_stack([np.ones_like(ages), ages, temperatures])
    truth = np.column_stack([draft.walk(prior, ages) for prior in priors.values()])
    values, state = draft.random.normal((rows * truth).sum(axis=1), noise), Gaussian.of(priors.values())
    for stop, now in filtered(
        draft, state, ages, rows, values, noise, temperature=temperatures, width=values
    ):

        def demand_at(age, now=now, latest=temperatures[stop - 1]):
            return state.demand(np.array([1, age, latest if reads_input and age == now else design]), age)

        draft.assess(now, demand_at)


def lognormal_drift(draft):
    """A drifting stiffness read through a gauge of uncertain gain: linear in the logarithms."""
    priors = {
        "stiffness": lognormal(100, draft.between(0.1, 0.5), drift=draft.across(0.01, 0.2)),
        "gain": lognormal(1, draft.across(0.01, 0.2)),
        "demand": lognormal(1, draft.across(0.02, 0.3)),
    }
    draft.parameters(**priors)
    noise = draft.across(0.01, 0.3)
    draft.channel("load")
    draft.sensor("deflection", "gain * load / stiffness", error="lognormal", sd=noise)
    draft.limit("demand / stiffness", logarithm=True)
    draft.forecast(0.5, 10)
    ages = draft.ages(draft.count(1, 300, rarely=3000), draft.between(0, 5), draft.across(0.5, 10))
    loads, rows = draft.random.uniform(50, 400, len(ages)), np.tile([-1.0, 1, 0], (len(ages), 1))
    logs = draft.random.normal(
        draft.walk(priors["gain"], ages) - draft.walk(priors["stiffness"], ages), noise
    )
    state = Gaussian.of(priors.values())
    for _, now in filtered(
        draft, state, ages, rows, logs, noise, load=loads, deflection=loads * np.exp(logs)
    ):
        draft.assess(now, lambda age: state.demand(np.array([-1, 0, 1]), age))


def corrected_records(draft):
    """A logger's readings and a surveyor's, some of which come late and some of which are taken back."""
    priors = {
        "level": normal(0, draft.across(0.5, 3), drift=draft.pick(None, draft.across(0.1, 1))),
        "rate": normal(0.3, draft.across(0.1, 0.5)),
    }
    draft.parameters(**priors)
    draft.either_filter()
    sds = {"logger": draft.across(0.2, 2), "survey": draft.across(0.02, 0.5)}
    draft.sensor("logger", "level + rate * age", sd=sds["logger"])
    draft.inspection("survey", "level + rate * age", sd=sds["survey"])
    draft.limit("level + rate * age")
    draft.forecast(1, 10, chance=0.5)
    ages = draft.ages(draft.count(10, 200, rarely=2000), 1, draft.between(2, 10))
    truth = draft.walk(priors["level"], ages) + draft.walk(priors["rate"], ages) * ages
    used = {}

    def read(at, channel):
        used[at] = channel, draft.random.normal(truth[at], sds[channel])
        draft.record(ages[at], **{channel: used[at][1]})

    def assess(now):
        state = Gaussian.of(priors.values())
        for at, (channel, value) in sorted(used.items()):
            state.observe(ages[at], np.array([1, ages[at]]), value, sds[channel])
        draft.assess(now, lambda age: state.demand(np.array([1, age]), age))

    read(0, "logger")
    assess(ages[0])
    survey, *delayed = 1 + draft.random.permutation(len(ages) - 2)[: 2 + len(ages) // 5]
    for at in sorted(set(range(1, len(ages))) - {survey, *delayed}):
        read(at, "logger")
    draft.record(ages[-1])
    assess(ages[-1])
    for at in delayed[:8]:
        read(at, "logger")
    read(survey, "survey")
    assess(ages[-1])
    for at in draft.random.permutation([survey, draft.pick(0, delayed[0], len(ages) - 1)]):
        draft.record(ages[at], action="withdraw", target=used.pop(at)[0])
        assess(ages[-1])


def repairs(draft):
    """A plate is replaced, on a site whose rate stays. The repair may be reported late, or taken back."""
    plate = normal(20, draft.across(0.4, 1.5), renewed=True)
    rate = normal(0.06, draft.across(0.015, 0.04), renewed=draft.chance(0.3))
    draft.parameters(plate=plate, rate=rate)
    draft.either_filter()
    noise = draft.across(0.1, 0.8)
    draft.inspection("thickness", "plate - rate * service_age", sd=noise)
    draft.limit("plate - rate * service_age", falls=True)
    draft.forecast(5, 30, chance=0.7)
    first, second, repair, third = draft.ages(4, draft.between(0, 10), draft.between(15, 40))
    repair = draft.pick(repair, second)  # a reading at the repair's own time is of the old plate
    story = draft.pick("in order", "late", "withdrawn")
    prior = Gaussian.of([plate, rate, plate, rate])
    truth = draft.random.normal(prior.mean, np.sqrt(np.diag(prior.covariance)))
    readings = {}

    def row(age, renewed):
        if not renewed:
            return np.array([1, -age, 0, 0])
        kept = not rate.settings["renewed"]
        return np.array([0, (repair - age) * kept, 1, (repair - age) * (not kept)])

    def assess(now, repaired):
        rows = [row(age, repaired and age > repair) for age in readings]
        posterior = Regression(prior.mean, prior.covariance, rows, np.array([*readings.values()]), noise)
        draft.assess(now, lambda age: posterior.demand(-row(age, repaired)))

    def inspect(age, repaired):
        readings[age] = draft.random.normal(row(age, repaired) @ truth, noise)
        draft.record(age, thickness=readings[age])
        assess(age, repaired)

    inspect(first, False)
    inspect(second, False)
    now = repair
    if story == "late":  # nothing is read meanwhile: the old plate's model would be wrong for it
        now = (repair + third) / 2
        draft.record(now)
        assess(now, False)
    draft.record(repair, action="repair")
    assess(now, True)
    if story == "withdrawn":
        draft.record(repair, action="withdraw", target="member")
        assess(now, False)
    inspect(third, story != "withdrawn")


def overload(draft):
    """A margin that reads a measured load: the instant number has the latest, the cumulative the highest."""
    priors = {
        "strength": lognormal(300, draft.between(0.05, 0.2)),
        "influence": lognormal(1, draft.between(0.1, 0.4)),
    }
    draft.parameters(**priors)
    noise = draft.across(0.02, 0.5)
    draft.channel("load")
    draft.sensor("stress", "influence * load", error="lognormal", sd=noise)
    draft.period = draft.pick("instant", "cumulative", "cumulative")
    draft.limit("influence * load / strength", logarithm=True)
    ages = draft.ages(draft.count(3, 300), draft.between(1, 20), draft.across(0.1, 5))
    loads = np.array([tidy(load) for load in 100 * np.exp(draft.random.normal(0, 0.15, len(ages)))])
    logs, rows = draft.random.normal(draft.walk(priors["influence"], ages), noise), np.eye(2)[[1] * len(ages)]
    state = Gaussian.of(priors.values())
    for stop, now in filtered(draft, state, ages, rows, logs, noise, load=loads, stress=loads * np.exp(logs)):
        load = loads[stop - 1] if draft.period == "instant" else loads[:stop].max()
        unit = state.demand(np.array([-1, 1]), now)
        draft.assess(now, lambda age, unit=unit, load=load: Demand(unit.means + np.log(load), unit.sds))
