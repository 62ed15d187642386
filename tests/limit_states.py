"""Limit states of standard normal parameters whose exact probabilities are known."""

import numpy as np
from scipy import integrate, optimize, stats


def structure(dimension, margin):
    parameters = "".join(
        f'parameters.x{i} = {{ dist = "normal", mean = 0, sd = 1 }}\n' for i in range(dimension)
    )
    return f'built = 2000-01-01\n[models.m]\ntype = "formula"\n{parameters}limits.g.margin = "{margin}"\n'


def _mean(indices):
    """A standard normal that depends equally on these parameters."""
    return f"({' + '.join(f'x{i}' for i in indices)}) / sqrt({len(indices)})"


def _level(probability_at, probability):
    return optimize.brentq(lambda level: np.log(probability_at(level) / probability), -30, 30)


def linear(dimension, probability):
    return f"{stats.norm.isf(probability)} - {_mean(range(dimension))}"


def _paraboloid(dimension, probability, curvature):
    def probability_at(level):
        def integrand(radius):
            return stats.chi.pdf(radius, dimension - 1) * stats.norm.sf(level + curvature * radius**2)

        return integrate.quad(integrand, 0, 40, epsabs=0, points=range(1, 20), limit=200)[0] + 1e-300

    squares = " + ".join(f"x{i} ** 2" for i in range(1, dimension))
    return f"{_level(probability_at, probability)} - x0 + {curvature} * ({squares})"


def convex(dimension, probability):
    """A paraboloid that bends away from the origin in every other direction."""
    return _paraboloid(dimension, probability, 0.2 / np.sqrt(dimension - 1))


def concave(dimension, probability):
    return _paraboloid(dimension, probability, -0.1 / np.sqrt(dimension - 1))


def two_regions(dimension, probability):
    """At right angles, of unequal size, and with margins on scales ten times apart."""
    first, second = (
        stats.norm.isf(probability * 0.4),
        stats.norm.isf(probability * 0.6 / (1 - probability * 0.4)),
    )
    halves = range(dimension // 2), range(dimension // 2, dimension)
    return f"min({first} - {_mean(halves[0])}, 10 * ({second} - {_mean(halves[1])}))"


def opposite_regions(dimension, probability):
    return f"{stats.norm.isf(probability / 2)} - abs({_mean(range(dimension))})"


def plateau(dimension, probability):
    """Flat until half a deviation short of failure."""
    return f"min(0.5, {linear(dimension, probability)})"


def series(dimension, probability):
    """One region for each parameter."""
    level = stats.norm.isf(-np.expm1(np.log1p(-probability) / dimension))
    return f"{level} - max({', '.join(f'x{i}' for i in range(dimension))})"


def parallel(dimension, probability):
    level = stats.norm.isf(probability ** (1 / dimension))
    return f"{level} - min({', '.join(f'x{i}' for i in range(dimension))})"


def sphere(dimension, probability):
    return (
        f"{stats.chi2.isf(probability, dimension)} - ({' + '.join(f'x{i} ** 2' for i in range(dimension))})"
    )
