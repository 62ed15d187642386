import numpy as np
import pytest
from scipy import integrate, stats

from shm_daemon.config.priors import Prior
from shm_daemon.config.validation import validate
from shm_daemon.errors import InputError

FAMILIES = ["normal", "lognormal", "gamma", "weibull", "gumbel", "beta"]


def value_of(**keys):
    return validate(Prior, keys).marginal().value


def moments(value):
    def expect(function):
        return integrate.quad(lambda z: function(value(np.array(z))) * stats.norm.pdf(z), -10, 10, limit=200)[
            0
        ]

    mean = expect(lambda x: x)
    return mean, np.sqrt(expect(lambda x: (x - mean) ** 2))


@pytest.mark.parametrize("dist", [*FAMILIES, "uniform"])
@pytest.mark.parametrize("spread", [{"sd": 0.1}, {"cov": 0.25}])
def test_mean_and_spread_are_those_of_the_variable_itself(dist, spread):
    assert moments(value_of(dist=dist, mean=0.4, **spread)) == pytest.approx((0.4, 0.1), rel=1e-6)


@pytest.mark.parametrize("dist", FAMILIES)
@pytest.mark.parametrize("spread", ["sd", "cov"])
def test_a_mode_is_where_the_density_peaks(dist, spread):
    value = value_of(dist=dist, mode=0.3, **{spread: 0.2})
    z = np.linspace(-4, 4, 40001)
    assert value(z)[np.argmax(stats.norm.pdf(z) / np.gradient(value(z), z))] == pytest.approx(0.3, abs=1e-3)
    mean, sd = moments(value)
    assert (sd if spread == "sd" else sd / mean) == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"dist": "exponential", "mean": 2}, stats.expon(scale=2)),
        ({"dist": "gamma", "mean": 6, "sd": 3}, stats.gamma(4, scale=1.5)),
        ({"dist": "uniform", "lower": -1, "upper": 3}, stats.uniform(-1, 4)),
        ({"dist": "normal", "mean": 0, "sd": 1, "lower": 1}, stats.truncnorm(1, np.inf)),
        ({"dist": "normal", "mean": 0, "sd": 1, "lower": -1, "upper": 2}, stats.truncnorm(-1, 2)),
        ({"dist": "normal", "mean": 0, "sd": 1, "upper": -3}, stats.truncnorm(-np.inf, -3)),
    ],
)
def test_both_tails_match_scipy(keys, exact):
    z = np.array([0.5, 3, 6.0])
    assert value_of(**keys)(z) == pytest.approx(exact.isf(stats.norm.sf(z)), rel=1e-6)
    assert value_of(**keys)(-z) == pytest.approx(exact.ppf(stats.norm.sf(z)), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"dist": "normal", "mean": 1}, "needs mean"),
        ({"dist": "normal", "mean": 1, "sd": 1, "cov": 1}, "not both"),
        ({"dist": "normal", "mean": 0, "cov": 1}, "Give sd"),
        ({"dist": "normal", "mean": 0, "sd": -1}, "greater than 0"),
        ({"dist": "normall", "mean": 0, "sd": 1}, "Did you mean 'normal'"),
        ({"dist": "lognormal", "mean": -1, "sd": 1}, "above zero"),
        ({"dist": "beta", "mean": 0.5, "sd": 0.6}, "that wide"),
        ({"dist": "uniform", "lower": 2, "upper": 1}, "less than upper"),
        ({"dist": "gamma", "mean": 1, "sd": 1, "drift": 0.1}, "normal or lognormal"),
    ],
)
def test_an_impossible_prior_is_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        validate(Prior, keys)
