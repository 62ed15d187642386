import calibration
import numpy as np
import pytest
from formulas import (
    alerts,
    assert_posterior,
    assert_probability,
    grid_moments,
    latest,
    normal,
    parameter,
    regression,
    rows,
    session,
)
from scipy import stats

RARELY = 'assess_every = "1000 years"'
INSPECTED = "y = { inspection = true }"


def feed(run, ages, values, **inputs):
    for index, (age, value) in enumerate(zip(ages, values, strict=True)):
        run.feed(age=age, y=value, **{name: series[index] for name, series in inputs.items()})
    run.finish(forecast=False)
    return run


@pytest.mark.parametrize("seed", range(4))
def test_two_separate_modes_keep_their_weights(seed):
    body = f"""parameters.x = {normal(0.5, 1)}
        parameters.w = {normal(0, 1)}
        observe.y = {{ of = "x ** 2 + 0.1 * w", sd = 0.02 }}
        limits.g = {{ margin = "x" }}"""
    run = feed(session(body, INSPECTED, seed=seed), [1], [4.0])
    x = np.linspace(-3, 3, 60001)
    density = stats.norm.pdf(x, 0.5) * stats.norm.pdf(4, x**2, np.hypot(0.1, 0.02))
    assert_probability(latest(run), density[x < 0].sum() / density.sum())
    assert rows(run, "filter")[-1].log_evidence == pytest.approx(np.log(density.sum() * 1e-4), abs=0.2)
    assert rows(run, "filter")[-1].acceptance > 0


@pytest.mark.parametrize(
    ("error", "log_likelihood"),
    [
        ('"student", dof = 3', lambda y, x: stats.t.logpdf(y, 3, x, 0.2)),
        ('"lognormal"', lambda y, x: stats.lognorm.logpdf(y, 0.2, scale=x)),
        ('"squared-ratio"', lambda y, x: stats.norm.logpdf((x / y) ** 2, 1, 0.2)),
    ],
)
def test_each_error_kind_against_quadrature(error, log_likelihood):
    body = f"""parameters.x = {{ dist = "gamma", mean = 2, sd = 1 }}
        observe.y = {{ of = "x", sd = 0.2, error = {error} }}"""
    readings, x = [1.2, 1.5, 1.1, 1.9], np.linspace(0.01, 8, 8000)
    run = feed(session(body), range(4), readings)
    exact = stats.gamma.logpdf(x, 4, scale=0.5) + sum(log_likelihood(y, x) for y in readings)
    assert_posterior(parameter(run, "x"), *grid_moments(x, exact))


def test_bounds_are_evidence():
    run = feed(
        session(f'parameters.x = {normal(0, 1)}\nobserve.y = {{ of = "x", sd = 0.3 }}'),
        [1, 2],
        ["<0.5", ">-1"],
    )
    x = np.linspace(-6, 6, 4000)
    exact = stats.norm.logpdf(x) + stats.norm.logcdf(0.5, x, 0.3) + stats.norm.logsf(-1, x, 0.3)
    assert_posterior(parameter(run, "x"), *grid_moments(x, exact))
    assert [(row.value, row.text, row.flag) for row in rows(run, "readings")] == [
        (None, "<0.5", None),
        (None, ">-1", None),
    ]


def test_a_correlated_parameter_learns_from_its_partner():
    body = f"""parameters.a = {normal(0, 1)}
        parameters.b = {normal(5, 2)}
        correlations = [["a", "b", -0.8]]
        observe.y = {{ of = "a", sd = 1 }}"""
    assert_posterior(parameter(feed(session(body), [1], [2.0]), "b"), 5 - 1.6, 2 * np.sqrt(1 - 0.32))


@pytest.mark.parametrize("reading", [40.0, 4000.0])
def test_an_inspection_far_from_the_prior_is_used_and_questioned(reading):
    run = feed(
        session(f'parameters.x = {normal(0, 1)}\nobserve.y = {{ of = "x", sd = 1 }}', INSPECTED),
        [1],
        [reading],
    )
    assert_posterior(parameter(run, "x"), reading / 2, np.sqrt(0.5))
    assert alerts(run) == [("model_mismatch", "firing")]


