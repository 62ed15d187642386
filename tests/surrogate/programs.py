"""Functions that stand in for a finite-element program, with failure probabilities by plain sampling."""

import csv
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.stats import qmc

LOAD_TEST = """
observe.sag.of = "deflection_at(E1, E2, A1, A2, 5e4, 5e4, 5e4, 5e4, 5e4, 5e4)"
observe.sag.sd = 0.002
[channels.sag]
inspection = true
"""


def normal(mean, sd):
    return f'{{ dist = "normal", mean = {mean}, sd = {sd} }}', stats.norm(mean, sd)


def lognormal(mean, cov):
    law = stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))
    return f'{{ dist = "lognormal", mean = {mean}, cov = {cov} }}', law


def gumbel(mean, sd):
    scale = sd * np.sqrt(6) / np.pi
    return f'{{ dist = "gumbel", mean = {mean}, sd = {sd} }}', stats.gumbel_r(
        mean - np.euler_gamma * scale, scale
    )


def uniform(lower, upper):
    return f'{{ dist = "uniform", lower = {lower}, upper = {upper} }}', stats.uniform(lower, upper - lower)


@dataclass(frozen=True)
class Program:
    """It fails where its response passes `level`."""

    priors: dict
    response: Callable
    level: float
    smooth: bool = True

    def structure(self, more=""):
        lines = [f"parameters.{name} = {text}" for name, (text, _) in self.priors.items()]
        head = 'built = 2000-01-01\n[models.m]\ntype = "surrogate"\nruns = "runs.csv"\noutputs = ["response"]'
        return "\n".join([head, *lines, f'limits.over = {{ margin = "{self.level} - response" }}', more])

    def truth(self, millions=4):
        generator = np.random.default_rng(0)
        draws = ([law.rvs(10**6, generator) for _, law in self.priors.values()] for _ in range(millions))
        return np.mean([np.mean(self.response(*each) > self.level) for each in draws])

    def from_priors(self, count, seed):
        """(runs, inputs): a Latin hypercube of the priors themselves."""
        shares = qmc.LatinHypercube(len(self.priors), seed=seed).random(count)
        return np.column_stack(
            [law.ppf(own) for (_, law), own in zip(self.priors.values(), shares.T, strict=True)]
        )

    def run(self, inputs, folder):
        """Adds the runs to the folder's table."""
        path = folder / "runs.csv"
        titles = [] if path.exists() else [[*self.priors, "response"]]
        with path.open("a", newline="") as file:
            csv.writer(file).writerows(
                [*titles, *np.column_stack([inputs, self.response(*inputs.T)]).tolist()]
            )


def _truss(e1, e2, a1, a2, p1, p2, p3, p4, p5, p6):
    chords = (36 * (p1 + p6) + 100 * (p2 + p5) + 140 * (p3 + p4)) / (e1 * a1)
    return chords + np.sqrt(8) * (p1 + p6 + 3 * (p2 + p5) + 5 * (p3 + p4)) / (e2 * a2)


def _oscillator(mass, first, second, yielding, force, duration):
    frequency = np.sqrt((first + second) / mass)
    return 2 * force / (first + second) * np.sin(frequency * duration / 2) - 3 * yielding


def _borehole(radius, reach, upper, head, lower, tail, length, conductivity):
    log = np.log(reach / radius)
    return (
        2
        * np.pi
        * upper
        * (head - tail)
        / log
        / (1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower)
    )


def _yielding(load, strength, stiffness, dead):
    return (load + dead + 5 * np.maximum(load + dead - strength, 0)) / stiffness


def _branches(x, y):
    along, across = (x + y) / np.sqrt(2), x - y
    return np.maximum(np.abs(along) - 3 - 0.1 * across**2, np.abs(across) - 7 / np.sqrt(2))


TRUSS = Program(
    {
        "E1": lognormal(2.1e11, 0.1),
        "E2": lognormal(2.1e11, 0.1),
        "A1": lognormal(2e-3, 0.1),
        "A2": lognormal(1e-3, 0.1),
    }
    | {f"P{node}": gumbel(5e4, 7.5e3) for node in range(1, 7)},
    _truss,
    0.16,
)
PROGRAMS = {
    "cantilever": Program(
        {
            "E": normal(2.9e7, 1.45e6),
            "X": normal(500, 100),
            "Y": normal(1000, 100),
            "w": normal(2.5, 0.05),
            "t": normal(4, 0.08),
        },
        lambda e, x, y, w, t: 4e6 / (e * w * t) * np.hypot(y / t**2, x / w**2),
        2.3,
    ),
    "oscillator": Program(
        {
            "m": normal(1, 0.05),
            "c1": normal(1, 0.1),
            "c2": normal(0.1, 0.01),
            "r": normal(0.5, 0.05),
            "F": normal(0.8, 0.16),
            "t1": normal(1, 0.2),
        },
        _oscillator,
        0.1,
    ),
    "borehole": Program(
        {
            "rw": normal(0.1, 0.0162),
            "r": lognormal(3700, 1.3),
            "Tu": uniform(63070, 115600),
            "Hu": uniform(990, 1110),
        }
        | {
            "Tl": uniform(63.1, 116),
            "Hl": uniform(700, 820),
            "L": uniform(1120, 1680),
            "Kw": uniform(9855, 12045),
        },
        _borehole,
        200,
    ),
    "column": Program(
        {"P": normal(500, 100), "M": gumbel(2000, 400), "Y": lognormal(5, 0.1)},
        lambda p, m, y: 4 * m / (10 * 25**2 * y) + (p / (10 * 25 * y)) ** 2,
        1,
    ),
    "wave": Program(
        {"x": normal(1.5, 1), "y": normal(2.5, 1)},
        lambda x, y: (x**2 + 4) * (y - 1) / 20 - np.sin(2.5 * x),
        3.5,
    ),
    "yielding": Program(
        {"Q": gumbel(50, 10), "R": lognormal(135, 0.08), "K": lognormal(10, 0.1), "G": normal(30, 3)},
        _yielding,
        19,
        smooth=False,
    ),
    "branches": Program({"x": normal(0, 1), "y": normal(0, 1)}, _branches, 0, smooth=False),
}
