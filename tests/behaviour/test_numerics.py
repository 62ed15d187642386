"""The recursions against dense linear algebra and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from shm_daemon.plugin import DAY
from shm_plugins.behaviour.archive import Archive
from shm_plugins.behaviour.basis import Basis, line
from shm_plugins.behaviour.candidates import SIZE, STEP, TREND, Candidates
from shm_plugins.behaviour.conditions import HOUR, LAGS, Covariate
from shm_plugins.behaviour.moments import Moment
from shm_plugins.behaviour.residuals import Covariance, Noise, fit_noise
from shm_plugins.behaviour.tracker import Normal, Tracker

NOISE = Noise(white=0.5, fast=0.35, slow=0.15, fast_days=2.0, slow_days=50.0)


def dense(days):
    apart = np.abs(days[:, None] - days)
    return 0.5 * np.eye(len(days)) + 0.35 * np.exp(-apart / 2) + 0.15 * np.exp(-apart / 50)


@pytest.mark.parametrize("seed", range(3))
def test_the_banded_covariance_is_the_dense_one(seed):
    generator = np.random.default_rng(seed)
    days, columns = np.cumsum(generator.exponential(1, 60)), generator.standard_normal((60, 2))
    banded = Covariance(NOISE, days, np.ones(60))
    assert banded.solve(columns) == pytest.approx(np.linalg.solve(dense(days), columns))
    assert banded.products(columns) == pytest.approx(columns.T @ banded.solve(columns))
    assert banded.log_determinant == pytest.approx(np.linalg.slogdet(dense(days))[1])


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_is_recovered(seed):
    generator = np.random.default_rng(seed)
    days = np.cumsum(generator.exponential(0.5, 1200))
    residuals = np.linalg.cholesky(dense(days)) @ generator.standard_normal(1200)
    found = fit_noise(days, residuals, np.ones(1200), replace(NOISE, white=3, fast_days=10))
    assert (found.white, found.fast) == pytest.approx((0.5, 0.35), abs=0.15)
    assert 1 < found.fast_days < 4


@pytest.mark.parametrize("seed", range(3))
def test_bayes_factors_are_those_of_the_whole_record(seed):
    generator, count = np.random.default_rng(seed), 20
    days, heat = np.cumsum(generator.exponential(1, count)), generator.random(count)
    values = 2 * heat + generator.normal(0, 0.5, count) + (np.arange(count) > 10)
    one = np.ones(1)
    normal = Normal(
        basis=Basis.of(line(0, np.repeat([0.0, 1.0], 100)), []),
        mean=0 * one,
        unit=one,
        centre=0 * one,
        white=0.5 * one,
        wander=np.array([[0.35, 0.15, 1]]),
        memory=np.array([[2.0, 50, 3]]),
        spread=np.zeros((1, 1)),
        spread_offset=0 * one,
        effects=np.zeros((1, 1)),
        prior=np.array([[4.0, 1, 0]]),
        interval=1.0,
        correlation=np.eye(1),
    )
    tracker = Tracker.start(normal, 0.0)
    candidates = Candidates.empty(*tracker.mean.shape, trend_days=30, interval=1)
    for day, x, y in zip(days, heat, values, strict=True):
        candidates.open(tracker.day, day, 1e-3)
        tracker.volatility[:] = 1
        step = tracker.update(day, y * one, tracker.forecast(day, np.array([[x], [0]])))
        candidates.update(day, step, np.eye(1))
    null = dense(days) + 4 * np.outer(heat, heat) + 1
    for slot in 3, 11, 17:
        age = days - candidates.onset[STEP, slot]
        for kind, effect in (STEP, age > 0), (TREND, np.maximum(age, 0) / 30):
            weighted = np.linalg.solve(null, effect)
            assert candidates.information[kind, slot].item() == pytest.approx(weighted @ effect)
            assert candidates.score[kind, slot].item() == pytest.approx(weighted @ values)
        changed = multivariate_normal(cov=null + SIZE**2 * np.outer(age > 0, age > 0))
        exact = changed.logpdf(values) - multivariate_normal(cov=null).logpdf(values)
        assert candidates.log_odds[STEP, slot] - candidates.log_prior[STEP, slot] == pytest.approx(exact)


def test_lags_trail_a_ramp_by_their_time_constants_at_any_spacing():
    covariate = Covariate(None)
    for time in np.cumsum(np.random.default_rng(0).integers(1, 5 * HOUR, 1500)).tolist():
        covariate.add(time, time / DAY, time)
    assert covariate.at(time)[0, :6] == pytest.approx((time - LAGS[:6]) / DAY, abs=1e-6)
    assert len(covariate.state()["times"]) <= 1024


def test_a_long_learning_period_is_thinned_evenly_and_keeps_a_rare_channel():
    archive = Archive(2)
    for time in range(30_000):
        archive.add(Moment(time, np.array([1, np.nan if time % 300 != 299 else 1]), np.zeros((2, 0))))
    times, values, _ = archive.arrays()
    assert 3000 <= len(times) <= 6000
    assert np.histogram(times, 10)[0].min() > len(times) / 12
    assert np.isfinite(values[:, 1]).sum() == 100