@pytest.mark.parametrize("filter", ["particle", "kalman"])
def test_a_long_history_with_inputs_and_seasons_stays_exact_and_bounded(filter):
    generator, ages = np.random.default_rng(0), np.linspace(0, 12, 3000)
    heat = generator.normal(10, 8, len(ages))
    design = np.column_stack([np.ones(len(ages)), heat, np.sin(2 * np.pi * ages), ages])
    values = design @ [1, 0.05, 0.5, -0.02] + generator.normal(0, 0.5, len(ages))
    body = "".join(f"parameters.{name} = {normal(0, 1)}\n" for name in "abcd") + f'filter = "{filter}"\n'
    body += 'observe.y = { of = "a + b * heat + c * sin(2 * pi * age) + d * age", sd = 0.5 }\n'
    mean, covariance = regression(np.zeros(4), np.ones(4), design, values, 0.5)
    body += f'limits.g = {{ margin = "d - {mean[3] - 5.5 * np.sqrt(covariance[3, 3])}" }}'
    run = feed(session(body, "y = {}\nheat = {}", RARELY), ages, values, heat=heat)
    for index, name in enumerate("abcd"):
        assert_posterior(parameter(run, name), mean[index], np.sqrt(covariance[index, index]))
    assert_probability(latest(run), stats.norm.sf(5.5), approximation=1e-4)
    assert len(run.monitor.pipeline.models["m"].learner.tape.filter.bookmark().terms) < 300


def test_compression_holds_for_a_curved_model_with_heavy_tails():
    generator, ages = np.random.default_rng(1), np.linspace(0.1, 10, 2500)
    values = 2 * ages**0.6 + 0.3 * generator.standard_t(4, len(ages))
    body = f"""parameters.a = {normal(1.5, 1)}
        parameters.p = {normal(0.5, 0.2)}
        observe.y = {{ of = "a * age ** p", error = "student", sd = 0.3 }}"""
    run = feed(session(body, top=RARELY), ages, values)
    a, p = np.meshgrid(np.linspace(1.92, 2.08, 61), np.linspace(0.58, 0.62, 61))
    exact = stats.norm.logpdf(a, 1.5) + stats.norm.logpdf(p, 0.5, 0.2)
    exact += sum(
        -2.5 * np.log1p(((y - a * age**p) / 0.3) ** 2 / 4) for age, y in zip(ages, values, strict=True)
    )
    assert_posterior(parameter(run, "a"), *grid_moments(a, exact))
    assert_posterior(parameter(run, "p"), *grid_moments(p, exact))
    assert rows(run, "filter")[-1].history_error < 0.05


@pytest.mark.parametrize("seed", range(2))
def test_a_long_drifting_stream_matches_the_kalman_filter_far_into_the_tail(seed):
    generator, ages = np.random.default_rng(seed), np.arange(1, 601) / 50
    values = np.cumsum(generator.normal(0, 0.3 / np.sqrt(50), len(ages))) + generator.normal(
        0, 0.2, len(ages)
    )
    # Only the sum is seen, so nothing would pull `bias` back if refitting let it wander.
    body = f"""parameters.x = {normal(0, 1, "drift = 0.3")}
        parameters.bias = {normal(0, 0.5)}
        observe.y = {{ of = "x + bias", sd = 0.2 }}
        limits.g = {{ margin = "2.5 + bias" }}\n"""
    particles, kalman = (
        feed(session(body + f'filter = "{filter}"', top=RARELY, seed=seed), ages, values)
        for filter in ("particle", "kalman")
    )
    for name in "x", "bias":
        assert_posterior(parameter(particles, name), parameter(kalman, name).mean, parameter(kalman, name).sd)
    assert latest(kalman).probability < 1e-5
    assert_probability(latest(particles), latest(kalman).probability)


def filter_on_a_grid(x, prior, ages, log_likelihoods, drift, rate, jump):
    density, before = prior, 0
    for age, log_likelihood in zip(ages, log_likelihoods, strict=True):
        years, before = age - before, age
        kernel = sum(
            stats.poisson.pmf(count, rate * years)
            * stats.norm.pdf(x, 0, np.sqrt(drift**2 * years + count * jump**2))
            for count in range(4)
        )
        density = np.convolve(density, kernel / kernel.sum(), "same") * np.exp(log_likelihood)
        density /= density.sum()
        yield density


@pytest.mark.parametrize("step", [0.25, 1.5])
@pytest.mark.parametrize("seed", range(2))
def test_jumps_small_and_large_are_followed_as_an_exact_filter_follows_them(step, seed):
    ages = np.arange(1, 91) / 365
    values = np.where(np.arange(90) >= 60, step, 0) + np.random.default_rng(seed).normal(0, 0.1, 90)
    body = f"""parameters.x = {normal(0, 0.5, "drift = 0.1, jumps = { per_year = 0.05, sd = 0.6 }")}
        observe.y = {{ of = "x", sd = 0.1 }}"""
    run = feed(session(body, seed=seed), ages, values)
    x = np.linspace(-3, 3, 3001)
    exact = filter_on_a_grid(
        x, stats.norm.pdf(x, 0, 0.5), ages, stats.norm.logpdf(values[:, None], x, 0.1), 0.1, 0.05, 0.6
    )
    for index, (row, density) in enumerate(zip(rows(run, "parameters"), exact, strict=True)):
        mean, sd = grid_moments(x, np.log(density + 1e-300))
        if index != 60 or step < 0.6:  # the first reading of a large step may be held until the second
            assert abs(row.mean - mean) < 0.25 * sd, index
    assert row.sd == pytest.approx(sd, rel=0.1)


