"""Priors and measurement errors, written from the manual: their text, their draws and their densities."""

import json
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats
from scipy.interpolate import PchipInterpolator

from problems.oracles import REACH

POSITIVE_KINDS = ("lognormal", "gamma", "weibull", "beta", "uniform", "exponential", "normal", "gumbel")
ERROR_KINDS = ("normal", "lognormal", "student", "squared-ratio")


def tidy(value):
    """Three figures, as an engineer would write it."""
    return float(f"{value:.3g}")


def toml(value):
    if isinstance(value, dict):
        pairs = (f"{key} = {toml(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    return json.dumps(value)


class Prior:
    """Called with standard normal coordinates, it gives the parameter's values."""

    def __init__(self, dist, **settings):
        self.settings = {"dist": dist, **settings}
        self.drift = settings.get("drift") or 0.0
        self._table = None
        if dist in ("normal", "lognormal"):
            self.moments = self._normal_moments()
            """Of the variable if normal, and of its logarithm if lognormal; before any cut."""
        if dist not in ("normal", "lognormal") or {"lower", "upper"} & settings.keys():
            self._table = self._tabulate()

    def __call__(self, scores):
        if self._table:
            return self._table(np.clip(scores, -2 * REACH, 2 * REACH))
        values = self.moments[0] + self.moments[1] * scores
        return np.exp(values) if self.settings["dist"] == "lognormal" else values

    def _mean_and_sd(self):
        mean = self.settings["mean"]
        return mean, self.settings.get("sd") or self.settings["cov"] * mean

    def _normal_moments(self):
        mean, sd = self._mean_and_sd()
        if self.settings["dist"] == "normal":
            return mean, sd
        variance = np.log1p((sd / mean) ** 2)
        return np.log(mean) - variance / 2, np.sqrt(variance)

    def _uncut(self):
        """SciPy's distribution, its shapes, its location and its scale."""
        dist, lower, upper = (self.settings.get(key) for key in ("dist", "lower", "upper"))
        if dist == "uniform":
            return stats.uniform, lower, upper - lower
        if dist == "exponential":
            return stats.expon, 0, self.settings["mean"]
        mean, sd = self._mean_and_sd()
        match dist:
            case "normal":
                return stats.norm, mean, sd
            case "lognormal":
                return stats.lognorm, self.moments[1], 0, np.exp(self.moments[0])
            case "gamma":
                return stats.gamma, (mean / sd) ** 2, 0, sd**2 / mean
            case "gumbel":
                scale = sd * np.sqrt(6) / np.pi
                return stats.gumbel_r, mean - np.euler_gamma * scale, scale
            case "beta":
                share = (mean - lower) / (upper - lower)
                total = share * (1 - share) * ((upper - lower) / sd) ** 2 - 1
                return stats.beta, share * total, (1 - share) * total, lower, upper - lower
        power = optimize.brentq(
            lambda power: special.gamma(1 + 2 * power) / special.gamma(1 + power) ** 2 - 1 - (sd / mean) ** 2,
            1e-3,
            5,
        )
        return stats.weibull_min, 1 / power, 0, mean / special.gamma(1 + power)

    def _tabulate(self):
        """Each tail is inverted from its own side, and once: SciPy's inverses are slow."""
        family, *shape = self._uncut()
        lower, upper = self.settings.get("lower", -np.inf), self.settings.get("upper", np.inf)
        under, over = family.cdf(lower, *shape), family.sf(upper, *shape)
        scores = np.linspace(0, REACH, 451)
        tails = special.ndtr(-scores) * (1 - under - over)
        values = np.r_[family.ppf(under + tails[:0:-1], *shape), family.isf(over + tails, *shape)]
        values = np.clip(np.r_[values[0], values, values[-1]], lower, upper)
        return PchipInterpolator(np.r_[-2 * REACH, -scores[:0:-1], scores, 2 * REACH], values)


def normal(mean, sd, **more):
    return Prior("normal", mean=mean, sd=sd, **more)


def lognormal(mean, cov, **more):
    return Prior("lognormal", mean=mean, cov=cov, **more)


def positive_prior(draft, mean, cov, kinds=POSITIVE_KINDS):
    """Any kind of prior for a positive quantity of about this mean and scatter, now and then cut off."""
    kind, sd = draft.pick(*kinds), tidy(mean * cov)
    lower, upper = tidy(mean * max(1 - 2 * cov, 0.1)), tidy(mean * (1 + 3 * cov))
    if kind == "uniform":
        return Prior(kind, lower=lower, upper=upper)
    if kind == "beta":
        return Prior(kind, mean=mean, sd=tidy(0.7 * sd), lower=lower, upper=upper)
    bounds = draft.pick({}, {}, {}, {"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper})
    if kind in ("normal", "gumbel"):
        bounds = {"lower": tidy(mean / 100)} | bounds
    spread = {} if kind == "exponential" else draft.pick({"sd": sd}, {"cov": cov})
    return Prior(kind, mean=mean, **spread, **bounds)


def correlated(first, second, coefficient):
    """The second coordinate of a Gaussian copula, from two independent ones."""
    return coefficient * first + np.sqrt(1 - coefficient**2) * second


@dataclass(frozen=True)
class Scatter:
    """A continuous error. Readings outside `least` and `most` are reported as bounds."""

    error: str
    sd: float
    dof: float | None = None
    least: float = -np.inf
    most: float = np.inf

    @classmethod
    def drawn(cls, draft, share, size, kinds=ERROR_KINDS, **bounds):
        """An error of about this share of a reading of this size."""
        kind = draft.pick(*kinds)
        sd = {"lognormal": share, "squared-ratio": min(2 * share, 0.15)}.get(kind, share * size)
        return cls(kind, tidy(sd), draft.pick(3, 4, 8) if kind == "student" else None, **bounds)

    @property
    def settings(self):
        return {"error": self.error, "sd": self.sd, "dof": self.dof}

    def read(self, random, truth):
        noise = self.sd * (random.standard_t(self.dof) if self.dof else random.standard_normal())
        match self.error:
            case "lognormal":
                value = truth * np.exp(noise)
            case "squared-ratio":
                value = truth / np.sqrt(1 + noise)
            case _:
                value = truth + noise
        return f"<{self.least}" if value < self.least else f">{self.most}" if value > self.most else value

    def log_likelihood(self, reading, predicted):
        """Up to a factor that the parameters do not change. The squared ratio is Beck and Au's."""
        value = float(reading[1:]) if isinstance(reading, str) else reading
        match self.error:
            case "lognormal":
                scores = np.log(value / np.maximum(predicted, 1e-200)) / self.sd
            case "squared-ratio":
                scores = (1 - (predicted / value) ** 2) / self.sd
            case _:
                scores = (value - predicted) / self.sd
        if isinstance(reading, str):
            scores = scores if reading[0] == "<" else -scores
            return np.log(special.stdtr(self.dof, scores)) if self.dof else special.log_ndtr(scores)
        return -(self.dof + 1) / 2 * np.log1p(scores**2 / self.dof) if self.dof else -(scores**2) / 2

    def log_likelihood_of_all(self, readings, predicted):
        repeats = Counter(readings).items()
        return sum((count * self.log_likelihood(one, predicted) for one, count in repeats), 0 * predicted)


@dataclass(frozen=True)
class Search:
    """A search for a flaw, by the table of likelihoods in the manual."""

    curve: str
    size_50: float
    size_90: float | None
    ceiling: float
    false_calls: float
    sd: float | None

    @classmethod
    def drawn(cls, draft, size_50):
        curve = draft.pick("log-logistic", "lognormal", "exponential")
        size_90 = None if curve == "exponential" else tidy(size_50 * draft.between(1.6, 3))
        sd = draft.pick(None, draft.between(0.15, 0.4))
        return cls(curve, size_50, size_90, draft.pick(1, 1, 0.95), draft.pick(0, 0.02, 0.05), sd)

    @property
    def settings(self):
        return {"error": "detection", **vars(self), "sizing": "lognormal" if self.sd else None}

    def _detected_and_missed(self, size):
        if self.curve == "exponential":
            missed = 0.5 ** (size / self.size_50)
            detected = 1 - missed
        else:
            share = np.log(size / self.size_50) / np.log(self.size_90 / self.size_50)
            lognormal_curve = self.curve == "lognormal"
            link, at_90 = (
                (special.ndtr, special.ndtri(0.9)) if lognormal_curve else (special.expit, np.log(9))
            )
            detected, missed = link(at_90 * share), link(-at_90 * share)
        return self.ceiling * detected, 1 - self.ceiling + self.ceiling * missed

    def read(self, random, size):
        if random.random() < self._detected_and_missed(size)[0]:
            return size * np.exp(random.normal(0, self.sd)) if self.sd else "found"
        if random.random() < self.false_calls:
            return random.exponential(self.size_50) if self.sd else "found"
        return "not found"

    def log_likelihood(self, reading, size):
        detected, missed = self._detected_and_missed(size)
        if reading == "not found":
            chance = missed * (1 - self.false_calls)
        elif reading == "found":
            chance = detected + missed * self.false_calls
        else:
            sized = np.exp(-((np.log(reading / size) / self.sd) ** 2) / 2) / np.sqrt(2 * np.pi)
            false = self.false_calls * np.exp(-reading / self.size_50) / self.size_50
            chance = detected * sized / (self.sd * reading) + missed * false
        return np.log(np.maximum(chance, 1e-300))
