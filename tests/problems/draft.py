"""A problem, and the draft in which a family writes one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from problems.ingredients import Prior, tidy, toml
from problems.oracles import Demand, index_of, passes_between

SECONDS_A_YEAR = 365.25 * 86400
MOST_ROWS = 10
LEAST_STANDING = -3.0
"""The lowest index of a survival that a number is conditioned on. Under it the number means little."""
RECORD_KEYS = ("age", "action", "target", "value")
"""The keys of a record that are not readings."""


@dataclass(frozen=True)
class Step:
    """Records of which only the last is assessed, and that assessment's answers by limit and horizon."""

    records: list[dict]
    exact: dict[tuple[str, float], float]


@dataclass(frozen=True)
class Recipe:
    """With the seed, all that it takes to write the same problem again."""

    attempt: int = 0
    fineness: int = 1
    """How many times finer than usual the grids are. It changes no random draw."""
    levels: list[float] | None = None


@dataclass(frozen=True)
class Problem:
    seed: int
    family: str
    text: str
    steps: list[Step]
    recipe: Recipe
    accuracy: float
    """Of the oracle, as an index."""
    sudden: bool
    """Whether the truth can leap, so that a sound reading may be taken for an outlier."""


@dataclass(frozen=True)
class _Row:
    guide: Demand
    """Near enough to the answer to choose a level by."""
    exact: Callable[[float], float]
    standing: Demand | None
    """The demand at a time until which survival is given."""


