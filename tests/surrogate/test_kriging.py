"""The fit, against refits, finite differences and the textbook's bordered system."""

from dataclasses import replace

import numpy as np
import pytest

from shm_plugins.surrogate.kriging import KERNELS, Form, Kriging
from shm_plugins.surrogate.surface import fit_surface


def fitted(kernel, seed):
    points = np.random.default_rng(seed).standard_normal((3, 30))
    form = Form("squares", kernel, np.array([1.0, 2.0, 0.7]), 1e-3)
    return Kriging(form, points, np.sin(points[0]) + points[1] * points[2])


@pytest.mark.parametrize(("seed", "kernel"), [*enumerate(KERNELS)])
def test_predictions_solve_the_bordered_system(seed, kernel):
    fit, new = fitted(kernel, seed), np.random.default_rng(9).normal(0, 2, (3, 5))
    form, basis = fit.form, fit.form.basis(fit.points)
    own = form.correlations(fit.points, fit.points) + form.noise * np.eye(30)
    right = np.vstack([form.correlations(fit.points, new), form.basis(new)])
    weights = np.linalg.solve(np.block([[own, basis.T], [basis, np.zeros((7, 7))]]), right)
    covariance, (means, sds) = form.correlations(new, new) - right.T @ weights, fit.predict(new)
    assert means == pytest.approx(fit.values @ weights[:30])
    assert sds**2 == pytest.approx(fit.variance * (covariance.diagonal() + form.noise))
    assert fit.covariance(new) == pytest.approx(covariance)


@pytest.mark.parametrize(("seed", "kernel"), [*enumerate(KERNELS)])
def test_leaving_runs_out_is_as_fitting_without_them(seed, kernel):
    fit = fitted(kernel, seed)
    for count, (errors, sds) in (1, fit.each_left_out()), (4, fit.left_out(np.arange(4))):
        without = Kriging(fit.form, fit.points[:, count:], fit.values[count:])
        means, claimed = without.predict(fit.points[:, :count])
        assert errors[:count] == pytest.approx(fit.values[:count] - means)
        assert sds[:count] ** 2 / fit.variance == pytest.approx(claimed**2 / without.variance)


@pytest.mark.parametrize(("seed", "kernel"), [*enumerate(KERNELS)])
def test_the_gradient_is_that_of_the_cost(seed, kernel):
    fit, slopes = fitted(kernel, seed), []
    for step in np.exp(1e-6 * np.eye(4)):
        form = replace(fit.form, lengths=fit.form.lengths * step[:3], noise=fit.form.noise * step[3])
        slopes.append((Kriging(form, fit.points, fit.values).cost - fit.cost) / 1e-6)
    assert fit.gradient() == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_power_law_is_found_and_holds_far_from_the_runs(sign):
    inputs = np.random.default_rng(1).uniform(1, 2, (2, 25))
    surface = fit_surface(inputs, sign * inputs[0] ** 3 / inputs[1])
    assert surface.value(np.array([[5.0], [0.8]]), np.zeros(1)) == pytest.approx(sign * 125 / 0.8, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_runs_becomes_the_error(seed):
    generator = np.random.default_rng(seed)
    inputs, new = generator.uniform(-2, 2, (2, 80)), generator.uniform(-2, 2, (2, 2000))
    values, truth = (np.sin(x) + y + generator.normal(0, 0.05, len(x)) for x, y in (inputs, new))
    low, high = fit_surface(inputs, values).value(new, np.array([[-1.645], [1.645]]))
    assert np.mean((low < truth) & (truth < high)) > 0.8 and np.median(high - low) < 0.35