def test_a_nonlinear_drifting_model_against_a_grid():
    ages, generator = np.arange(1, 61) / 4, np.random.default_rng(3)
    values = np.exp(np.cumsum(generator.normal(0, 0.15, 60))) + 0.4 * generator.standard_t(4, 60)
    body = f"""parameters.x = {normal(0, 0.5, "drift = 0.3")}
        particles = 4000
        observe.y = {{ of = "exp(x)", error = "student", sd = 0.4 }}"""
    run, x = feed(session(body), ages, values), np.linspace(-5, 5, 2001)
    likelihoods = stats.t.logpdf(values[:, None], 4, np.exp(x), 0.4)
    exact = np.array(
        [
            grid_moments(x, np.log(d + 1e-300))
            for d in filter_on_a_grid(x, stats.norm.pdf(x, 0, 0.5), ages, likelihoods, 0.3, 0, 0)
        ]
    )
    found = np.array([(row.mean, row.sd) for row in rows(run, "parameters")])
    assert np.sqrt(np.mean(((found[:, 0] - exact[:, 0]) / exact[:, 1]) ** 2)) < 0.1
    assert np.abs(found[:, 1] / exact[:, 1] - 1).max() < 0.15


@pytest.mark.parametrize("case", [calibration.static, calibration.drifting])
def test_intervals_cover_the_truth(case):
    runs = 100
    for share in calibration.coverage(case, runs, "particles = 500").values():
        assert abs(share - 0.9) < 3 * np.sqrt(0.9 * 0.1 / runs)


def test_particles_for_which_the_model_breaks_down_are_ruled_out_and_reported():
    run = feed(
        session(f'parameters.x = {normal(0.5, 1)}\nobserve.y = {{ of = "sqrt(x)", sd = 0.3 }}'), [1], [1.0]
    )
    x = np.linspace(0, 8, 8000)
    assert_posterior(
        parameter(run, "x"),
        *grid_moments(x, stats.norm.logpdf(x, 0.5) + stats.norm.logpdf(1, np.sqrt(x), 0.3)),
    )
    assert alerts(run) == [("model_undefined", "firing")]


def test_a_reading_that_nothing_can_explain_is_flagged_and_changes_nothing():
    run = session(f'parameters.x = {normal(0, 1)}\nobserve.y = {{ of = "log(-1 - x * x)", sd = 1 }}')
    feed(run, [1], [1.0])
    assert rows(run, "readings")[0].flag.startswith("unusable")
    assert ("unusable_reading", "firing") in alerts(run)
    assert parameter(run, "x").sd == pytest.approx(1)


@pytest.mark.parametrize("seed", range(2))
def test_refitting_a_drifting_stream_leaves_what_it_says_nothing_about(seed):
    body = f"""parameters.r = {normal(100, 10)}
        parameters.d = {normal(0, 1, "drift = 1")}
        parameters.bias = {normal(0, 1)}
        particles = 1000
        observe.core = {{ of = "r", sd = 10 }}
        observe.y = {{ of = "d + bias", error = "student", sd = 0.2 }}
        limits.g = {{ margin = "r - 70" }}"""
    run, generator = (
        session(body, "y = {}\ncore = { inspection = true }", RARELY, seed),
        np.random.default_rng(seed),
    )
    run.feed(age=0, core=100)
    run.feed(age=0, y=0)
    feed(run, np.arange(1, 81) / 10, np.cumsum(generator.normal(0, 0.3, 80)))
    assert_probability(latest(run), stats.norm.cdf(-30 / np.sqrt(50)))
    assert abs(parameter(run, "bias").mean) < 0.2  # only the first readings tell it from d
    assert parameter(run, "bias").sd == pytest.approx(np.sqrt(0.5), rel=0.12)


@pytest.mark.parametrize("seed", range(2))
def test_compression_holds_when_an_onset_appears_among_readings_long_past(seed):
    ages = np.linspace(1, 16, 2000)
    values = 0.1 * np.maximum(ages - 14, 0) + np.random.default_rng(0).normal(0, 0.3, len(ages))
    body = f"""parameters.onset = {normal(20, 6)}
        parameters.rate = {normal(0.1, 0.03)}
        observe.y = {{ of = "rate * max(age - onset, 0)", sd = 0.3 }}"""
    onset, rate = np.meshgrid(np.linspace(5, 45, 1500), np.linspace(-0.05, 0.25, 200))
    since = np.maximum(ages - onset[0, :, None], 0)
    exact = (rate * (since @ values) - 0.5 * rate**2 * (since**2).sum(axis=1)) / 0.09
    exact += stats.norm.logpdf(onset, 20, 6) + stats.norm.logpdf(rate, 0.1, 0.03)
    run = feed(session(body, top=RARELY, seed=seed), ages, values)
    assert_posterior(parameter(run, "onset"), *grid_moments(onset, exact))