class Draft:
    """Family functions fill it in order: the model, the limit, then records and assessments by turns."""

    def __init__(self, seed, recipe):
        self.random, self.fineness = np.random.default_rng([seed, recipe.attempt]), recipe.fineness
        self._recipe = recipe
        self.top = {"seed": seed, "assess_every": "100 year"}
        self.model = {"type": "formula"}
        self.horizons, self.period, self.least_level = [0.0], "instant", -np.inf
        self._channels, self._records, self._steps = {}, [], []
        self._write_limit, self._most_limits, self._given_level = None, 1, None

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return bool(self.random.random() < probability)

    def between(self, low, high):
        return tidy(self.random.uniform(low, high))

    def across(self, low, high):
        """Evenly over the orders of magnitude."""
        return tidy(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def count(self, low, high, rarely=None):
        """`rarely` is a higher limit for one problem in twelve, since long records cost time."""
        if rarely and self.chance(1 / 12):
            low, high = high, rarely * 1.2
        return min(int(self.across(low, high + 1)), rarely or high)

    def ages(self, count, start, span):
        """Even for a logger, or uneven for a person with a gauge."""
        gaps = np.ones(count) if self.chance(0.6) else self.random.uniform(0.2, 1.8, count)
        return start + span * np.cumsum(gaps) / gaps.sum()

    def walk(self, prior, ages):
        """A true path of a normal parameter, or of a lognormal one's logarithm."""
        steps = prior.drift * np.sqrt(np.diff(ages, prepend=0)) * self.random.standard_normal(len(ages))
        return self.random.normal(*prior.moments) + np.cumsum(steps)

    def parameters(self, **priors):
        for name, prior in priors.items():
            self.model[f"parameters.{name}"] = prior.settings if isinstance(prior, Prior) else prior

    def channel(self, name, **settings):
        self._channels[name] = {"skip_checks": ["stuck", "spike", "clipped", "silent"], **settings}

    def sensor(self, name, of, **settings):
        self.channel(name)
        self.model[f"observe.{name}"] = {"of": of, **settings}

    def inspection(self, name, of, **settings):
        self._channels[name] = {"inspection": True}
        self.model[f"observe.{name}"] = {"of": of, **settings}

    def either_filter(self):
        self.model["filter"] = self.pick("particle", "particle", "kalman")

    def forecast(self, low, high, chance=0.6):
        if self.chance(chance):
            self.horizons.append(self.across(low, high))
            self.top["forecast_years"] = self.horizons[1:]

    def any_period(self):
        """Only for a demand that never falls, whose cumulative number is then its instant one."""
        self.period = self.pick("instant", "cumulative", "annual")

    def limit(self, quantity, *, falls=False, logarithm=False, most=2, **settings):
        """Failure where `quantity` is over a level, or under it if it `falls`.

        The demands given to `assess` are of its logarithm if so marked, and negated if it falls.
        """

        def write(name, level):
            level = -level if falls else level
            level = float(np.exp(level)) if logarithm else level
            margin = f"{quantity} - {level!r}" if falls else f"{level!r} - ({quantity})"
            return {f"limits.{name}": {"margin": margin, "period": self.period, **alert, **settings}}

        alert = self.pick({}, {"alert_below_beta": 3.0})
        self._write_limit, self._most_limits = write, most

    def own_limit(self, write, level=None):
        """`write(name, level)` gives the model's keys, of which one is the limit."""
        self._write_limit, self._given_level = write, level

    def record(self, age, **values):
        plain = {name: value if isinstance(value, str) else float(value) for name, value in values.items()}
        self._records.append({"age": float(age), **plain})

    def stream(self, ages, **columns):
        """Writes sensor records. At each assessment it yields how many are in, and the latest age."""
        if len(ages) > 8 and self.chance(0.3):
            seconds = round((ages[-1] - ages[0]) * SECONDS_A_YEAR / self.random.uniform(1.5, 2.9))
            self.top["assess_every"], stops, asked = f"{seconds} s", [1], False
            while (due := np.searchsorted(ages, ages[stops[-1] - 1] + seconds / SECONDS_A_YEAR)) < len(ages):
                stops.append(due + 1)
        else:
            stops, asked = [1, self.count(1, len(ages)), self.random.integers(len(ages)) + 1], True
        written = 0
        for stop in sorted({*stops, len(ages)}):
            for at in range(written, stop):
                self.record(ages[at], **{name: column[at] for name, column in columns.items()})
            if asked and 1 < stop < len(ages):  # the first record and the end are assessed unasked
                self.record(ages[stop - 1])
            written = stop
            yield stop, ages[stop - 1]

    def assess(self, now, demand_at, *, survived=None, exact=None):
        """The last record is assessed. `demand_at(age)` is the demand, given all the records so far.

        `survived` is an age at which the limit is known not to have been reached. `exact(age, level)`
        replaces the rule for a demand that never falls.
        """
        rows = {}
        for horizon in self.horizons:
            age = now + horizon
            demand = demand_at(age)
            if exact:
                rows[horizon] = _Row(demand, partial(exact, age), demand if self.period == "annual" else None)
            elif self.period == "annual":
                later = demand_at(age + 1)
                rows[horizon] = _Row(later, partial(passes_between, demand, later), demand)
            elif survived is not None:
                earlier = demand_at(survived)
                rows[horizon] = _Row(demand, partial(passes_between, earlier, demand), earlier)
            else:
                rows[horizon] = _Row(demand, demand.above, None)
        self._steps.append((self._records, rows))
        self._records = []

    def unjudged(self):
        """The last record is assessed, and there is no answer to hold that against."""
        if self._records:
            self._steps.append((self._records, {}))
            self._records = []

    def _choose_level(self):
        """Puts one late row at a random index: that row which leaves the most others worth judging."""
        if self._given_level is not None:
            return self._given_level
        index = self.random.uniform(*self.pick(*[(1, 6)] * 6, (3, 6.5), (-5, 1)))
        rows = [row for _, step in self._steps for row in step.values()]
        late = rows[len(rows) // 2 :]
        levels = [late[at].guide.level_at(index) for at in self.random.permutation(len(late))[:3]]

        def worth(level):
            indices = np.array([index_of(row.guide.roughly_above(level)) for row in rows])
            return np.sum(np.abs(indices) < 6.5) + np.sum(np.abs(indices - 3.5) < 2.5) / 4

        level = max(max(levels, key=worth), self.least_level)
        for row in rows:
            if row.standing and index_of(row.standing.roughly_above(level)) < LEAST_STANDING:
                level = row.standing.level_at(LEAST_STANDING)
        return float(level)

    def finish(self, family):
        if (levels := self._recipe.levels) is None:
            room = MOST_ROWS // (len(self._steps) * len(self.horizons))
            second = min(room, self._most_limits) > 1 and self.chance(0.5)
            levels = [self._choose_level() for _ in range(1 + second)]
        model, named = dict(self.model), {}
        for name, level in zip(("first", "second"), levels, strict=False):
            keys = self._write_limit(name, level)
            model |= keys
            named |= {key.removeprefix("limits."): level for key in keys if key.startswith("limits.")}
        lines = [
            "built = 2000-01-01",
            *(f"{key} = {toml(value)}" for key, value in self.top.items()),
            *(f"channels.{name} = {toml(settings)}" for name, settings in self._channels.items()),
            "\n[models.member]",
            *(f"{key} = {toml(value)}" for key, value in model.items()),
        ]
        steps = [
            Step(
                records,
                {
                    (name, ahead): row.exact(level)
                    for name, level in named.items()
                    for ahead, row in rows.items()
                },
            )
            for records, rows in self._steps
        ]
        text, recipe = "\n".join(lines) + "\n", replace(self._recipe, levels=levels)
        return Problem(self.top["seed"], family.name, text, steps, recipe, family.accuracy, family.sudden)
